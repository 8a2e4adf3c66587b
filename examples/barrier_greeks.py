"""A down-and-out call. No path's own gradient feels the barrier, but an estimate's does."""

import torch
from common import check, panels, save

import amil_torch as amil

RATE, STRIKE = 0.03, 100.0
GREEKS = "delta", "vega", "slope by the barrier"
volatility, barrier = (
    torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (0.25, 90.0)
)
sde = amil.SDE(lambda t, s: RATE * s, lambda t, s: volatility * s)


def payoff(ys):  # A path that was knocked out rests on the barrier, below the strike.
    return (ys[-1, :, 0] - STRIKE).relu() * torch.tensor(-RATE).exp()


def call(spot):
    d = ((spot / STRIKE).log() + RATE) / volatility + volatility / 2
    discounted = STRIKE * torch.tensor(-RATE).exp()
    return spot * torch.special.ndtr(d) - discounted * torch.special.ndtr(d - volatility)


def closed_form(spot):  # By reflection (Merton, 1973).
    spot = torch.tensor(spot, dtype=torch.float64, requires_grad=True)
    mirrored = (barrier / spot) ** (2 * RATE / volatility**2 - 1) * call(barrier**2 / spot)
    return torch.stack(torch.autograd.grad(call(spot) - mirrored, [spot, volatility, barrier]))


def estimated(spot):
    y0 = torch.tensor([spot], dtype=torch.float64)
    options = {"event": lambda t, s: s[:, 0] - barrier, "wrt": [y0, volatility, barrier]}
    found = amil.estimate(sde, y0, [0, 1], payoff, paths=2**15, dt=1 / 32, seed=0, **options)
    return (torch.cat([x.flatten() for x in xs]) for xs in (found.gradients, found.gradient_stderr))


spots, grid = [95.0, 105.0, 120.0], torch.linspace(90.5, 125, 40).tolist()
values, errors = map(torch.stack, zip(*map(estimated, spots), strict=True))
for spot, *row in zip(spots, values, map(closed_form, spots), errors, strict=True):
    for name, found, known, stderr in zip(GREEKS, *row, strict=True):
        check(f"{name} at {spot:g}", found, known, within=4 * stderr)

figure, axes = panels(1, 3, width=3.2)
curves = torch.stack([closed_form(x) for x in grid])
for k, ax in enumerate(axes):
    ax.plot(grid, curves[:, k], "k", label="closed form")
    ax.errorbar(spots, values[:, k], 2 * errors[:, k], fmt="o", label="estimate")
    ax.set(xlabel="spot price", ylabel=GREEKS[k])
axes[0].legend()
save(figure, "barrier_greeks.png")
