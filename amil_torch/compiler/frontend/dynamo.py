"""Keeps torch.compile away from code that is being recorded."""

from __future__ import annotations

import contextlib
import sys

import torch

from ...context import SharedSetting

_stance = SharedSetting(torch.compiler.set_stance)


def compile_in_use() -> bool:
    """Asks without importing torch._dynamo, which takes over a second."""
    return "torch._dynamo" in sys.modules


def uncompiled() -> contextlib.AbstractContextManager[None]:
    """Code under torch.compile would hide its operations, or compile the recorder too."""
    return _stance.set_to("force_eager") if compile_in_use() else contextlib.nullcontext()
