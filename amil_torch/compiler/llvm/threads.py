"""Threads with stacks of a known size, for LLVM and for kernels.

A caller's stack may be as small as 512 KiB, and overflowing it ends the process. These threads are
daemons, so unlike those of concurrent.futures they still serve once the main thread has ended.
"""

from __future__ import annotations

import functools
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeAlias, TypeVar

from ...context import register_at_fork
from ..ir.graph import Unsupported

Result = TypeVar("Result")
_Inbox: TypeAlias = "queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]]"

_MIB = 2**20
_USUAL_STACK = 16 * _MIB  # Address space only: pages that are never touched cost no memory.


def start(function: Callable[[], Result], stack_bytes: int) -> Future[Result]:
    """Calls `function` on a thread that has `stack_bytes` to spare."""
    future: Future[Result] = Future()
    _pool().worker((stack_bytes // _MIB + 2) * _MIB).put((function, future))
    return future


def require_stack(stack_bytes: int) -> None:
    """Tries out a large stack while there is still another engine. Windows refuses 256 MiB."""
    if stack_bytes > _USUAL_STACK // 2:
        try:
            start(lambda: None, stack_bytes).result()
        except (RuntimeError, ValueError) as error:
            raise Unsupported(
                f"it needs a stack of {stack_bytes // _MIB} MiB, which this system refuses"
            ) from error


class _Pool:
    def __init__(self) -> None:
        self._idle: list[_Inbox] = []
        self._lock = threading.Lock()

    def worker(self, stack_bytes: int) -> _Inbox:
        usual = stack_bytes <= _USUAL_STACK
        with self._lock:
            if usual and self._idle:
                return self._idle.pop()
            inbox: _Inbox = queue.SimpleQueue()
            thread = threading.Thread(None, self._serve, "amil", (inbox, usual), daemon=True)
            previous = threading.stack_size(max(stack_bytes, _USUAL_STACK))  # It is process-wide.
            try:
                thread.start()
            finally:
                threading.stack_size(previous)
        return inbox

    def _serve(self, inbox: _Inbox, stay: bool) -> None:
        """A thread with a larger stack than usual serves once, and so gives its memory back."""
        self._run(inbox, stay)
        while stay:
            self._run(inbox, stay)

    def _run(self, inbox: _Inbox, stay: bool) -> None:
        function, future = inbox.get()
        try:
            report = functools.partial(future.set_result, function())
        except BaseException as error:
            report = functools.partial(future.set_exception, error)
        if stay:  # Before the caller wakes, whose next call would start another thread.
            self._idle.append(inbox)
        report()


_pool = functools.cache(_Pool)
register_at_fork(after_in_child=_pool.cache_clear)  # A fork leaves the threads behind.
