"""Seconds for 32,768 paths to reach an error of 1e-3 at T, with each library's best method.

The strong error is the RMS error, and the weak error the largest error of a mean. Both come from
400 paths on one lattice, against `corrected` on its cells. A peer's Euler and Milstein are the
same formulas as ours, so ours stand in for them there. The other methods run themselves, on the
lattice. The step for 1e-3 is read off the errors at steps that halve, or extrapolated at the
method's order (marked *). A peer's time is that many steps at its measured cost per step.
Arguments name the problems to run; by default, all.
"""

import math
import sys

import diffrax
import torch
import torchsde
from cases import SUITE, OnLattice
from contenders import diffrax_on_lattice, ours, with_diffrax, with_torchsde
from timing import print_header, print_row, race

import amil_torch as amil

TARGET, PATHS, SAMPLES, CELLS, TIMED_STEPS = 1e-3, 2**15, 400, 2**14, 16
STEPS = [2.0**-k for k in range(2, 12)]
ERRORS = {
    "strong": lambda gap: gap.square().sum(1).mean().sqrt(),
    "weak": lambda gap: gap.mean(0).abs().max(),
}


def steps_for_target(end, truth, orders):
    """For each kind of error: the step, and whether it was extrapolated."""
    errors = {kind: [] for kind in ERRORS}
    for h in STEPS:
        gap = end(h) - truth
        for kind, error in ERRORS.items():
            errors[kind].append(error(gap).nan_to_num(math.inf).item())
        # An error may change its sign, so one small value shows nothing.
        if len(errors["weak"]) > 1 and all(max(x[-2:]) <= TARGET for x in errors.values()):
            break

    def step(errors, order):
        k = max((k for k, error in enumerate(errors) if error > TARGET), default=-1)
        if k == len(errors) - 1:
            return STEPS[k] * (TARGET / errors[k]) ** (1 / order), True
        slope = math.log2(errors[k] / errors[k + 1]) if k >= 0 else math.inf
        return STEPS[k + 1] * (TARGET / errors[k + 1]) ** (1 / slope), False

    return {kind: step(errors[kind], order) for kind, order in zip(ERRORS, orders, strict=True)}


def compare(case):
    sde, y0, many = case.sde(), case.states(SAMPLES), case.states(PATHS)
    dW = torch.randn(CELLS, SAMPLES, case.m, dtype=torch.float64) / CELLS**0.5
    lattice, additive = (
        amil.BrownianLattice.from_increments(dW, 0, 1),
        case.noise_type == "additive",
    )

    def end(solver):
        return amil.solve(sde, y0, [0, 1], solver, lattice, engine="fused", on_failure="mask").ys[
            -1
        ]

    truth, steps, runs = end(amil.FixedStep("corrected", 1 / CELLS)), {}, {}

    def enter(name, method, found):
        runner = with_torchsde if name.startswith("torchsde") else with_diffrax
        steps[name], runs[name] = found, runner(case, many, method, TIMED_STEPS)

    def stand_in(scheme, orders):
        return steps_for_target(lambda h: end(amil.FixedStep(scheme, h)), truth, orders)

    euler = stand_in("euler", (1 if additive else 0.5, 1))
    enter("torchsde euler", "euler", euler)
    enter("diffrax Euler", diffrax.Euler(), euler)
    if case.commutative:
        solver = diffrax.ShARK() if additive else diffrax.SlowRK()
        found = steps_for_target(diffrax_on_lattice(case, y0, solver, dW), truth, (1.5, 2))
        enter(f"diffrax {type(solver).__name__}", solver, found)
    if case.commutative and not additive:
        milstein = stand_in("milstein", (1, 1))
        enter("diffrax ItoMilstein", diffrax.ItoMilstein(), milstein)
    if case.noise_type == "diagonal":
        enter("torchsde milstein", "milstein", milstein)
    if case.noise_type != "general":
        bm = OnLattice(dW)
        found = steps_for_target(
            lambda h: torchsde.sdeint(sde, y0, [0, 1], bm, "srk", h)[-1], truth, (1.5, 2)
        )
        enter("torchsde srk", "srk", found)

    own = steps_for_target(lambda h: end(case.default(h)), truth, (1, 2))
    for kind, (h, _) in own.items():
        solve = ours(case, many, "fused", case.default(h))
        runs[kind] = lambda solve=solve: solve() and 1
    cost, cells = race(runs), []
    for kind in ERRORS:
        seconds = {name: cost[name] * PATHS / found[kind][0] for name, found in steps.items()}
        best = min(seconds, key=seconds.get)
        cells.append(f"{cost[kind]:.3g}{'*' * own[kind][1]}")
        cells += [
            f"{seconds[best]:.3g}{'*' * steps[best][kind][1]} {best}",
            seconds[best] / cost[kind],
        ]
    return cells


print_header(
    "seconds to 1e-3", *(f"{kind}: {x}" for kind in ERRORS for x in ("ours", "best peer", "ratio"))
)
for name in sys.argv[1:] or SUITE:
    torch.manual_seed(0)
    print_row(name, *compare(SUITE[name]))
