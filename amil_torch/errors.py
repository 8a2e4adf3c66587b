"""The library's exception and warning."""

from __future__ import annotations

import contextlib
import contextvars
import math
import numbers
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

_OWN_FOLDERS = (os.path.dirname(__file__) + os.sep, os.path.dirname(torch.__file__) + os.sep)
_collected: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar(
    "warnings", default=None
)


class SolveError(RuntimeError):
    """A solve failed while it ran. Where one path is to blame, the attributes say which."""

    def __init__(
        self,
        message: str,
        path: int | None = None,
        time: float | None = None,
        state: Tensor | None = None,
    ) -> None:
        super().__init__(message)
        self.path, self.time, self.state = path, time, state


class AmilWarning(UserWarning):
    """The base of all the library's warnings."""


class NotFusable(ValueError):
    """engine="fused" was asked for, and cannot run."""


@contextlib.contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Gathers this thread's warnings in place of issuing them."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Issues an AmilWarning that points at the user's own line."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_OWN_FOLDERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AmilWarning, stacklevel=level)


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
