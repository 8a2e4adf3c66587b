"""A compiled kernel, which runs on several threads in a way that Ctrl-C can stop."""

from __future__ import annotations

import concurrent.futures
import ctypes
import functools
import json
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from ..llvm import threads
from .jit import MachineCode
from .target import Target

_POLL_SECONDS = 0.1


class Kernel:
    """Machine code, with the names of its arguments."""

    def __init__(self, code: MachineCode, lanes: int, frame: list[str], stack_bytes: int) -> None:
        self._code, self.lanes, self._frame, self._stack_bytes = code, lanes, frame, stack_bytes

    def to_bytes(self) -> bytes:
        line = json.dumps([self.lanes, self._frame, self._stack_bytes])
        return f"{line}\n".encode() + self._code.image

    @staticmethod
    def from_bytes(content: bytes, target: Target) -> Kernel:
        line, _, image = content.partition(b"\n")
        lanes, frame, stack_bytes = json.loads(line)
        threads.require_stack(stack_bytes)
        return Kernel(MachineCode(image, target), lanes, frame, stack_bytes)

    def run(
        self,
        arguments: Mapping[str, Tensor | int],
        tasks: int,
        scratch: Mapping[str, int] | None = None,
        while_waiting: Callable[[], None] = lambda: None,
    ) -> None:
        """Runs all tasks. `scratch` sizes, in vectors, the buffers that each thread owns."""
        interrupt = _flag()
        shared = {**arguments, "tasks": tasks, "interrupt": interrupt, "next_task": _flag()}
        frames = [
            shared | {name: _words(size * self.lanes) for name, size in (scratch or {}).items()}
            for _ in range(min(torch.get_num_threads(), tasks))
        ]
        running = []
        try:
            for frame in frames:
                running.append(
                    threads.start(functools.partial(self._call, frame), self._stack_bytes)
                )
            while concurrent.futures.wait(running, _POLL_SECONDS).not_done:
                while_waiting()
        except BaseException:
            interrupt.fill_(1)
            concurrent.futures.wait(running)
            raise
        for thread in running:
            thread.result()

    def run_here(self, arguments: Mapping[str, Tensor | int], tasks: int) -> None:
        """For work so short that handing it to threads would cost more than it saves.

        It uses the caller's stack, so the kernel must be small whatever the model is.
        """
        self._call({**arguments, "tasks": tasks, "interrupt": _flag(), "next_task": _flag()})

    def _call(self, arguments: Mapping[str, Tensor | int]) -> None:
        values = [arguments[name] for name in self._frame]
        assert all(isinstance(x, int) or (x.is_cpu and x.is_contiguous()) for x in values)
        words = [value if isinstance(value, int) else value.data_ptr() for value in values]
        self._code.call((ctypes.c_int64 * len(words))(*words))


def _words(count: int) -> Tensor:
    """Padded, so that it shares no cache line with what another thread writes."""
    return torch.empty(count + 16, dtype=torch.int64, device="cpu")


def _flag() -> Tensor:
    return _words(1).zero_()
