"""Seconds to solve 100,000 paths to an RMS error of 1e-3 at T, with each library's best method.

Errors come from 200 paths on one lattice, against ssbm on its cells. A peer's Euler and Milstein
are the same formulas as ours, so ours stand in for them there. torchsde's srk runs itself, on the
lattice. The step for 1e-3 is read off the errors at steps that halve, or extrapolated at the
method's order (marked *). The time is that many steps at the method's measured cost per step.
Arguments name the problems to run; by default, all.
"""

import math
import sys

import diffrax
import torch
import torchsde
from cases import SUITE, OnLattice
from contenders import ours, with_diffrax, with_torchsde
from timing import print_header, print_row, race

import amil_torch as amil

TARGET, PATHS, CELLS = 1e-3, 100_000, 2**16
STEPS = [2.0**-k for k in range(4, 14)]


def step_for_target(end, truth, order):
    """The step, and whether it was extrapolated."""
    previous = math.inf
    for h in STEPS:
        error = (end(h) - truth).square().sum(1).mean().sqrt().nan_to_num(math.inf).item()
        if error <= TARGET:
            slope = math.log2(previous / error)
            return h * (TARGET / error) ** (1 / slope), False
        previous = error
    return h * (TARGET / error) ** (1 / order), True


def compare(case):
    sde, y0, many = case.sde(), case.states(200), case.states(PATHS)
    if case.noise_type == "general":
        noise = amil.BrownianLattice(0, 1, (200, case.m), CELLS)
    else:
        dW = torch.randn(CELLS, 200, case.m, dtype=torch.float64) / CELLS**0.5
        noise, bm = amil.BrownianLattice.from_increments(dW, 0, 1), OnLattice(dW)

    def end(solver):
        return amil.solve(sde, y0, [0, 1], solver, noise, engine="fused", on_failure="mask").ys[-1]

    def fixed(scheme):
        return lambda h: end(amil.FixedStep(scheme, h))

    truth, additive = fixed("ssbm")(1 / CELLS), case.noise_type == "additive"
    euler, timed_steps = step_for_target(fixed("euler"), truth, 1 if additive else 0.5), 32
    steps = {"torchsde euler": euler, "diffrax Euler": euler}
    runs = {"torchsde euler": with_torchsde(case, many, "euler", timed_steps)}
    runs["diffrax Euler"] = with_diffrax(case, many, diffrax.Euler(), timed_steps)
    if case.commutative and not additive:
        steps["diffrax ItoMilstein"] = milstein = step_for_target(fixed("milstein"), truth, 1)
        runs["diffrax ItoMilstein"] = with_diffrax(
            case, many, diffrax.ItoMilstein(), timed_steps // 2
        )
    if case.noise_type == "diagonal":
        steps["torchsde milstein"] = milstein
        runs["torchsde milstein"] = with_torchsde(case, many, "milstein", timed_steps // 2)
    if case.noise_type != "general":
        steps["torchsde srk"] = step_for_target(
            lambda h: torchsde.sdeint(sde, y0, [0, 1], bm, "srk", h)[-1], truth, 1.5
        )
        runs["torchsde srk"] = with_torchsde(case, many, "srk", timed_steps // 4)

    h, guessed = step_for_target(lambda h: end(case.solver(h)), truth, 1)
    # A tenth of the paths keeps the run short. It counts the call's fixed cost ten times.
    mine = ours(case, many[: PATHS // 10], "fused", h)
    cost = race({"ours": lambda: mine() and 0.1, **runs})
    seconds = {name: cost[name] * PATHS / steps[name][0] for name in runs}
    cells = [f"{cost['ours']:.3g}{'*' * guessed}"]
    for library in ("torchsde", "diffrax"):
        best = min((name for name in seconds if name.startswith(library)), key=seconds.get)
        cells.append(f"{seconds[best]:,.1f}{'*' * steps[best][1]} {best.split()[1]}")
    return [*cells, min(seconds.values()) / cost["ours"]]


print_header("seconds to 1e-3", "amil_torch", "torchsde", "diffrax", "best peer / ours")
for name in sys.argv[1:] or SUITE:
    torch.manual_seed(0)
    print_row(name, *compare(SUITE[name]))
