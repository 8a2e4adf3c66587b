"""A small latent neural SDE (Li, Wong, Chen and Duvenaud, 2020), fitted to one noisy time series.

The posterior's drift learns the data. logqp=True gives its divergence from the prior.
"""

import torch
from common import check, panels, save
from torch import nn

import amil_torch as amil

# With additive noise Euler's step has order 1. Short solves that repeat are worth compiling.
TRAINING = {"method": "euler", "dt": 0.02, "options": {"engine": "fused"}}


class LatentSDE(amil.SDEIto):
    def __init__(self):
        super().__init__(noise_type="diagonal")
        self.net = nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 1))
        self.start = nn.Parameter(torch.zeros(1))

    def h(self, t, y):
        """The prior's drift: a double well."""
        return y - y**3

    def f(self, t, y):
        clock = torch.stack([(3 * t).sin(), (3 * t).cos()]).expand(len(y), 2)
        return self.h(t, y) + 3 * self.net(torch.cat([clock, y], 1))

    def g(self, t, y):
        return torch.full_like(y, 0.5)


torch.manual_seed(0)
ts = torch.linspace(0, 2, 21)
data = 1.3 * (3 * ts).sin() + 0.1 * torch.randn(len(ts))
sde = LatentSDE()
optimiser = torch.optim.Adam(sde.parameters(), lr=0.05, betas=(0.8, 0.9))
losses = []
for _ in range(50):
    y0 = sde.start.expand(64, 1)
    ys, divergence = amil.sdeint(sde, y0, ts, **TRAINING, logqp=True)
    misfit = (ys[:, :, 0] - data[:, None]).square().sum(0) / (2 * 0.1**2)
    loss = (misfit + divergence.sum(0)).mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    losses.append(loss.item())

with torch.no_grad():
    sol = amil.solve(sde, sde.start.expand(1000, 1), torch.linspace(0, 2, 101), dt=0.02)
gaps = sol.ys[:, :, 0].mean(1) - 1.3 * (3 * sol.ts).sin()
check("RMS distance from the hidden signal", gaps.square().mean().sqrt(), 0, within=0.15)

figure, (left, right) = panels(1, 2)
left.semilogy(losses)
left.set(xlabel="optimiser step", ylabel="loss")
sol.plot(paths=3, ax=right).plot(ts, data, "ko", markersize=4, label="data")
right.legend()
save(figure, "latent_sde.png")
