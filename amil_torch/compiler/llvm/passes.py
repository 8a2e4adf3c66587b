"""Runs LLVM on a function's text, on a thread whose stack is large enough."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from typing import Any

import llvmlite.binding as llvm

from ...context import register_at_fork
from ..ir.graph import Unsupported
from . import threads

COMPILER_LOCK = threading.RLock()
"""One graph is built and compiled at a time."""

_LLVM_STACK = 8 * 2**20  # What clang asks for.
_STACK_PER_CHARACTER = 16  # LLVM follows chains of instructions by recursion.


def on_a_thread(compile_: Callable[[str], threads.Result], source: str) -> threads.Result:
    stack_bytes = _LLVM_STACK + _STACK_PER_CHARACTER * len(source)
    try:
        job = threads.start(lambda: compile_(source), stack_bytes)
    except (RuntimeError, ValueError) as error:
        raise Unsupported(f"the compiler could not start its thread ({error})") from error
    try:
        return job.result()
    finally:  # LLVM cannot be stopped, and Python must not exit under it.
        wait([job])


@contextlib.contextmanager
def optimised(source: str, machine: llvm.TargetMachine, lightly: bool) -> Iterator[llvm.ModuleRef]:
    # The global context would keep the constants of every kernel for ever.
    with llvm.create_context() as context, llvm.parse_assembly(source, context) as module:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        _optimise(module, machine, lightly)
        yield module


def _optimise(module: llvm.ModuleRef, machine: llvm.TargetMachine, lightly: bool) -> None:
    _run(_light_passes, module, machine)
    if not lightly:
        _run(_function_passes, module.get_function("kernel"), machine)


def _light_passes(_: llvm.PassBuilder) -> llvm.ModulePassManager:
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_aggressive_dce_pass()
    passes.add_simplify_cfg_pass()
    return passes


def _function_passes(builder: llvm.PassBuilder) -> llvm.FunctionPassManager:
    """O1's passes for one function make code as fast as all of O1 does, in half the time."""
    passes = builder.getFunctionPassManager()
    passes.add_sinking_pass()
    return passes


def _run(
    passes_of: Callable[[llvm.PassBuilder], Any], part: Any, machine: llvm.TargetMachine
) -> None:
    # A builder keeps pointers into each run, and so serves only one.
    with llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(1)) as builder:
        passes = passes_of(builder)
        passes.run(part, builder)
        # llvmlite's close() finds the empty _dispose of another base class first, and leaks.
        llvm.NewPassManager._dispose(passes)
        passes.detach()


# A child would inherit these locks as held, by a thread that it does not have. So a fork waits for
# them. The last that is registered is taken first.
for _lock in (llvm.ffi.lib._lock, COMPILER_LOCK):
    _release = functools.partial(_lock.__exit__, None, None, None)
    register_at_fork(before=_lock.__enter__, after_in_parent=_release, after_in_child=_release)
