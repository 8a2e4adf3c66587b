"""Compiles LLVM IR for a CPU, and runs it on several threads in a way that Ctrl-C can stop."""

from __future__ import annotations

import concurrent.futures
import ctypes
import functools
import os
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import llvmlite.binding as llvm
import torch
from torch import Tensor

# LLVM's global context must not be used by two threads at once.
COMPILER_LOCK = threading.RLock()
_POLL_SECONDS = 0.1


class Target(NamedTuple):
    cpu: str
    features: str
    register_bytes: int


def host_target() -> Target:
    """This CPU, or the one that AMIL_TORCH_CPU names in LLVM's terms, such as "haswell"."""
    return _target(os.environ.get("AMIL_TORCH_CPU", ""))


@functools.cache
def _target(cpu: str) -> Target:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if cpu:
        return Target(cpu, "", 16 if cpu in ("generic", "x86-64", "x86-64-v2") else 32)
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some systems do not report them, and the CPU's name implies them.
        features = ""
    enabled = features.split(",")
    width = 64 if "+avx512f" in enabled else 32 if "+avx" in enabled else 16
    return Target(llvm.get_host_cpu_name(), features, width)


@functools.cache
def _pool(process_id: int) -> concurrent.futures.ThreadPoolExecutor:
    """One pool for each process, since a fork leaves its threads behind."""
    return concurrent.futures.ThreadPoolExecutor(1024, thread_name_prefix="amil")


class Kernel:
    """Machine code, with the names of its arguments."""

    def __init__(self, source: str, frame: Sequence[str], lanes: int, target: Target) -> None:
        self.lanes, self._frame = lanes, frame
        with COMPILER_LOCK:
            machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
                cpu=target.cpu, features=target.features, opt=2, jit=True
            )
            module = llvm.parse_assembly(source)
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            module.verify()
            passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(1))
            passes.getModulePassManager().run(module, passes)
            self._engine = llvm.create_mcjit_compiler(module, machine)  # It owns the code.
            self._engine.finalize_object()
            address = self._engine.get_function_address("kernel")
        self._function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address)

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
                running.append(_pool(os.getpid()).submit(self._call, frame))
            while concurrent.futures.wait(running, _POLL_SECONDS).not_done:
                while_waiting()
        except BaseException:
            interrupt.fill_(1)
            concurrent.futures.wait(running)
            raise
        for thread in running:
            thread.result()

    def run_here(self, arguments: Mapping[str, Tensor | int], tasks: int) -> None:
        """For work so short that handing it to threads would cost more than it saves."""
        self._call({**arguments, "tasks": tasks, "interrupt": _flag(), "next_task": _flag()})

    def _call(self, arguments: Mapping[str, Tensor | int]) -> None:
        values = [arguments[name] for name in self._frame]
        assert all(isinstance(value, int) or value.is_contiguous() for value in values)
        words = [value if isinstance(value, int) else value.data_ptr() for value in values]
        self._function((ctypes.c_int64 * len(words))(*words))


def _words(count: int) -> Tensor:
    """Padded, so that it shares no cache line with what another thread writes."""
    return torch.empty(count + 16, dtype=torch.int64, device="cpu")


def _flag() -> Tensor:
    return _words(1).zero_()
