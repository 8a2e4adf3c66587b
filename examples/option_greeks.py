"""Sensitivities of a call's price under the 3/2 volatility model, from one backward pass.

    dS = r S dt + √V S dW₁,    dV = κ V (θ - V) dt + ε V^(3/2) (ρ dW₁ + √(1 - ρ²) dW₂)

The variance is superlinear, and the noise does not commute. Bounds keep the variance at or above
zero, so the model takes a plain square root.
"""

import math

import torch
from common import panels, save

import amil_torch as amil

RATE, PATHS = 0.02, 20_000
SETTINGS = {"S0": 1.0, "V0": 0.06, "κ": 22.0, "θ": 0.1, "ε": 4.0, "ρ": -0.7}
strikes = torch.linspace(0.8, 1.2, 5, dtype=torch.float64)


def prices(parameters):
    s0, v0, kappa, theta, epsilon, rho = parameters

    def f(t, y):
        s, v = y.unbind(1)
        return torch.stack([RATE * s, kappa * v * (theta - v)], 1)

    def g(t, y):
        s, v = y.unbind(1)
        root = v.sqrt()
        spread = epsilon * v * root
        entries = [root * s, torch.zeros_like(s), rho * spread, (1 - rho**2).sqrt() * spread]
        return torch.stack(entries, 1).view(-1, 2, 2)

    y0 = torch.stack([s0, v0]).expand(PATHS, 2)
    sde = amil.SDE(f, g, "general", bounds=amil.Bounds(lower=[-math.inf, 0]))
    ys = amil.sdeint(sde, y0, [0, 1], dt=2**-6, options={"seed": 0})
    return math.exp(-RATE) * (ys[-1, :, :1] - strikes).clamp(min=0).mean(0)


parameters = torch.tensor(list(SETTINGS.values()), dtype=torch.float64)
by_autograd = torch.autograd.functional.jacobian(prices, parameters)

figure, axes = panels(2, 3, width=3.6)
for panel, name, bump, slopes in zip(
    axes.flat, SETTINGS, 1e-3 * parameters.diag(), by_autograd.T, strict=True
):
    by_bumping = (prices(parameters + bump) - prices(parameters - bump)) / (2 * bump.sum())
    print(f"at the money, d price / d {name:<2}: {slopes[2]:9.5f}, by bumping {by_bumping[2]:9.5f}")
    panel.plot(strikes, slopes, label="autograd")
    panel.plot(strikes, by_bumping, "o", label="finite difference")
    panel.set(xlabel="strike", ylabel=f"d price / d {name}")
axes[0, 0].legend()
save(figure, "option_greeks.png")
