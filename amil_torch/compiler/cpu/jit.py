"""Turns LLVM IR into machine code in this process. Whatever goes wrong is a Python error."""

from __future__ import annotations

import ctypes
import functools
import os
import threading
from concurrent.futures import wait

import llvmlite.binding as llvm

from ..ir.graph import Unsupported
from . import threads
from .target import Target

COMPILER_LOCK = threading.RLock()
"""One graph is built and compiled at a time."""

_LLVM_STACK = 8 * 2**20  # What clang asks for.
_STACK_PER_CHARACTER = 16  # LLVM follows chains of instructions by recursion.


class MachineCode:
    """The function `void kernel(i64* frame)` of `source`, loaded for as long as this lives."""

    def __init__(self, source: str, target: Target) -> None:
        stack_bytes = _LLVM_STACK + _STACK_PER_CHARACTER * len(source)
        try:
            job = threads.start(functools.partial(_compile, source, target), stack_bytes)
        except (RuntimeError, ValueError) as error:
            raise Unsupported(f"the compiler could not start its thread ({error})") from error
        try:
            image = job.result()
        finally:  # LLVM cannot be stopped, and Python must not exit under it.
            wait([job])
        # MCJIT would leave a missing symbol as a null pointer. This linker reports it.
        library = llvm.JITLibraryBuilder().add_object_img(image).add_current_process()
        try:
            linker = llvm.create_lljit_compiler(_machine(target), suppress_errors=True)
            self._library = library.export_symbol("kernel").link(linker, "kernel")
        except RuntimeError as error:
            raise Unsupported(f"its machine code could not be loaded ({error})") from error
        self.call = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self._library["kernel"])


def _machine(target: Target) -> llvm.TargetMachine:
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=target.cpu, features=target.features, opt=2, jit=True
    )


def _compile(source: str, target: Target) -> bytes:
    # The global context would keep the constants of every kernel for ever.
    with (
        llvm.create_context() as context,
        llvm.parse_assembly(source, context) as module,
        _machine(target) as machine,
    ):
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        _optimise(module, machine, target.lightly)
        image: bytes = machine.emit_object(module)
    return image


def _optimise(module: llvm.ModuleRef, machine: llvm.TargetMachine, lightly: bool) -> None:
    with llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(1)) as builder:
        passes = _few_passes() if lightly else builder.getModulePassManager()
        passes.run(module, builder)
        # llvmlite's close() finds the empty _dispose of another base class first, and leaks.
        llvm.NewPassManager._dispose(passes)
        passes.detach()


def _few_passes() -> llvm.ModulePassManager:
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_aggressive_dce_pass()
    passes.add_simplify_cfg_pass()
    return passes


def _release_llvmlite() -> None:
    llvm.ffi.lib._lock.__exit__()


# A child would inherit these locks as held, by a thread that it does not have. So a fork waits for
# them. The last that is registered is taken first.
if hasattr(os, "register_at_fork"):
    for _acquire, _release in (
        (llvm.ffi.lib._lock.__enter__, _release_llvmlite),
        (COMPILER_LOCK.acquire, COMPILER_LOCK.release),
    ):
        os.register_at_fork(before=_acquire, after_in_parent=_release, after_in_child=_release)
