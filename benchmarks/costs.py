"""Fits the seconds in amil_torch/engines/saving.py, by which engine="auto" chooses. Use one thread.

Each model is solved over two spans in both engines, and the difference gives the time of a step.
The fit is by non-negative least squares on relative errors.
"""

import itertools

import numpy as np
import torch
from scipy.optimize import nnls
from timing import print_header, print_row, timed
from torch import nn

import amil_torch as amil
from amil_torch.api.integrate import with_problem
from amil_torch.api.options import Options
from amil_torch.api.set_up import set_up
from amil_torch.engines import saving

STEP, FEW_STEPS = 1e-3, 8
MODELS = [  # Widths, the activation, and the solver's scheme or None for the default.
    ((2, 2), nn.Identity, "euler"),
    ((2, 2), nn.Tanh, None),
    ((8, 32, 8), nn.Tanh, "euler"),
    ((3, 64, 3), nn.Tanh, None),
    ((4, 96, 96, 4), nn.Softplus, "euler"),
    ((32, 32, 32, 32, 32), nn.ReLU, "euler"),
    ((48, 48), nn.Tanh, "milstein"),
    ((16, 256, 16), nn.ReLU, "euler"),
    ((24, 128, 128, 24), nn.Identity, "euler"),
    ((64, 64), nn.Identity, "euler"),
]
BATCHES = 16, 128, 1024


def model_of(widths, activation):
    layers = [x for a, b in itertools.pairwise(widths) for x in (nn.Linear(a, b), activation())]
    net = nn.Sequential(*layers)
    return amil.SDE(lambda t, y: net(y) - y, lambda t, y: 0.1 * y)


def terms_of(sde, y0, solver, fused):
    ready = with_problem(set_up, sde, y0, [0, 1], solver, Options())
    return saving.terms(ready.dynamics, len(y0), fused)


def seconds_of_a_step(sde, y0, solver, engine):
    def run(steps):
        ys = amil.solve(sde, y0, [0, steps * STEP], solver, engine=engine, check=False).ys
        if ys.requires_grad:
            ys.sum().backward()

    def best(steps):
        return min(timed(lambda: run(steps))[0] for _ in range(2))

    run(FEW_STEPS)
    few, many = best(FEW_STEPS), 4 * FEW_STEPS
    while (seconds := best(many)) < 3 * few:
        many *= 4
    return (seconds - few) / (many - FEW_STEPS)


def measurements():
    for (widths, activation, scheme), batch in itertools.product(MODELS, BATCHES):
        torch.manual_seed(0)
        sde, y0 = model_of(widths, activation), torch.randn(batch, widths[0])
        default = amil.AdaptiveMilstein(amil.RateBounded(STEP), scheme="corrected")
        solver = amil.FixedStep(scheme, STEP) if scheme else default
        yield (
            f"{widths}, {scheme or 'default'}, {batch} paths",
            [terms_of(sde, y0, solver, fused) for fused in (False, True)],
            [seconds_of_a_step(sde, y0, solver, engine) for engine in ("eager", "fused")],
        )


def fitted(terms, seconds):
    rows = terms / seconds[:, None]
    scales = np.maximum(rows.max(0), 1)
    return nnls(rows / scales, np.ones(len(rows)))[0] / scales


if __name__ == "__main__":
    torch.set_num_threads(1)
    for backward in (False, True):
        with torch.set_grad_enabled(backward):
            names, terms, seconds = map(np.array, zip(*measurements(), strict=True))
        costs = np.array([fitted(terms[:, k], seconds[:, k]) for k in (0, 1)])
        print_header(f"seconds, {backward=}", *saving.Terms._fields)
        for engine, row in zip(("eager", "fused"), costs.tolist(), strict=True):
            print_row(engine, *row)
        print_header("eager over fused", "measured", "fitted")
        for name, true, guess in zip(names, seconds, (terms * costs).sum(2), strict=True):
            print_row(name, float(true[0] / true[1]), float(guess[0] / guess[1]))
