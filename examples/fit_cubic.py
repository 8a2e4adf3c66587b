"""Recovers a, b and σ of dX = (aX - bX³) dt + σ(1 - X²) dW from data that starts at X(0) = 11.

The data's noise is unknown, so the fit matches the mean and the spread of the paths over time.
"""

import torch
from common import check, panels, save

import amil_torch as amil

TRUE = torch.tensor([1.0, 3.0, 0.2], dtype=torch.float64)
y0 = torch.full((2048, 1), 11.0, dtype=torch.float64)
ts = torch.linspace(0, 1, 11, dtype=torch.float64) ** 2


def summary(parameters, seed):
    a, b, sigma = parameters
    sde = amil.SDE(lambda t, y: a * y - b * y**3, lambda t, y: sigma * (1 - y**2))
    ys = amil.solve(sde, y0, ts, dt=2**-5, seed=seed, engine="fused").ys[1:, :, 0]
    return torch.stack([ys.mean(1), ys.std(1)]).log()


def misfit():
    history.append(logarithms.detach().exp())
    optimiser.zero_grad()
    # One seed for all calls makes the loss a deterministic function, as L-BFGS needs.
    loss = (summary(logarithms.exp(), seed=1) - data).square().mean()
    loss.backward()
    return loss


data, history = summary(TRUE, seed=0), []
logarithms = torch.tensor([0.3, 1.0, 0.1], dtype=torch.float64).log().requires_grad_()
optimiser = torch.optim.LBFGS([logarithms], max_eval=25, line_search_fn="strong_wolfe")
optimiser.step(misfit)

figure, axes = panels(1, 3, width=2.8)
for panel, name, values, true in zip(axes, "abσ", torch.stack(history).T, TRUE, strict=True):
    check(name, values[-1], true, within=0.05 * true)
    panel.plot(values, label="fit")
    panel.axhline(true, color="grey", linestyle="--", label="true")
    panel.set(xlabel="evaluation", ylabel=name)
axes[0].legend()
save(figure, "fit_cubic.png")
