"""Turns LLVM IR into machine code in this process. Whatever goes wrong is a Python error."""

from __future__ import annotations

import ctypes

import llvmlite.binding as llvm

from .. import disk
from ..ir.graph import Unsupported
from ..llvm.passes import on_a_thread, optimised
from .target import Target


class MachineCode:
    """The function `void kernel(i64* frame)` of an object file, loaded while this lives."""

    def __init__(self, image: bytes, target: Target) -> None:
        self.image = image
        # A process that can start no thread is thus refused, whether or not it has to compile.
        self._library = on_a_thread(lambda name: _link(image, target, name), "kernel")
        self.call = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self._library["kernel"])


def compiled(source: str, target: Target) -> MachineCode:
    """From the disk, if this very text has been compiled before."""
    if image := disk.load((source, target)):
        return MachineCode(image, target)
    code = MachineCode(on_a_thread(lambda text: _compile(text, target), source), target)
    disk.store((source, target), code.image)
    return code


def _machine(target: Target) -> llvm.TargetMachine:
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=target.cpu, features=target.features, opt=2, jit=True
    )


def _link(image: bytes, target: Target, name: str) -> llvm.ResourceTracker:
    # MCJIT would leave a missing symbol as a null pointer. This linker reports it.
    library = llvm.JITLibraryBuilder().add_object_img(image).add_current_process()
    try:
        linker = llvm.create_lljit_compiler(_machine(target), suppress_errors=True)
        return library.export_symbol(name).link(linker, name)
    except RuntimeError as error:
        raise Unsupported(f"its machine code could not be loaded ({error})") from error


def _compile(source: str, target: Target) -> bytes:
    with _machine(target) as machine, optimised(source, machine, target.lightly) as module:
        image: bytes = machine.emit_object(module)
    return image
