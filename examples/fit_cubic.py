"""Recovers a, b and σ of dX = (aX - bX³) dt + σ(1 - X²) dW from data that starts at X(0) = 11.

The data's noise is unknown, so the fit matches the mean and the spread of the paths over time.
"""

import torch
from common import panels, save

import amil_torch as amil

TRUE = torch.tensor([1.0, 3.0, 0.2], dtype=torch.float64)
y0 = torch.full((4096, 1), 11.0, dtype=torch.float64)
ts = torch.linspace(0, 1, 21, dtype=torch.float64) ** 2


def summary(parameters, seed):
    a, b, sigma = parameters
    sde = amil.SDE(lambda t, y: a * y - b * y**3, lambda t, y: sigma * (1 - y**2))
    ys = amil.sdeint(sde, y0, ts, dt=2**-9, options={"seed": seed})[1:, :, 0]
    return torch.stack([ys.mean(1), ys.std(1)]).log()


data = summary(TRUE, seed=0)
logarithms = torch.tensor([0.3, 1.0, 0.1], dtype=torch.float64).log().requires_grad_()
optimiser = torch.optim.Adam([logarithms], lr=0.1, betas=(0.8, 0.9))
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 150)
history = []
for step in range(1, 151):
    history.append(logarithms.detach().exp())
    optimiser.zero_grad()
    (summary(logarithms.exp(), seed=step) - data).square().mean().backward()
    optimiser.step()
    schedule.step()

figure, axes = panels(1, 3, width=3.5)
for panel, name, values, true in zip(axes, "abσ", torch.stack(history).T, TRUE, strict=True):
    print(f"{name}: fitted {values[-1]:.3f}, true {true:.3f}")
    panel.plot(values, label="fit")
    panel.axhline(true, color="grey", linestyle="--", label="true")
    panel.set(xlabel="optimiser step", ylabel=name)
    panel.legend()
save(figure, "fit_cubic.png")
