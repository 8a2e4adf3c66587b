"""Models as people write them, beside torchsde at its best settings: Euler, 500 steps, float64.

Arguments name the models to run; by default, all.
"""

import math
import sys

import torch
import torchsde
from timing import interval, print_header, print_row, race

import amil_torch as amil

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
STEPS = 500
KNOTS, HEIGHTS = torch.linspace(-4, 4, 33), torch.randn(33)
DOSES, FREQUENCIES = torch.rand(48), torch.randn(40)
NET = torch.nn.Sequential(
    *(torch.nn.Linear(3, 48), torch.nn.Tanh(), torch.nn.Linear(48, 24), torch.nn.Tanh()),
    torch.nn.Linear(24, 3),
)


def interpolated(t, y):
    i = torch.bucketize(y, KNOTS).clamp(1, len(KNOTS) - 1)
    share = (y - KNOTS[i - 1]) / (KNOTS[i] - KNOTS[i - 1])
    return torch.lerp(HEIGHTS[i - 1], HEIGHTS[i], share) - y


def with_mass_matrix(t, y):
    coupling = 0.4 * (y[:, 0] - y[:, 1]).cos()
    mass = torch.stack([2 + 0 * coupling, coupling, coupling, 1 + 0 * coupling], 1).view(-1, 2, 2)
    return torch.linalg.solve(mass, -y.sin())


def all_pairs(t, y):
    return FREQUENCIES + (y[:, None] - y[:, :, None]).sin().mean(2)


MODELS = {  # The drift, the states, the paths and the output times.
    "table in y": (interpolated, 1, 10_000, 2),
    "table in t": (lambda t, y: DOSES[(47 * t).long()] - y, 1, 10_000, 2),
    "2 x 2 solve": (with_mass_matrix, 2, 5000, 2),
    "every step saved": (lambda t, y: y - y**3, 1, 10_000, STEPS + 1),
    "ring of 300": (lambda t, y: y.roll(1, 1) + y.roll(-1, 1) - y - y**3, 300, 200, 2),
    "40 in all pairs": (all_pairs, 40, 300, 2),
    "net 3, 48, 24, 3": (lambda t, y: NET(y), 3, 1000, 2),
    "math.cos(t)": (lambda t, y: math.cos(t) - y, 1, 64, 2),
}


@torch.no_grad()
def compare(f, d, paths, outputs):
    sde = amil.SDE(f, lambda t, y: torch.full_like(y, 0.3))
    y0, ts, h = torch.randn(paths, d), torch.linspace(0, 1, outputs), 1 / STEPS

    def ours():
        return len(amil.sdeint(sde, y0, ts, method="euler", dt=h))

    def theirs():
        return len(torchsde.sdeint(sde, y0, ts, interval(y0, d, h, STEPS, "euler"), "euler", h))

    cost = race({"ours": ours, "theirs": theirs})
    engine = amil.solve(sde, y0, ts, amil.FixedStep("euler", h)).engine
    return f"{paths:,}", engine, 1000 * outputs * cost["ours"], cost["theirs"] / cost["ours"]


print_header("model", "paths", "engine", "ms", "torchsde / ours")
for name in sys.argv[1:] or MODELS:
    print_row(name, *compare(*MODELS[name]))
