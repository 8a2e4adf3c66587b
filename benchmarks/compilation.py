"""The seconds that a first solve spends on compiling: its time less that of the second.

No kernel comes from the disk. Then a small model's whole first call in a new process, without the
imports, beside torchsde's. Arguments name the models to run, or "first call"; by default, all.
"""

import os
import statistics
import sys
import tempfile
import warnings

import torch
from timing import in_new_process, print_header, print_row, timed
from torch import nn

import amil_torch as amil

os.environ["AMIL_TORCH_CACHE"] = "off"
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
            ys = amil.solve(sde, y0, [0, 0.01], solver, engine="fused", check=False).ys
        if backward:
            ys[-1].sum().backward()

    first, second = (timed(run)[0] for _ in range(2))
    return first - second


def forward_and_both(f, d, solver):
    """The second solve finds the forward kernel there, and adds only the backward one."""
    forward = seconds_to_compile(f, d, solver, backward=False)
    return forward, forward + seconds_to_compile(f, d, solver, backward=True)


FIRST_CALL = """
import torchsde

class Cubic(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.tensor(1.0))

    def f(self, t, y):
        return self.rate * y - y**3

    def g(self, t, y):
        return 0.3 * y

arguments = Cubic(), torch.ones(1000, 1), torch.linspace(0, 1, 11)
print(timed(lambda: {})[0])
"""


def first_calls():
    def seconds(call):
        return in_new_process(FIRST_CALL.format(call))

    theirs = [seconds(f"torchsde.sdeint(*arguments, method={x!r})") for x in ("srk", "euler")]
    with tempfile.TemporaryDirectory() as os.environ["AMIL_TORCH_CACHE"]:
        ours = [seconds("amil.sdeint(*arguments)") for _ in ("empty", "filled")]
    os.environ["AMIL_TORCH_CACHE"] = "off"
    return *theirs, *ours


names = sys.argv[1:] or [*MODELS, "first call"]
if models := [name for name in names if name != "first call"]:
    seconds_to_compile(lambda t, y: -y, 2, None, backward=True)  # Imports, and torch's first calls.
    print_header("model", "default solver", "with backward", "Euler", "with backward")
for name in models:
    solvers = None, amil.FixedStep("euler", 1e-3)
    print_row(name, *(x for solver in solvers for x in forward_and_both(*MODELS[name], solver)))
if "first call" in names:
    print_header("torchsde's default", "torchsde's Euler", "ours, empty cache", "ours, next run")
    print_row(*map(statistics.median, zip(*(first_calls() for _ in range(3)), strict=True)))
