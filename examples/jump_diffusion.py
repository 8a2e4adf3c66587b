"""Merton's jump diffusion: rare crashes give the log-return a heavy left tail."""

import torch
from common import check, panels, save
from torch.distributions import Categorical, MixtureSameFamily, Normal, Poisson

import amil_torch as amil

GROWTH, VOLATILITY, RATE, CRASH, SPREAD = 0.05, 0.15, 0.7, -0.4, 0.1

crashes = amil.Jumps(RATE, effect=lambda t, s, z: s * torch.expm1(CRASH + SPREAD * z))
sde = amil.SDE(lambda t, s: GROWTH * s, lambda t, s: VOLATILITY * s, jumps=crashes)
sol = amil.solve(sde, torch.ones(20_000, 1), torch.linspace(0, 1, 201), dt=0.005, seed=0)
returns = sol.ys[-1, :, 0].log()

# Given the number of crashes, the log-return is normal.
n = torch.arange(12.0)
given = Normal(GROWTH - VOLATILITY**2 / 2 + n * CRASH, (VOLATILITY**2 + n * SPREAD**2).sqrt())
law = MixtureSameFamily(Categorical(logits=Poisson(RATE).log_prob(n)), given)
check("crashes on a path", sol.n_jumps.double().mean(), RATE, within=0.025)
check("variance of the log-return", returns.var(), law.variance, within=0.008)
loss = torch.tensor(0.5).log()
check("chance to lose half", (returns < loss).double().mean(), law.cdf(loss), within=0.01)

figure, (left, right) = panels(1, 2)
sol.plot(ax=left).set(ylabel="price", ylim=(0, 1.4))
grid = torch.linspace(-2, 0.7, 200)
right.hist(returns, grid[::3], density=True, alpha=0.5, label="simulated")
right.plot(grid, law.log_prob(grid).exp(), "k", label="Merton's series")
right.set(xlabel="log-return at t = 1", ylabel="density")
right.legend()
save(figure, "jump_diffusion.png")
