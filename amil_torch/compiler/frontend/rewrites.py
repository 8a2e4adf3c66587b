"""Torch functions that read a 0-d tensor into Python, in forms that keep it inside torch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Varies = Callable[[Tensor], bool]

FILLS = {"full": 1, "full_like": 1, "new_full": 2}  # With the position of the value.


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
    func: Any, position: int, args: Sequence[Any], kwargs: dict[str, Any], varies: Varies
) -> Any:
    """`full` or one of its kin, whose value may be a tensor."""
    value: Any = args[position] if position < len(args) else kwargs.get("fill_value")
    plain = not (kwargs.get("requires_grad") or "out" in kwargs)
    if not (_is_scalar(value) and plain and not value.requires_grad and varies(value)):
        return func(*args, **kwargs)
    zero = torch.zeros((), dtype=value.dtype, device="cpu").item()
    options = {name: option for name, option in kwargs.items() if name != "fill_value"}
    like = func(*args[:position], zero, **options)
    return value.detach().to(like).expand(like.shape).clone()
