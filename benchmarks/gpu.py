"""The report of `make gpu`: the tests on a CUDA device, and then its speed against our CPU kernel,
our eager engine and torchsde on the same device."""

import platform
import statistics
import subprocess
import sys
import time
from pathlib import Path

import llvmlite
import torch
import torchsde
from cases import HEADLINE, SUITE
from timing import print_header, print_row

import amil_torch as amil
from amil_torch.compiler.gpu import driver

MODELS = {"the cubic": HEADLINE, **{x: SUITE[x] for x in ("planar_noncommutative", "chain16")}}
BATCHES = 2**10, 2**14, 2**18
CPU_PATHS, EAGER_STEPS = 2**14, 32  # More would only take longer.


def nanoseconds(run):
    """For each path-step, the median of three turns after a warm-up. `run` waits for its device."""
    run()
    samples = []
    for _ in range(3):
        began = time.perf_counter()
        steps = run()
        samples.append(1e9 * (time.perf_counter() - began) / steps)
    return statistics.median(samples)


def ours(case, y0, engine, end=1, backward=False):
    y0 = y0.detach().requires_grad_(backward)

    def run():
        sol = amil.solve(case.sde(), y0, [0, end], dt=case.h, engine=engine, check=False)
        if backward:
            sol.ys[-1].sum().backward()
        return int(sol.n_steps.sum())

    return nanoseconds(run)


def with_torchsde(case, y0):
    """Euler's method, its cheapest."""
    end = EAGER_STEPS * case.h

    def run():
        like = {"dtype": y0.dtype, "device": y0.device}
        bm = torchsde.BrownianInterval(0.0, end, size=(len(y0), case.m), dt=case.h, **like)
        torchsde.sdeint(case.sde(), y0, [0, end], bm, "euler", case.h)[-1, 0].tolist()
        return len(y0) * EAGER_STEPS

    return nanoseconds(run)


def compare_speeds(device):
    contenders = "fused", "with gradients", "fused on the CPU", "eager", "torchsde's euler"
    print_header("ns per path-step", "dtype", "paths", *contenders)
    for name, case in MODELS.items():
        for dtype in (torch.float32, torch.float64):
            for batch in BATCHES:
                y0 = case.states(batch, dtype).to(device)
                fused = [ours(case, y0, "fused", backward=x) for x in (False, True)]
                on_the_cpu = ours(case, y0[:CPU_PATHS].cpu(), "fused")
                eager = ours(case, y0, "eager", EAGER_STEPS * case.h)
                print_row(name, dtype, batch, *fused, on_the_cpu, eager, with_torchsde(case, y0))


def main():
    if not torch.cuda.is_available():
        sys.exit(f"torch {torch.__version__} finds no CUDA device, so there is nothing to report.")
    print("Please send all of this report to the maintainers.\n")
    print(
        f"amil_torch {amil.__version__}, torch {torch.__version__}, llvmlite {llvmlite.__version__}"
    )
    print(f"{platform.platform()}, {torch.get_num_threads()} threads")
    print(torch.cuda.get_device_properties(0))
    print("The driver supports CUDA {}.{}.\n".format(*driver.version()), flush=True)
    tests = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-k", "cuda", "tests/gpu"]
    if subprocess.run(tests, cwd=Path(__file__).parents[1]).returncode:
        sys.exit("Tests failed, so no speed was measured.")
    compare_speeds(torch.device("cuda", 0))


if __name__ == "__main__":
    main()
