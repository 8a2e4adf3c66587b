"""A gene is switched off, and its mRNA decays to exactly zero: a chemical Langevin equation."""

import torch
from common import check, panels, save

import amil_torch as amil

START = 10.0  # Molecules. Time is in lifetimes of one molecule.

sde = amil.SDE(lambda t, m: -m, lambda t, m: m.sqrt(), bounds=amil.Bounds(lower=0))
y0 = torch.full((10_000, 1), START, dtype=torch.float64)
sol = amil.solve(sde, y0, torch.linspace(0, 6, 121), dt=0.01, seed=0)

empty = (sol.ys[:, :, 0] == 0).double().mean(1)
feller = (-2 * START / sol.ts.expm1()).exp()
check("smallest count", sol.ys.min(), 0, within=0)
check("mean count at t = 2", sol.ys[40].mean(), START * (-sol.ts[40]).exp(), within=0.04)
check("share of empty cells at t = 3.5", empty[70], feller[70], within=0.03)

figure, (left, right) = panels(1, 2)
sol.plot(ax=left).set(ylabel="mRNA molecules")
right.plot(sol.ts, feller, "k", label="Feller's formula")
right.plot(sol.ts[::5], empty[::5], "o", label="simulated")
right.set(xlabel="t", ylabel="share of cells with none left")
right.legend()
save(figure, "gene_expression.png")
