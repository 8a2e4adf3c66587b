"""Operations that have no lowering of their own, as torch defines them by simpler ones."""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch import Tensor

from ... import internals
from .program import Program
from .records import Op, Operand, operands
from .tracing import Spec, trace


def tensor_operands(op: Op) -> list[Operand]:
    return list(operands((op.args, op.kwargs)))


@functools.lru_cache(maxsize=256)
def decomposed(op: Op, literals: tuple[str, ...]) -> Program | None:
    """A program of one spare argument and the `tensor_operands`, if torch has a definition.

    `literals` are the tape's. They tell apart operations that compare equal, as with 0.0 and -0.0.
    """
    own, given = op.record.definition(op), tensor_operands(op)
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
        results = found if isinstance(found, list | tuple) else [found]
        pairs = zip((x for x in results if x is not None), op.results, strict=True)
        return [x.to(like.dtype).view(like.shape) for x, like in pairs]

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
