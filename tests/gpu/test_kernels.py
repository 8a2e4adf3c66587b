"""The GPU's kernels against the CPU's, and in NVIDIA's assembler."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
from assembler import assemble, find_ptxas
from emulator import needs_compiler
from gpu_cases import CASES, assert_agree
from machines import CPU, new_kernels, on_each_machine

import amil_torch as amil

QUICK = {"default", "float32", "prepare"}


@on_each_machine
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=() if x in QUICK else pytest.mark.slow) for x in CASES]
)
def test_a_gpu_gives_what_the_cpu_gives(machine, name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", amil.AmilWarning)  # The steps are long, to be few.
        expected = CASES[name](CPU)
        with machine() as device, new_kernels() as loaded:
            found = CASES[name](device)
    assert_agree(found, expected)
    assert len(loaded) > (name == "error check")
    for ptx in loaded:
        assert ".extern" not in ptx
        for sm in (75, 90) if find_ptxas() else ():
            assert assemble(ptx, sm).registers > 0


MIXING = ["a user's backstop", "bounds", "jumps", "lattice", "recorded steps"]
MIXING += ["prepare", "sdeint", "Sobol points", "tsrk1", "kpw areas"]


@needs_compiler
@pytest.mark.parametrize("names", [["table"], pytest.param(MIXING, marks=pytest.mark.slow)])
def test_no_tensor_strays_from_the_simulated_device(names):
    script = Path(__file__).with_name("on_a_second_device.py")
    folders = [str(script.parents[1] / "engines"), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(folders)}
    done = subprocess.run(
        [sys.executable, script, *names], capture_output=True, text=True, env=environment
    )
    assert done.stdout.endswith("all agree\n"), done.stdout + done.stderr
