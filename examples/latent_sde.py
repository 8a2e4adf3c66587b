"""A small latent neural SDE (Li, Wong, Chen and Duvenaud, 2020), fitted to one noisy time series.

The posterior's drift learns the data. logqp=True gives its divergence from the prior.
"""

import torch
from common import panels, save
from torch import nn

import amil_torch as amil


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
optimiser = torch.optim.Adam(sde.parameters(), lr=0.02)
losses = []
for _ in range(300):
    ys, divergence = amil.sdeint_adjoint(sde, sde.start.expand(256, 1), ts, dt=0.01, logqp=True)
    misfit = (ys[:, :, 0] - data[:, None]).square().sum(0) / (2 * 0.1**2)
    loss = (misfit + divergence.sum(0)).mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    losses.append(loss.item())
print(
    f"negative evidence bound, up to a constant: {losses[0]:.1f} at first, {losses[-1]:.1f} at last"
)

figure, (left, right) = panels(1, 2)
left.semilogy(losses)
left.set(xlabel="optimiser step", ylabel="loss")
fine = torch.linspace(0, 2, 201)
with torch.no_grad():
    samples = amil.sdeint(sde, sde.start.expand(2000, 1), fine, dt=0.01)[:, :, 0]
right.fill_between(
    fine, *samples.quantile(torch.tensor([0.05, 0.95]), 1), alpha=0.3, label="90% of paths"
)
right.plot(fine, samples[:, :3], linewidth=0.7)
right.plot(ts, data, "ko", markersize=4, label="data")
right.set(xlabel="t", ylabel="state")
right.legend()
save(figure, "latent_sde.png")
