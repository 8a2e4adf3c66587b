"""Turns LLVM code into PTX, which the driver compiles for whichever GPU it has."""

from __future__ import annotations

import re
from typing import NamedTuple

import llvmlite.binding as llvm

from .. import disk
from ..ir.graph import Unsupported
from ..llvm.passes import on_a_thread, optimised
from .assembly import ThreadAssembly

OLDEST_CAPABILITY = 7, 5  # The oldest that CUDA 13's assembler can check.
OLDEST_CUDA, _ISA = 11, "+ptx70"  # That release is the first to load this version of PTX.

_MOST_PARAMETERS = 512  # CUDA allows them 4 KiB.
# The driver sets a stack aside for every thread that the GPU can hold: up to 4 GiB at this size.
_MOST_STACK = 16 * 2**10


class Ptx(NamedTuple):
    text: str
    parameters: list[str]

    @property
    def stack_bytes(self) -> int:
        """Without the registers that the driver will spill."""
        return sum(map(int, re.findall(r"__local_depot\d+\[(\d+)\]", self.text)))


def to_ptx(asm: ThreadAssembly) -> Ptx:
    if len(asm.frame) > _MOST_PARAMETERS:
        raise Unsupported(f"it reads {len(asm.frame)} tensors, and a GPU's kernel may have 512")
    source = asm.text()
    if (text := disk.load((source, "PTX"))) is None:
        disk.store((source, "PTX"), text := on_a_thread(_compile, source).encode())
    ptx = Ptx(text.decode(), list(asm.frame))
    if ".extern" in ptx.text:
        raise Unsupported("its code calls a function that a GPU lacks")
    require_small_stack(ptx.stack_bytes)
    return ptx


def require_small_stack(stack_bytes: int) -> None:
    if stack_bytes > _MOST_STACK:
        raise Unsupported(
            f"each thread of the GPU would need a stack of {stack_bytes:,} bytes, over the limit "
            f"of {_MOST_STACK:,}"
        )


def _compile(source: str) -> str:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        target = llvm.Target.from_triple("nvptx64-nvidia-cuda")
    except RuntimeError as error:
        raise Unsupported("this build of llvmlite has no target for NVIDIA GPUs") from error
    architecture = "sm_{}{}".format(*OLDEST_CAPABILITY)
    with (
        target.create_target_machine(cpu=architecture, features=_ISA, opt=2) as machine,
        optimised(source, machine, lightly=False) as module,
    ):
        return str(machine.emit_assembly(module))
