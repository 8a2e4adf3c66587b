"""Which CPU kernels are compiled for."""

from __future__ import annotations

import functools
import os
import subprocess
import sys
from typing import NamedTuple

import llvmlite.binding as llvm

_TRIAL = """
import sys, llvmlite.binding as llvm
llvm.initialize_native_target(), llvm.initialize_native_asmprinter()
machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(cpu=sys.argv[1])
machine.emit_object(llvm.parse_assembly("define void @f() { ret void }"))
"""


class Target(NamedTuple):
    cpu: str
    features: str
    register_bytes: int
    lightly: bool = False  # Few passes take half the time, and serve as well for code in loops.

    @property
    def has_mask_registers(self) -> bool:
        return self.register_bytes == 64


def host_target() -> Target:
    """This CPU, or the one that AMIL_TORCH_CPU names in LLVM's terms, such as "haswell"."""
    return _target(os.environ.get("AMIL_TORCH_CPU", ""))


@functools.cache
def _target(cpu: str) -> Target:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten().split(",")
    except RuntimeError:  # Some systems do not report them, and the CPU's name implies them.
        features = []
    if cpu:
        _check_name(cpu)
        # An instruction that this CPU lacks would end the process.
        lacking = ",".join(feature for feature in features if feature.startswith("-"))
        return Target(cpu, lacking, 16 if cpu in ("generic", "x86-64", "x86-64-v2") else 32)
    width = 64 if "+avx512f" in features else 32 if "+avx" in features else 16
    return Target(llvm.get_host_cpu_name(), ",".join(features), width)


def _check_name(cpu: str) -> None:
    """LLVM does not list the names, and aborts on a wrong one, so another process tries it."""
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    trial = subprocess.run(
        [sys.executable, "-c", _TRIAL, cpu], env=environment, capture_output=True, check=False
    )
    if trial.returncode or b"not a recognized" in trial.stderr:
        raise ValueError(
            f"AMIL_TORCH_CPU is {cpu!r}, which LLVM cannot compile for on this machine. Unset it, "
            f"or use one of LLVM's names, such as {llvm.get_host_cpu_name()!r} or 'generic'."
        )
