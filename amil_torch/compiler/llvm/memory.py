"""Vectors in memory. Each entry has a value for every lane, unless all lanes share one."""

from __future__ import annotations

from typing import NamedTuple

import torch

from ..ir.graph import BOOL, I32, I64
from .assembly import SCALAR_TYPES, Assembly


class Memory(NamedTuple):
    asm: Assembly
    pointer: str
    dtype: torch.dtype
    shared: bool = False

    @staticmethod
    def new(asm: Assembly, dtype: torch.dtype, size: int) -> Memory:
        asm.has_arrays = True
        return Memory(asm, asm.slot(asm.vector(_spacing(asm, dtype)), size), dtype)

    def after(self, count: str | int) -> Memory:
        asm, dtype = self.asm, self.dtype
        kind = SCALAR_TYPES[dtype] if self.shared else asm.vector(_spacing(asm, dtype))
        return self._replace(pointer=asm.address(kind, self.pointer, count))

    def read(self, index: str | int) -> str:
        asm, pointer = self.asm, self.after(index).pointer
        if not self.shared:
            return asm.read(self.dtype, pointer)
        return asm.splat(asm.value(f"load {SCALAR_TYPES[self.dtype]}, ptr {pointer}"), self.dtype)

    def write(self, index: str | int, value: str) -> None:
        self.asm.write(self.dtype, self.after(index).pointer, value)

    def _elements(self, indices: str) -> str:
        """Where each lane finds its own value of the entry that it names."""
        asm, kind = self.asm, self.asm.vector(I64)
        if self.shared:
            return indices
        first = asm.value(f"mul {kind} {indices}, {asm.constant(asm.lanes, I64)}")
        return asm.value(f"add {kind} {first}, {asm.lane_numbers}")

    def pick(self, indices: str, mask: str) -> str:
        """Each lane of `mask` reads the entry at its own index."""
        return self.asm.gather_inline(self.dtype, self.pointer, self._elements(indices), mask)

    def put(self, indices: str, value: str, mask: str) -> None:
        self.asm.scatter(self.dtype, self.pointer, self._elements(indices), mask, [value])

    def clear(self, size: int) -> None:
        with self.asm.range(0, size) as i:
            self.write(i, "zeroinitializer")

    def copy(self, source: str, size: int) -> None:
        self.asm.copy(_spacing(self.asm, self.dtype), self.pointer, source, size)

    def add(self, index: str | int, amount: str, dtype: torch.dtype, mask: str) -> None:
        """In the lanes of `mask`. The type of `amount` may be the narrower one."""
        asm, kind, old = self.asm, self.asm.vector(self.dtype), self.read(index)
        # Choosing between the old and the new sum would make a masked store, which is slow on AMD.
        amount = asm.select(asm.passed(mask, BOOL), dtype, amount, "zeroinitializer")
        if dtype != self.dtype:
            amount = asm.value(f"fpext {asm.vector(dtype)} {amount} to {kind}")
        self.write(index, asm.value(f"fadd {kind} {old}, {amount}"))

    def blend(self, source: str, size: int, mask: str) -> None:
        """Copies the lanes of `mask`."""
        asm, new = self.asm, self._replace(pointer=source)
        with asm.outlined(), asm.range(0, size) as i:
            self.write(i, asm.select(asm.passed(mask, BOOL), self.dtype, new.read(i), self.read(i)))


def _spacing(asm: Assembly, dtype: torch.dtype) -> torch.dtype:
    """Truth values that are bits would not be aligned."""
    return torch.promote_types(asm.truth, I32) if dtype == BOOL else dtype
