"""What the default solver buys and costs: its weak error, and the price of its step.

The weak error is that of the means of y and y² at T, relative to their standard deviations, and
the largest of them counts. Both libraries take the same dt on the same Brownian paths as a fine
reference. Each path comes with its mirror image, and with both reversed in time within each step,
so most of the sampling error cancels. The rest is "noise".
The step's cost is CPU time on one thread, beside that of GrowthBounded with Milstein's step.
Arguments name the problems to run; by default, all. --quick takes a tenth of the paths.
"""

import math
import sys
import time
import warnings

import torch
import torchsde
from cases import SUITE, OnLattice
from timing import print_header, print_row

import amil_torch as amil

PATHS = 100 if "--quick" in sys.argv else 1000
NAMES = [name for name in sys.argv[1:] if name != "--quick"] or list(SUITE)
CELLS, STEPS = 2**12, [2**-5, 2**-8]


def weak_error(y, truth):
    """With its standard error. It is infinite if a path diverged."""
    ours, exact = (torch.cat([x, x * x], 1) for x in (y, truth))
    differences = (ours - exact) / exact.std(0)
    if not differences.abs().max() < 1e6:
        return math.inf, 0.0
    differences = sum(differences.chunk(4)) / 4
    worst = differences[:, differences.mean(0).abs().argmax()]
    return float(worst.mean().abs()), float(worst.std()) / len(worst) ** 0.5


def compare_errors(name, dt):
    case = SUITE[name]
    sde, y0 = case.sde(), case.states(PATHS // 2 if case.m > 4 else PATHS)
    dW = torch.randn(CELLS, len(y0), case.m, dtype=torch.float64) / CELLS**0.5
    backwards = dW.unflatten(0, (round(1 / dt), -1)).flip(1).flatten(0, 1)
    y0, dW = y0.repeat(4, 1), torch.cat([dW, -dW, backwards, -backwards], 1)
    lattice, bm = amil.BrownianLattice.from_increments(dW, 0, 1), OnLattice(dW)

    def end(**options):
        return amil.solve(sde, y0, [0, 1], noise=lattice, engine="fused", **options).ys[-1]

    truth = end(solver=amil.FixedStep("corrected", 1 / CELLS))
    ours, noise = weak_error(end(dt=dt), truth)
    theirs, _ = weak_error(torchsde.sdeint(sde, y0, [0, 1], bm, dt=dt)[-1], truth)
    unclear = ours < 3 * noise and ours > 2 * theirs
    print_row(
        name, f"1/{1 / dt:g}", ours, noise, theirs, "in the noise" if unclear else ours / theirs
    )


def step_costs(name):
    case = SUITE[name]
    sde, y0 = case.sde(), case.states(32 * PATHS)

    def spent(solver, y0):
        start = time.process_time()
        steps = int(amil.solve(sde, y0, [0, 1], solver, engine="fused", check=False).n_steps.sum())
        return time.process_time() - start, steps

    def nanoseconds(solver):
        """Without the fixed cost of a call."""
        few, many = (min(spent(solver, y) for _ in range(5)) for y in (y0[:16], y0))
        return 1e9 * (many[0] - few[0]) / (many[1] - few[1])

    ours = nanoseconds(case.default())
    plain = nanoseconds(amil.AdaptiveMilstein(amil.GrowthBounded(case.h)))
    print_row(name, ours, plain, ours / plain)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", category=amil.AmilWarning)
    torch.manual_seed(0)
    torch.set_num_threads(1)
    print_header("weak error", "dt", "amil_torch", "noise", "torchsde", "ratio")
    for name in NAMES:
        for dt in STEPS:
            compare_errors(name, dt)
    print_header("ns per path-step", "default", "GrowthBounded, milstein", "ratio")
    for name in NAMES:
        step_costs(name)
