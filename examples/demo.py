"""Solves the paper's problems, and draws some paths with their step sizes."""

import torch
from common import panels, save

import amil_torch as amil

names = amil.problems.names()
figure, axes = panels(2, len(names), width=3.2)
print(f"{'problem':<22}{'steps':>7}{'backstop':>10}{'engine':>8}")
for name, (above, below) in zip(names, axes.T, strict=True):
    sde, y0, t_end, event = amil.problems.get(name)
    options = {"dt": t_end * 2**-7, "seed": 0, "event": event, "record_steps": True}
    ts = torch.linspace(0, t_end, 65)
    sol = amil.solve(sde, y0.expand(1000, -1), ts, **options)
    steps, share = sol.n_steps.double().mean(), sol.n_backstop.sum() / sol.n_steps.sum()
    print(f"{name:<22}{steps:7.0f}{share:10.1%}{sol.engine:>8}")

    sol.plot(ax=above).set(title=name)
    few = amil.solve(sde, y0.expand(5, -1), [0, t_end], engine="fused", **options)
    few.plot("steps", ax=below)
save(figure, "demo.png")
