"""Gaussian elimination with a different small matrix in each lane. The code's size is fixed."""

from __future__ import annotations

import torch

from .assembly import Assembly


class AugmentedMatrix:
    """A stack array of `size` rows and `size` + 1 columns. The last is the right-hand side."""

    def __init__(self, asm: Assembly, size: int, dtype: torch.dtype) -> None:
        self.asm, self.size, self.dtype = asm, size, dtype
        self._kind = asm.vector(dtype)
        self._row_kind = f"[{size + 1} x {self._kind}]"
        self._memory = asm.slot(self._kind, size * (size + 1))

    def _address(self, row: str | int, column: str | int) -> str:
        start = self.asm.address(self._row_kind, self._memory, row)
        return self.asm.address(self._kind, start, column)

    def __getitem__(self, at: tuple[str | int, str | int]) -> str:
        return self.asm.read(self.dtype, self._address(*at))

    def __setitem__(self, at: tuple[str | int, str | int], value: str) -> None:
        self.asm.write(self.dtype, self._address(*at), value)

    def _arithmetic(self, op: str, a: str, b: str) -> str:
        return self.asm.value(f"{op} {self._kind} {a}, {b}")

    def _compare(self, how: str, a: str, b: str) -> str:
        return self.asm.mask_of(f"fcmp {how} {self._kind} {a}, {b}")

    def eliminate(self) -> None:
        """Leaves the solution in the last column."""
        asm, size = self.asm, self.size
        with asm.outlined():
            with asm.range(0, size) as pivot:
                below = asm.value(f"add i64 {pivot}, 1")
                with asm.range(below, size) as row:
                    self._swap_where_larger(pivot, row)
                with asm.range(below, size) as row:
                    self._eliminate(pivot, row, first_column=below)
            with asm.range(0, size) as count:
                pivot = asm.value(f"sub i64 {size - 1}, {count}")
                with asm.range(0, pivot) as row:
                    self._eliminate(pivot, row, first_column=size)
                self[pivot, size] = self._arithmetic("fdiv", self[pivot, size], self[pivot, pivot])

    def _swap_where_larger(self, pivot: str, row: str) -> None:
        asm, fabs = self.asm, f"llvm.fabs.{self.asm.mangled(self.dtype)}"
        sizes = [asm.call(self._kind, fabs, (self._kind, self[i, pivot])) for i in (row, pivot)]
        larger = self._compare("ogt", *sizes)
        with asm.if_(asm.any(larger)), asm.range(pivot, self.size + 1) as column:
            upper, lower = self[pivot, column], self[row, column]
            self[pivot, column] = asm.select(larger, self.dtype, lower, upper)
            self[row, column] = asm.select(larger, self.dtype, upper, lower)

    def _eliminate(self, pivot: str, row: str, first_column: str | int) -> None:
        asm = self.asm
        # Jacobians are mostly sparse, and a zero entry leaves nothing to eliminate.
        nonzero = self._compare("une", self[row, pivot], "zeroinitializer")
        with asm.if_(asm.any(nonzero)):
            factor = self._arithmetic("fdiv", self[row, pivot], self[pivot, pivot])
            with asm.range(first_column, self.size + 1) as column:
                product = self._arithmetic("fmul", factor, self[pivot, column])
                self[row, column] = self._arithmetic("fsub", self[row, column], product)
