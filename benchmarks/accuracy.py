"""Seconds for 32,768 paths to reach an error of 1e-3 at T, with each library's best method.

The strong error is the RMS error, and the weak error the largest error of a mean. Both come from
400 paths on one lattice, against `sri` on its cells, or `corrected` where that does not apply.
A peer's Euler and Milstein are the same formulas as ours, so ours stand in for them there. The
other methods run themselves, on the lattice. The step for 1e-3 is read off the errors at steps
that halve, or extrapolated at the method's order (marked *). A peer's time is that many steps at
its measured cost per step, and ours is that of a whole prepared solve.
Arguments name the problems to run; by default, all.
"""

import math
import sys
from functools import partial

import diffrax
import torch
import torchsde
from cases import SUITE, OnLattice
from contenders import diffrax_on_lattice, with_diffrax, with_torchsde
from timing import print_header, print_row, race

import amil_torch as amil

TARGET, PATHS, SAMPLES, CELLS, TIMED_STEPS = 1e-3, 2**15, 400, 2**14, 16
HOPELESS = 16  # A method of ours that needs so many times the default's steps is not timed.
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


def own_methods(case):
    """For each name: a function from the step to the solver, and its strong and weak orders."""
    methods = {
        "default": (case.default, (1, 2)),
        "euler": (
            partial(amil.FixedStep, "euler"),
            (1 if case.noise_type == "additive" else 0.5, 1),
        ),
    }
    if case.noise_type != "general":
        methods["sri"] = partial(amil.FixedStep, "sri"), (1.5, 2)
        methods["adaptive sri"] = lambda h: case.default(h, scheme="sri"), (1.5, 2)
    if not case.commutative:
        methods["default, no areas"] = partial(case.default, levy_area="zero"), (0.5, 1)
    return methods


def whole_solve(sde, y0, solver):
    solve = amil.prepare(sde, y0, [0, 1], solver, engine="fused", on_failure="mask")
    return lambda: solve() and 1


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

    finest = "corrected" if case.noise_type == "general" else "sri"
    truth, steps, runs = end(amil.FixedStep(finest, 1 / CELLS)), {}, {}

    def enter(name, method, found):
        runner = with_torchsde if name.startswith("torchsde") else with_diffrax
        steps[name], runs[name] = found, runner(case, many, method, TIMED_STEPS)

    def own_steps(solver, orders):
        return steps_for_target(lambda h: end(solver(h)), truth, orders)

    methods = own_methods(case)
    own = {name: own_steps(*method) for name, method in methods.items()}
    enter("torchsde euler", "euler", own["euler"])
    enter("diffrax Euler", diffrax.Euler(), own["euler"])
    if case.commutative:
        solver = diffrax.ShARK() if additive else diffrax.SlowRK()
        found = steps_for_target(diffrax_on_lattice(case, y0, solver, dW), truth, (1.5, 2))
        enter(f"diffrax {type(solver).__name__}", solver, found)
    if case.commutative and not additive:
        milstein = own_steps(partial(amil.FixedStep, "milstein"), (1, 1))
        enter("diffrax ItoMilstein", diffrax.ItoMilstein(), milstein)
    if case.noise_type == "diagonal":
        enter("torchsde milstein", "milstein", milstein)
    if case.noise_type != "general":
        bm = OnLattice(dW)
        found = steps_for_target(
            lambda h: torchsde.sdeint(sde, y0, [0, 1], bm, "srk", h)[-1], truth, (1.5, 2)
        )
        enter("torchsde srk", "srk", found)

    for name, found in own.items():
        for kind, (h, _) in found.items():
            if name == "default" or h > own["default"][kind][0] / HOPELESS:
                runs[name, kind] = whole_solve(sde, many, methods[name][0](h))
    cost = race(runs)
    for kind in ERRORS:
        theirs = {name: cost[name] * PATHS / found[kind][0] for name, found in steps.items()}
        ours = {name: cost[name, kind] for name in own if (name, kind) in cost}
        best = []
        for seconds, found in (ours, own), (theirs, steps):
            name = min(seconds, key=seconds.get)
            best.append(f"{seconds[name]:.3g}{'*' * found[name][kind][1]} {name}")
        peer = min(theirs.values())
        yield kind, *best, peer / min(ours.values()), peer / ours["default"]


print_header("seconds to 1e-3", "error", "our best", "best peer", "ratio", "ratio of our default")
for name in sys.argv[1:] or SUITE:
    torch.manual_seed(0)
    for row in compare(SUITE[name]):
        print_row(name, *row)
