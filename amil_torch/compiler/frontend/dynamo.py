"""Keeps torch.compile away from code that is being recorded."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
from collections.abc import Iterator

import torch


def compile_in_use() -> bool:
    """Asks without importing torch._dynamo, which takes over a second."""
    return "torch._dynamo" in sys.modules


class _Suspension:
    """The compiler's stance is global, so the first thread in sets it and the last one out
    restores it."""

    def __init__(self) -> None:
        self._lock, self._stance = threading.Lock(), contextlib.ExitStack()
        self._holders: set[object] = set()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        holder = object()
        with self._lock:
            if not self._holders:
                self._stance.enter_context(torch.compiler.set_stance("force_eager"))
            self._holders.add(holder)
        try:
            yield
        finally:
            with self._lock:
                self._holders.discard(holder)
                if not self._holders:
                    self._stance.close()

    def forget_other_threads(self) -> None:
        self._lock, self._holders = threading.Lock(), set()
        self._stance.close()


_suspension = _Suspension()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_suspension.forget_other_threads)


def uncompiled() -> contextlib.AbstractContextManager[None]:
    """Code under torch.compile would hide its operations, or compile the recorder too."""
    return _suspension.held() if compile_in_use() else contextlib.nullcontext()
