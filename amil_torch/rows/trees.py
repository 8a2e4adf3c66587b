"""Nested tuples of tensors, such as a named tuple of the state."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

from torch import Tensor

from ..compiler.frontend.primitives import primitive
from ..compiler.frontend.tracing import Spec

Tree = TypeVar("Tree")


def map_tensors(function: Callable[..., Any], tree: Tree, *others: Any) -> Tree:
    """Applies `function` to the tensors in nested tuples, and keeps everything else."""
    if isinstance(tree, Tensor):
        return function(tree, *others)  # type: ignore[no-any-return]
    if not isinstance(tree, tuple):
        return tree
    items = [
        function(*group) if isinstance(group[0], Tensor) else map_tensors(function, *group)
        for group in zip(tree, *others, strict=True)
    ]
    return type(tree)(*items) if hasattr(tree, "_fields") else tuple(items)  # type: ignore[return-value]


def tensors_in(tree: Any) -> list[Tensor]:
    if not isinstance(tree, tuple):
        return [tree] if isinstance(tree, Tensor) else []
    return [x for item in tree for x in ((item,) if isinstance(item, Tensor) else tensors_in(item))]


def refill(tree: Tree, leaves: Iterable[Any]) -> Tree:
    """`tree`, with `leaves` in the places of its tensors."""
    remaining = iter(leaves)
    return map_tensors(lambda _: next(remaining), tree)


def specs(tree: Any) -> list[Spec]:
    return [(tuple(tensor.shape), tensor.dtype) for tensor in tensors_in(tree)]


def lowered_by(lowering: Callable[..., Any], key: Hashable, *args: Any, like: Tree) -> Tree:
    """In a trace: a primitive of the tensors in `args`, whose result has the form of `like`."""
    return refill(like, primitive(key, lowering, tensors_in(args), specs(like)))
