"""Reverse mode over one call's part of autograd's graph."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import has_torch_function

from .. import internals
from ..context import SharedSetting

_NAMES = """
    Add Sub Rsub Mul Div Neg Pow Reciprocal Addcmul Abs Clamp ClampMin Where Sum Mean
    Exp Log Log1P Sqrt Sin Cos Tanh Sigmoid Softplus Relu LeakyRelu Elu Silu Gelu Softmax
    Mm Addmm Bmm Stack Cat Select Slice Unbind Split SplitWithSizes Flip Roll DiagEmbed Repeat
    View UnsafeView ReshapeAlias Squeeze Unsqueeze Expand T Transpose Permute Clone ToCopy Alias
"""
_BATCHABLE = frozenset(_NAMES.split())
_nan_check = SharedSetting(lambda on: torch.autograd.set_detect_anomaly(True, check_nan=on))


def nodes_between(source: Tensor, output: Tensor, end: int) -> list[Any]:
    """The nodes that lead from `source`, which is no leaf, to `output`, with parents first.

    One thread must have made them all, before it gave out the number `end`.
    """
    first: Any = source.grad_fn
    numbers, on_the_way = range(internals.node_number(first), end), {first: True}
    stack: list[Any] = [output.grad_fn] if output.grad_fn else []
    while stack:
        parents = [
            x for x, _ in stack[-1].next_functions if x and internals.node_number(x) in numbers
        ]
        if unknown := [x for x in parents if x not in on_the_way]:
            stack += unknown
        else:
            on_the_way.setdefault(stack.pop(), any(on_the_way[x] for x in parents))
    return [node for node, leads in on_the_way.items() if leads][1:]


def is_custom(node: Any) -> bool:
    return isinstance(node, BackwardCFunction)


def is_batchable(node: Any) -> bool:
    """Whether vmap is known to have rules for its derivatives. Without them it warns."""
    return not is_custom(node) and type(node).__name__.partition("Backward")[0] in _BATCHABLE


def product(output: Tensor, source: Tensor, u: Tensor, keep_graph: bool) -> Tensor | None:
    """(∂output/∂source)ᵀ u, or None if the one does not depend on the other."""
    special = internals.missing or torch.is_anomaly_enabled() or has_torch_function((output, u))
    # On this thread, so that the new nodes take this thread's numbers.
    with torch.autograd.set_multithreading_enabled(False):
        # `grad` takes as long as a small model's product, and its first call imports SymPy.
        if not special and u.shape == output.shape:
            flags = True, keep_graph
            found = internals.run_backward((output,), (u,), *flags, (source,), True, False)
        else:
            # Or detect_anomaly would raise on a product that is about to be mended.
            with (
                _nan_check.set_to(False) if torch.is_anomaly_enabled() else contextlib.nullcontext()
            ):
                found = torch.autograd.grad(
                    output, source, u, retain_graph=True, create_graph=keep_graph, allow_unused=True
                )
    return found[0]  # type: ignore[no-any-return]


def nodes_behind(tensors: Iterable[Tensor], numbers: range) -> Iterator[Any]:
    """Those with these numbers."""
    seen, stack = set(), [x.grad_fn for x in tensors]
    while stack:
        node = stack.pop()
        if node and node not in seen and internals.node_number(node) in numbers:
            seen.add(node)
            yield node
            stack += [parent for parent, _ in node.next_functions]


def zero_nan_gradients(derivative: Tensor, numbers: range) -> None:
    """Makes 0/0 count as 0 when the nodes with these numbers run, as it does in a kernel."""

    def hook(gradients: Any, _: Any) -> Any:
        return tuple(x if x is None else torch.where(x.isnan(), 0, x) for x in gradients)

    for node in nodes_behind([derivative], numbers):
        node.register_hook(hook)
