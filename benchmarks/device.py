"""What a step of the eager engine asks of an accelerator, counted on the tests' simulated device.

A sync is a wait for the device: a value that goes to the host, or a shape that depends on values.
An upload is a copy from the host. Operations include the model's own, and views launch no kernel.
Each count is that of a long solve less a short one's, so the set-up is left out.
"""

import sys
from pathlib import Path

from cases import HEADLINE, SUITE
from timing import print_header, print_row

import amil_torch as amil

sys.path.append(str(Path(__file__).parents[1] / "tests" / "engines"))
from simulated_device import DEVICE, counting

H, PATHS = 2**-10, 64
SOLVERS = {
    "euler": amil.FixedStep("euler", H),
    "milstein": amil.FixedStep("milstein", H),
    "the paper's": amil.AdaptiveMilstein(amil.PathBounded(H)),
    "default": HEADLINE.default(H),
}
MODELS = {
    "cubic": HEADLINE._replace(y0=[0.5]),
    "chain of 16": SUITE["chain16"],
    "general noise": SUITE["planar_noncommutative"]._replace(y0=[0.3, 0.4]),
}


def counts(case, solver, steps):
    y0 = case.states(PATHS).to(DEVICE)
    with counting() as found:
        taken = amil.solve(case.sde(), y0, [0, steps * H], solver, seed=0, check=False).n_steps
    return found, int(taken.max())


def per_step(case, solver):
    lengths = (40, 168) if solver.adaptive else (8, 520)
    (few, first), (many, last) = (counts(case, solver, steps) for steps in lengths)
    return {kind: (many[kind] - few[kind]) / (last - first) for kind in many}


if __name__ == "__main__":
    KINDS = ("syncs", "uploads", "operations", "views")
    print_header("model", "solver", *KINDS)
    for model, case in MODELS.items():
        for name, solver in SOLVERS.items():
            found = per_step(case, solver)
            print_row(model, name, *(found.get(kind, 0) for kind in KINDS))
