"""Builds a kernel with a task in each thread, and the same kernel for the CPU to check it by."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..cpu.builder import KernelBuilder
from ..ir import graph
from ..ir.graph import BOOL, Node
from ..llvm.builder import Builder
from .assembly import ThreadAssembly, TwinAssembly
from .ptx import Ptx, to_ptx

_WARP = 32


def interleaved(size: int, tasks: int, device: torch.device) -> Tensor:
    """A buffer in which each task can stash `size` entries of its own."""
    return torch.empty((-(-tasks // _WARP), size, _WARP), dtype=torch.float64, device=device)


class _Interleaving(Builder):
    """It stashes in `interleaved` buffers, where the accesses of a warp's threads coalesce."""

    _task: Node

    def _entry_type(self, buffer: str) -> str:
        return "i64" if buffer in self._reserved else f"[{_WARP} x i64]"

    def _first_entry(self, buffer: str) -> str:
        if buffer in self._reserved:
            return self._reserved[buffer]
        within = self._task & (_WARP - 1)
        start = (self._task - within) * self.integer(f"{buffer}.size") + within
        return self._asm.address("i64", self._asm.argument(buffer), self._scalar(start))


class ThreadBuilder(_Interleaving):
    _asm: ThreadAssembly

    @contextlib.contextmanager
    def tasks(self) -> Iterator[Node]:
        asm = self._asm
        thread = asm.thread_number()
        wanted = asm.value(f"icmp slt i64 {thread}, {asm.argument('tasks', 'i64')}")
        with self._block(), asm.if_(wanted, seldom=False):
            self._task = self._uniform(thread, "each task:")
            yield self._task

    def compile(self) -> Ptx:
        self._print()
        ptx = to_ptx(self._asm)
        if self._listing:
            print(f"; PTX\n{ptx.text}\n; end of PTX", file=sys.stderr)
        return ptx


class TwinBuilder(_Interleaving, KernelBuilder):
    """The CPU's kernel with one lane. It takes the same arguments as the GPU's."""

    def __init__(self) -> None:
        super().__init__(TwinAssembly(1, BOOL))
        self._listing = None

    @contextlib.contextmanager
    def tasks(self) -> Iterator[Node]:
        with super().tasks() as self._task:
            yield self._task


def written_twice(write: Callable[[Builder], None]) -> tuple[ThreadBuilder, TwinBuilder]:
    """Each in a graph of its own, so that their sums have one order."""
    with graph.new_graph():
        write(threads := ThreadBuilder(ThreadAssembly()))
    with graph.new_graph():
        write(twin := TwinBuilder())
    return threads, twin
