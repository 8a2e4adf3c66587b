"""What a Python function would bake into a kernel, as a key for that kernel."""

from __future__ import annotations

import functools
import numbers
import types
from collections.abc import Hashable
from typing import Any, cast

import numpy as np
import torch

from ..ir.graph import Unsupported

_CONSTANTS = (str, bytes, type(None), type, torch.dtype, torch.device, types.CodeType)
_CONSTANTS += (types.ModuleType, types.BuiltinFunctionType)  # type: ignore[assignment]


def fingerprint(value: Any, inside: tuple[int, ...] = ()) -> Hashable:
    """Covers a function's code, its defaults and all that it closes over, but not its globals.

    An object's `key` stands for it, if it has one. A tensor's values never count: they must reach
    a kernel as operands. `inside` holds the ids of the objects that contain this one.
    """
    if isinstance(value, _CONSTANTS):
        return value
    if isinstance(value, torch.Tensor):
        return torch.Tensor
    if isinstance(value, numbers.Number):
        return type(value), repr(value)  # It tells 1 from 1.0 and 0.0 from -0.0, and NaN is NaN.
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype, value.shape, value.tobytes()
    if id(value) in inside:
        return inside.index(id(value))
    if (key := getattr(value, "key", None)) is not None:
        return cast(Hashable, (type(value), key))
    inside = (*inside, id(value))
    return type(value), *[fingerprint(part, inside) for part in _parts(value)]


def _parts(value: Any) -> list[Any]:
    if isinstance(value, tuple | list | set | frozenset):
        return list(value)
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *cells]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if hasattr(value, "__dict__"):
        return [vars(value)]
    raise Unsupported(f"the compiler cannot tell when a {type(value).__name__} changes")
