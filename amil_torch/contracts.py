"""Checks what a plugin returns, so that its mistake does not surface deep inside torch."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor


def _described(value: Any) -> str:
    if isinstance(value, Tensor):
        return f"a {str(value.dtype).removeprefix('torch.')} tensor of shape {tuple(value.shape)}"
    if isinstance(value, tuple | list):
        return f"a {type(value).__name__} ({', '.join(map(_described, value))})"
    return "None" if value is None else f"a value of type {type(value).__name__}"


def broken(plugin: object, method: str, expected: str, value: Any) -> TypeError:
    return TypeError(
        f"{type(plugin).__name__}.{method} must return {expected}, but it returned "
        f"{_described(value)}. amil_torch.verify tests a plugin."
    )


def pair(plugin: object, method: str, expected: str, value: Any) -> tuple[Any, Any]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise broken(plugin, method, f"a pair: {expected}", value)
    return value[0], value[1]


def state(plugin: object, method: str, value: Any, y: Tensor) -> Tensor:
    if not isinstance(value, Tensor) or value.shape != y.shape or value.is_complex():
        raise broken(plugin, method, f"a real tensor of the shape of y, {tuple(y.shape)}", value)
    return value if value.dtype == y.dtype else value.to(y.dtype)


def steps(plugin: object, method: str, value: Any, t: Tensor) -> Tensor:
    """In float64. One step for all rows will do, and so will the shape (batch,)."""
    if not isinstance(value, Tensor) or value.numel() not in (1, t.numel()):
        raise broken(plugin, method, f"a tensor of steps, of shape {tuple(t.shape)}", value)
    h = value.detach()
    return h if (h.shape, h.dtype) == (t.shape, t.dtype) else h.double().reshape(-1, 1).expand_as(t)


def rows(plugin: object, method: str, value: Any, t: Tensor) -> Tensor:
    is_mask = isinstance(value, Tensor) and value.dtype == torch.bool
    if not is_mask or value.shape not in (t.shape, (1, 1), (1,), ()):
        raise broken(plugin, method, f"a bool mask of shape {tuple(t.shape)} first", value)
    mask: Tensor = value
    return mask


def number(plugin: object, method: str, value: Any) -> Any:
    if not hasattr(value, "__float__"):
        raise broken(plugin, method, "a number", value)
    return value


def areas(plugin: object, value: Any, dW: Tensor) -> Tensor:
    batch, m = dW.shape
    if not isinstance(value, Tensor) or value.shape not in ((batch, m, m), (1, m, m), (m, m)):
        raise broken(plugin, "forward", f"the areas, of shape {(batch, m, m)}", value)
    return value if value.shape == (batch, m, m) else value.expand(batch, m, m)


def first_memory(plugin: object, value: Any, batch: int) -> Any:
    def is_valid(x: Any) -> bool:
        if isinstance(x, tuple):
            return all(map(is_valid, x))
        return x is None or (isinstance(x, Tensor) and x.dim() > 0 and len(x) == batch)

    if not is_valid(value):
        raise broken(plugin, "first_memory", f"nested tuples of tensors ({batch}, k)", value)
    return value


def memory(plugin: object, method: str, value: Any, before: Any) -> Any:
    def is_like(x: Any, old: Any) -> bool:
        if isinstance(old, tuple) and isinstance(x, tuple) and len(x) == len(old):
            return all(a is b or is_like(a, b) for a, b in zip(x, old, strict=True))
        return x is old or (
            isinstance(x, Tensor) and isinstance(old, Tensor) and x.shape == old.shape
        )

    if not is_like(value, before):
        expected = f"a memory like that of first_memory, which is {_described(before)}"
        raise broken(plugin, method, expected, value)
    return value
