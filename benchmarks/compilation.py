"""The seconds that a first solve spends on compiling: its time less that of the second.

Arguments name the models to run; by default, all.
"""

import sys
import warnings

import torch
from timing import print_header, print_row, timed
from torch import nn

import amil_torch as amil

warnings.filterwarnings("ignore", category=amil.AmilWarning)
torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
RATE, SIGMA = nn.Parameter(torch.tensor(1.0)), nn.Parameter(torch.tensor(0.2))
KNOTS, HEIGHTS = torch.linspace(-4, 4, 33), nn.Parameter(torch.randn(33))
NET = nn.Sequential(nn.Linear(8, 64), nn.Tanh(), nn.Linear(64, 62), nn.Tanh(), nn.Linear(62, 8))


def ring(t, y):
    return RATE * (y.roll(1, 1) + y.roll(-1, 1) - y) - y**3


def interpolated(t, y):
    i = torch.searchsorted(KNOTS, y).clamp(1, len(KNOTS) - 1)
    share = (y - KNOTS[i - 1]) / (KNOTS[i] - KNOTS[i - 1])
    return torch.lerp(HEIGHTS[i - 1], HEIGHTS[i], share) - y


MODELS = {  # The drift and the states.
    "cubic": (lambda t, y: RATE * y - y**3, 1),
    "ring of 1,000": (ring, 1000),
    "net of 5,110 weights": (lambda t, y: NET(y), 8),
    "table in 100 states": (interpolated, 100),
    "table in 1,000 states": (interpolated, 1000),
}


def seconds_to_compile(f, d, solver, backward):
    sde, y0 = amil.SDE(f, lambda t, y: SIGMA * y.cos()), torch.randn(4, d)

    def run():
        with torch.set_grad_enabled(backward):
            ys = amil.solve(sde, y0, [0, 0.01], solver, engine="fused").ys
        if backward:
            ys[-1].sum().backward()

    first, second = (timed(run)[0] for _ in range(2))
    return first - second


def forward_and_both(f, d, solver):
    """The second solve finds the forward kernel there, and adds only the backward one."""
    forward = seconds_to_compile(f, d, solver, backward=False)
    return forward, forward + seconds_to_compile(f, d, solver, backward=True)


seconds_to_compile(lambda t, y: -y, 2, None, backward=True)  # Imports, and torch's own first calls.
print_header("model", "default solver", "with backward", "Euler", "with backward")
for name in sys.argv[1:] or MODELS:
    solvers = None, amil.FixedStep("euler", 1e-3)
    print_row(name, *(x for solver in solvers for x in forward_and_both(*MODELS[name], solver)))
