"""Checks of single arguments. Each error names the argument."""

from __future__ import annotations

import math
import numbers
from typing import Any

from torch import Tensor


def real_number(name: str, value: Any, above: float = -math.inf) -> float:
    """`value` as a finite float greater than `above`."""
    if isinstance(value, Tensor) and value.requires_grad:
        raise ValueError(f"{name} must not require a gradient. Pass {name}.detach().")
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but it is {value!r}.")
    if not above < float(value) < math.inf:
        bound = f" and greater than {above:g}" if above > -math.inf else ""
        raise ValueError(f"{name} must be finite{bound}, but it is {value!r}.")
    return float(value)


def whole_number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> int:
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but it is {value!r}.")
    if not least <= int(value) <= most:
        bound = f"at least {least}" if int(value) < least else f"at most {most}"
        raise ValueError(f"{name} must be {bound}, but it is {value}.")
    return int(value)


def one_of(name: str, value: Any, *allowed: str) -> str:
    if not isinstance(value, str) or value not in allowed:
        choices = ", ".join(map(repr, allowed))
        raise ValueError(f"{name} must be one of {choices}, but it is {value!r}.")
    return value
