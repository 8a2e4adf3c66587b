"""Torch functions that read a tensor into Python, or that a tape cannot follow, in other forms."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Varies = Callable[[Tensor], bool]

_LARGEST_DETERMINANT = 5


def _is_scalar(item: Any) -> bool:
    return isinstance(item, Tensor) and item.dim() == 0


def _axes_taken(item: Any) -> int | None:
    """How many axes this part of an index stands for, if that is plain to see."""
    if item is None or item is Ellipsis or isinstance(item, bool):
        return 0
    if isinstance(item, Tensor):
        return item.dim() if item.dtype in (torch.bool, torch.uint8) else 1
    is_list = isinstance(item, list) and all(type(entry) is int for entry in item)
    return 1 if is_list or isinstance(item, int | slice) else None


def select_by_tensors(source: Tensor, index: Any, varies: Varies) -> tuple[Tensor, Any]:
    """Applies the 0-d tensors in `index` that vary, and returns the rest of it.

    The result is a copy, where `source[index]` is a view.
    """
    items = list(index) if isinstance(index, tuple) else [index]
    places = [
        i
        for i, item in enumerate(items)
        if _is_scalar(item) and item.dtype in (torch.int64, torch.int32) and varies(item)
    ]
    taken = [count for count in map(_axes_taken, items) if count is not None] if places else []
    if not places or len(taken) < len(items) or sum(taken) > source.dim():
        return source, index
    skipped = source.dim() - sum(taken)
    for i in reversed(places):
        axis = sum(taken[:i]) + skipped * any(item is Ellipsis for item in items[:i])
        source = torch.ops.aten.index.Tensor(source, [*[None] * axis, items.pop(i)])
    return source, tuple(items)


def fill(
    position: int, func: Any, args: Sequence[Any], kwargs: dict[str, Any], varies: Varies
) -> Any:
    """`full` or one of its kin, whose value is at this `position` and may be a tensor."""
    value: Any = args[position] if position < len(args) else kwargs.get("fill_value")
    plain = not (kwargs.get("requires_grad") or "out" in kwargs)
    if not (_is_scalar(value) and plain and not value.requires_grad and varies(value)):
        return func(*args, **kwargs)
    zero = torch.zeros((), dtype=value.dtype, device="cpu").item()
    options = {name: option for name, option in kwargs.items() if name != "fill_value"}
    like = func(*args[:position], zero, **options)
    return value.detach().to(like).expand(like.shape).clone()


def one_hot(func: Any, args: Sequence[Any], kwargs: dict[str, Any], varies: Varies) -> Any:
    """torch reads the indices to check their range, which `scatter` checks too."""
    classes = args[1] if len(args) > 1 else kwargs.get("num_classes")
    if not (args and type(classes) is int and classes > 0):
        return func(*args, **kwargs)
    index = args[0]
    if index.dtype != torch.int64 or not varies(index):
        return func(*args, **kwargs)
    return index.new_zeros((*index.shape, classes)).scatter(-1, index[..., None], 1)


def det(func: Any, args: Sequence[Any], kwargs: dict[str, Any], _: Varies) -> Any:
    """While it is observed, torch takes the gradient from an SVD. Cofactors replace that."""
    result = func(*args, **kwargs)
    if not args or result.grad_fn is None or result.is_complex():
        return result
    matrix, size = args[0], args[0].shape[-1]

    def by_cofactors(_: Any, cotangents: Sequence[Tensor | None]) -> tuple[Tensor] | None:
        if cotangents[0] is None:
            return None
        rest = [[j for j in range(size) if j != i] for i in range(size)]
        kept = torch.tensor(rest, device=matrix.device)
        minors = torch.linalg.det(matrix[..., kept[:, None, :, None], kept[:, None, :]])
        signs = [[(-1) ** (i + j) for j in range(size)] for i in range(size)]
        return (cotangents[0][..., None, None] * minors * matrix.new_tensor(signs),)

    if 2 <= size <= _LARGEST_DETERMINANT:
        result.grad_fn.register_hook(by_cofactors)
    return result
