"""The library's exception and warning."""

from __future__ import annotations

import os
import sys
import warnings
from contextlib import AbstractContextManager
from contextvars import ContextVar

import torch
from torch import Tensor

from .context import set_to

USE_DIFFERENCES = (
    "For the gradient of a mean, call amil_torch.estimate(sde, y0, ts, statistic, paths=..., "
    "wrt=[...]), which then takes differences."
)

_OWN_FOLDERS = (os.path.dirname(__file__) + os.sep, os.path.dirname(torch.__file__) + os.sep)
_collected: ContextVar[list[str]] = ContextVar("warnings")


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


def collecting_warnings() -> AbstractContextManager[list[str]]:
    """Gathers this thread's warnings in place of issuing them."""
    return set_to(_collected, [])


def warn(message: str) -> None:
    """Issues an AmilWarning that points at the user's own line."""
    if (collected := _collected.get(None)) is not None:
        collected.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_OWN_FOLDERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AmilWarning, stacklevel=level)
