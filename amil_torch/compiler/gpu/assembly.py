"""A function for a GPU, whose threads have one lane each, and its twin for the CPU."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import torch

from ..cpu.assembly import SimdAssembly
from ..ir.graph import BOOL, I64, Unsupported
from ..llvm.assembly import METADATA, SCALAR_TYPES, Assembly
from . import libm

BLOCK = 128  # Threads. With the most registers that a thread can have, two blocks fit an SM.
MOST_TURNS = 2**22  # Of the loops with no fixed end, in one thread and one launch.

# LLVM aborts the process on an intrinsic that this target has no instruction for, such as sin.
_INTRINSICS = {"floor", "ceil", "trunc", "rint", "sqrt", "fma", "copysign", "fabs"}
_INTRINSICS |= {"vector", "nvvm"}


class _Reproducible(Assembly):
    """It uses only operations whose results IEEE 754 defines, so every processor rounds alike."""

    multiply_add = "fma"
    formulas = libm.FORMULAS

    def argument(self, name: str, kind: str = "ptr") -> str:
        if name == libm.QUADRANTS:
            return self.data(libm.quadrants())
        return super().argument(name, kind)


class TwinAssembly(_Reproducible, SimdAssembly):
    """It rounds as a GPU does, and reaches memory as a CPU does."""


class ThreadAssembly(_Reproducible):
    """The entry `kernel`, with a parameter for each name in `frame`.

    They are not `noalias`, since LLVM would then keep all that a step loads in registers.
    """

    def __init__(self) -> None:
        super().__init__(1, BOOL)
        self._turns = self.slot("i32")
        self.do(f"store i32 0, ptr {self._turns}")

    def text(self) -> str:
        parameters = ", ".join(map(" ".join, self.frame.values()))
        head = f"define ptx_kernel void @kernel({parameters}) nounwind {{"
        lines = [head, *self._entry, *self._body, "ret void", "}"]
        return "\n".join([*self.globals.values(), *lines, *METADATA])

    def thread_number(self) -> str:
        block, own = (self.call("i32", f"llvm.nvvm.read.ptx.sreg.{x}.x") for x in ("ctaid", "tid"))
        first = self.value(f"mul i32 {block}, {BLOCK}")
        return self.value(f"zext i32 {self.value(f'add i32 {first}, {own}')} to i64")

    def call(self, returns: str, name: str, *args: tuple[str, str]) -> str:
        if not name.startswith("llvm.") or name.split(".")[1] not in _INTRINSICS:
            raise Unsupported(f"a GPU has no function {name}")
        return super().call(returns, name, *args)

    def outlined(self) -> contextlib.AbstractContextManager[None]:
        """A call would hide from LLVM which memory is the thread's own."""
        return contextlib.nullcontext()

    def slot(self, kind: str, count: int = 1) -> str:
        return self.value(f"alloca [{count} x {kind}], align 8", True)

    def copy(self, dtype: torch.dtype, target: str, source: str, count: int) -> None:
        """LLVM's memcpy would move single bytes."""
        with self.range(0, count) as i:
            into, out_of = (self.address(SCALAR_TYPES[dtype], x, i) for x in (target, source))
            self.write(dtype, into, self.read(dtype, out_of))

    def _element(self, dtype: torch.dtype, base: str, index: str) -> str:
        return self.address(SCALAR_TYPES[dtype], base, self.lane(index, I64))

    def gather(self, dtype: torch.dtype, base: str, index: str, mask: str) -> str:
        near = self.slot(self.vector(dtype))
        self.write(dtype, near, "zeroinitializer")
        with self.if_(self.any(mask), seldom=False):
            self.write(dtype, near, self.read(dtype, self._element(dtype, base, index)))
        return self.read(dtype, near)

    def scatter(
        self, dtype: torch.dtype, base: str, index: str, mask: str, values: Sequence[str]
    ) -> None:
        with self.if_(self.any(mask), seldom=False):
            first = self._element(dtype, base, index)
            for i, value in enumerate(values):
                self.write(dtype, self.address(SCALAR_TYPES[dtype], first, i), value)

    def scatter_from(
        self, dtype: torch.dtype, base: str, index: str, mask: str, near: str, count: int
    ) -> None:
        with self.if_(self.any(mask), seldom=False):
            self.copy(dtype, self._element(dtype, base, index), near, count)

    def any(self, mask: str) -> str:
        return self.value(f"extractelement {self.vector(BOOL)} {mask}, i64 0")

    def not_interrupted(self) -> str:
        return "true"

    def may_turn_again(self) -> str:
        """Nothing can interrupt a launch, so a thread that turns too often gives up and says so."""
        turns = self.value(f"add i32 {self.value(f'load i32, ptr {self._turns}')}, 1")
        self.do(f"store i32 {turns}, ptr {self._turns}")
        with self.if_(self.value(f"icmp sgt i32 {turns}, {MOST_TURNS}")):
            self.do(f"store i64 1, ptr {self.argument('gave_up')}")
            self.do(f"ret void\n{self._label()}:")
        return "true"
