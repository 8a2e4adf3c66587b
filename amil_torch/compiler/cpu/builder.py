"""Builds a kernel whose threads take their tasks from a common counter."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch

from ..ir.graph import BOOL, F64, I32, I64, Node
from ..llvm import threads
from ..llvm.builder import Builder
from .assembly import SimdAssembly
from .jit import compiled
from .kernel import Kernel
from .target import Target


class KernelBuilder(Builder):
    _asm: SimdAssembly

    def compile(self, target: Target) -> Kernel:
        self._print()
        asm = self._asm
        threads.require_stack(asm.stack_bytes())
        code = compiled(asm.text(), target._replace(lightly=asm.has_arrays))
        return Kernel(code, asm.lanes, list(asm.frame), asm.stack_bytes())

    @contextlib.contextmanager
    def tasks(self) -> Iterator[Node]:
        asm = self._asm
        with self._block(), asm.loop() as go_on_if:
            task = asm.value(f"atomicrmw add ptr {asm.argument('next_task')}, i64 1 monotonic")
            go_on_if(asm.value(f"icmp slt i64 {task}, {asm.argument('tasks', 'i64')}"))
            go_on_if(asm.not_interrupted())
            yield self._uniform(task, "each task:")


def row_builder(target: Target, dtype: torch.dtype = F64, registers: int = 2) -> KernelBuilder:
    """With as many lanes as these registers hold of `dtype`."""
    truth = BOOL if target.has_mask_registers else I64 if dtype == F64 else I32
    return KernelBuilder(SimdAssembly(registers * target.register_bytes // dtype.itemsize, truth))
