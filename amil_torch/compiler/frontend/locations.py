"""The line of the user's code behind each recorded call. It is slow to find, so on request."""

from __future__ import annotations

import contextlib
import contextvars
import sys
from types import FrameType

from ...context import set_to

Location = tuple[str, int]

_LIBRARIES = ("torch", "amil_torch", "amil_torch_plugins", "numpy", "contextlib", "functools")
_wanted = contextvars.ContextVar("locating", default=False)


def locating() -> contextlib.AbstractContextManager[object]:
    return set_to(_wanted, True)


def location() -> Location | None:
    frame: FrameType | None = sys._getframe() if _wanted.get() else None
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
    return (frame.f_code.co_filename, frame.f_lineno) if frame else None
