"""Operations that have no lowering of their own, as torch defines them by simpler ones."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ... import internals
from .axes import is_input_gradient
from .program import Program
from .tape import Op, Operand, operands
from .tracing import Spec, trace


def tensor_operands(op: Op) -> list[Operand]:
    return list(operands((op.args, op.kwargs)))


def _transposed_convolution(x: Tensor, weight: Tensor, bias: Tensor | None, *options: Any) -> Any:
    """A plain one with the weights mirrored, over the input with zeros between its entries."""
    stride, padding, dilation, _, extra, groups = options
    rank, margins = x.dim() - 2, list[int]()
    stride, padding, dilation, extra = (
        _per_axis(v, rank) for v in (stride, padding, dilation, extra)
    )
    for i, step in enumerate(stride):
        x = (
            functional.pad(x.movedim(2 + i, -1)[..., None], (0, step - 1))
            .flatten(-2)
            .movedim(-1, 2 + i)
        )
        margin = dilation[i] * (weight.shape[2 + i] - 1) - padding[i]
        margins = [margin, margin + extra[i] - (step - 1), *margins]
    mirrored = (
        weight.unflatten(0, (groups, -1))
        .transpose(1, 2)
        .flatten(0, 1)
        .flip(list(range(2, x.dim())))
    )
    plain = [1] * rank, [0] * rank, dilation, False, [0] * rank, groups
    return torch.convolution(functional.pad(x, margins), mirrored, bias, *plain)


def _input_gradient(grad: Tensor, x: Tensor, weight: Tensor, _: Any, *options: Any) -> Any:
    """Of a convolution. It is one of the other kind."""
    stride, padding, dilation, transposed, _, groups, _ = options
    rank = x.dim() - 2
    stride, padding, dilation = (_per_axis(v, rank) for v in (stride, padding, dilation))
    if transposed:
        found = torch.convolution(
            grad, weight, None, stride, padding, dilation, False, [0] * rank, groups
        )
        return found[tuple(map(slice, x.shape))]
    sizes = zip(x.shape[2:], weight.shape[2:], stride, padding, dilation, strict=True)
    unread = [(n + 2 * p - d * (k - 1) - 1) % s for n, k, s, p, d in sizes]
    return _transposed_convolution(
        grad, weight, None, stride, padding, dilation, True, unread, groups
    )


def _per_axis(values: list[int], rank: int) -> list[int]:
    return values * (rank // len(values))


def own_definition(op: Op) -> Callable[..., Any] | None:
    """For the forms that torch does not define by simpler ones."""
    if op.name == "convolution" and op.option("transposed"):
        return _transposed_convolution
    return _input_gradient if is_input_gradient(op) else None


@functools.lru_cache(maxsize=256)
def decomposed(op: Op, literals: tuple[str, ...]) -> Program | None:
    """A program of one spare argument and the `tensor_operands`, if torch has a definition.

    `literals` are the tape's. They tell apart operations that compare equal, as with 0.0 and -0.0.
    """
    own, given = own_definition(op), tensor_operands(op)
    definition = own or internals.decompositions.get(op.func)
    # A definition may copy where the operation makes a view.
    if definition is None or op.func.is_view or any(x.kind in ("scalar", "index") for x in given):
        return None

    def function(spare: Tensor, *tensors: Tensor) -> list[Tensor]:
        remaining = iter(tensors)

        def filled(arg: Any) -> Any:
            if isinstance(arg, Operand):
                return next(remaining)
            return [filled(item) for item in arg] if isinstance(arg, tuple) else arg

        found = definition(*filled(op.args), **dict(filled(op.kwargs)))
        found = [
            x for x in (found if isinstance(found, list | tuple) else [found]) if x is not None
        ]
        return [
            x.to(like.dtype).view(like.shape) for x, like in zip(found, op.results, strict=True)
        ]

    # The spare argument says that the batch is one row.
    arguments: list[Spec] = [((1,), torch.float64), *((x.shape, x.dtype) for x in given)]
    try:
        with torch.autocast("cpu", enabled=False):
            program = trace(function, arguments, "", closed=True).program
    except Exception:  # Some definitions read values, or need what a recording cannot give.
        return None
    ends_in_primitives = any(getattr(x.func, "namespace", "") == "prims" for x in program.tape.ops)
    circular = own is None and any(x.func == op.func for x in program.tape.ops)
    return None if ends_in_primitives or circular else program
