"""A call under Heston's model: its delta and vega at nine spot prices, from one backward pass."""

import math

import torch
from common import check, panels, save

import amil_torch as amil

KAPPA, THETA, XI, RHO, PATHS = 2.0, 0.04, 0.4, -0.7, 10_000


def f(t, y):
    return torch.stack([torch.zeros_like(y[:, 0]), KAPPA * (THETA - y[:, 1])], 1)


def g(t, y):
    price, variance = y.unbind(1)
    factor = y.new_tensor([[math.sqrt(1 - RHO**2), RHO], [0, 1]])  # Correlates the two noises.
    scale = torch.stack([price, torch.full_like(price, XI)], 1) * variance.sqrt()[:, None]
    return scale[:, :, None] * factor


def simulated(start):
    sde = amil.SDE(f, g, "general", bounds=amil.Bounds(lower=[-math.inf, 0]))
    ys = amil.solve(sde, start.repeat(PATHS, 1), [0, 1], dt=0.05, seed=0).ys
    return (ys[-1, :, 0] - 1).relu().view(PATHS, -1).mean(0)


def exact(start):
    """Lewis's integral of the characteristic function, for a strike and a maturity of 1."""
    price, variance = start.unbind(1)
    u = torch.linspace(0, 100, 2001, dtype=torch.float64)[:, None]
    b = KAPPA - RHO * XI * (0.5 + 1j * u)
    d = (b**2 + XI**2 * (u**2 + 0.25)).sqrt()
    ratio, decay = (b - d) / (b + d), (-d).exp()
    level = KAPPA * THETA * (b - d - 2 * ((1 - ratio * decay) / (1 - ratio)).log())
    slope = (b - d) * (1 - decay) / (1 - ratio * decay)
    wave = (1j * u * price.log() + (level + slope * variance) / XI**2).exp().real
    return price - price.sqrt() / math.pi * torch.trapezoid(wave / (u**2 + 0.25), u, dim=0)


def greeks(pricer):
    start = torch.stack([spots, torch.full_like(spots, THETA)], 1).requires_grad_()
    prices = pricer(start)
    prices.sum().backward()
    return prices.detach(), *start.grad.T


spots = torch.linspace(0.8, 1.2, 9, dtype=torch.float64)
figure, axes = panels(1, 3, width=2.8)
names = "price", "delta", "vega, by the initial variance"
for panel, name, found, known in zip(axes, names, greeks(simulated), greeks(exact), strict=True):
    check(f"{name} at the money", found[4], known[4], within=0.05 * known[4])
    panel.plot(spots, known, "k", label="formula")
    panel.plot(spots, found, "o", label="simulated")
    panel.set(xlabel="spot price", title=name)
axes[0].legend()
save(figure, "heston.png")
