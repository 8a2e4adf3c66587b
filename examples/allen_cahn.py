"""The stochastic Allen–Cahn equation on a ring of 128 cells: two phases separate and coarsen."""

import torch
from common import check, panels, save

import amil_torch as amil

COUPLING, NOISE = 2.0, 0.4


def f(t, u):
    return COUPLING * (u.roll(1, 1) - 2 * u + u.roll(-1, 1)) + u - u**3


sde = amil.SDE(f, lambda t, u: torch.full_like(u, NOISE))
sol = amil.solve(sde, torch.zeros(16, 128), torch.linspace(0, 40, 201), dt=0.01, seed=0)

# By Itô's formula, d E[u²]/dt = 2 E[u f(u)] + σ², and the left side dies away.
late = sol.ys[100:].flatten(0, 1)
check("mean of -u f(u)", -(late * f(0, late)).mean(), NOISE**2 / 2, within=0.005)

figure, (left, right) = panels(1, 2)
field = sol.ys[:, 0].T.numpy()
image = left.pcolormesh(sol.ts.numpy(), range(128), field, cmap="RdBu_r", vmin=-1.5, vmax=1.5)
left.set(xlabel="t", ylabel="cell")
figure.colorbar(image, label="u")
sol.plot(coordinate=lambda u: u.square().mean(2), paths=3, ax=right).set(ylabel="mean of u²")
save(figure, "allen_cahn.png")
