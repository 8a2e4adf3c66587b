"""The library's exception and warning."""

from __future__ import annotations

import contextlib
import contextvars
import os
import sys
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

USE_DIFFERENCES = (
    "For the gradient of a mean, call amil_torch.estimate(sde, y0, ts, statistic, paths=..., "
    "wrt=[...]), which then takes differences."
)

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


class ReplayFailed(Exception):
    """A tape could not stand in for the model, so the solve starts again with real calls."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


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
