"""Assembles PTX with NVIDIA's ptxas, which needs no GPU."""

import functools
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest


class Resources(NamedTuple):
    """Registers and stack bytes of the hungriest function, and the bytes that all of them spill."""

    registers: int
    spill_stores: int
    spill_loads: int
    stack: int


@functools.cache
def find_ptxas():
    """The path of ptxas, on PATH or in NVIDIA's wheel, or None."""
    wheels = (str(x) for root in sys.path for x in sorted(Path(root).glob("nvidia/*/bin")))
    return shutil.which("ptxas") or shutil.which("ptxas", path=os.pathsep.join(wheels))


needs_ptxas = pytest.mark.skipif(
    not find_ptxas(), reason="no ptxas on PATH, and nvidia-cuda-nvcc-cu12 is not installed"
)


@functools.cache
def assemble(ptx, sm):
    """What `ptx` needs on the architecture `sm`, such as 75."""
    if not find_ptxas():
        raise FileNotFoundError(needs_ptxas.kwargs["reason"])
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [find_ptxas(), "--verbose", f"--gpu-name=sm_{sm}", "kernel.ptx"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    report = done.stdout + done.stderr
    if done.returncode:
        raise ValueError(f"ptxas refused the PTX for sm_{sm}:\n{report}")

    def counts(what):
        return [int(x) for x in re.findall(rf"(\d+) {what}", report)]

    return Resources(
        registers=max(counts("registers")),
        spill_stores=sum(counts("bytes spill stores")),
        spill_loads=sum(counts("bytes spill loads")),
        stack=max(counts("bytes (?:stack frame|cumulative stack size)")),
    )
