"""Solves the paper's problems, and draws some paths with their step sizes."""

from common import panels, save

import amil_torch as amil

names = amil.problems.names()
figure, axes = panels(2, len(names), width=3.2)
print(f"{'problem':<22}{'steps':>7}{'backstop':>10}{'engine':>8}{'ms for 1,000 paths':>20}")
for name, (above, below) in zip(names, axes.T, strict=True):
    sde, y0, t_end, event = amil.problems.get(name)
    solver = amil.AdaptiveMilstein(amil.GrowthBounded(t_end * 2**-9))
    sol = amil.solve(sde, y0.expand(1000, -1), [0, t_end], solver, seed=0, event=event)
    steps, share = sol.n_steps.double().mean(), sol.n_backstop.sum() / sol.n_steps.sum()
    print(f"{name:<22}{steps:7.0f}{share:10.1%}{sol.engine:>8}{1000 * sol.seconds:20.1f}")

    few = amil.solve(sde, y0.expand(5, -1), [0, t_end], solver, seed=0, record_steps=True).steps
    above.plot(few.t, few.y[:, :, 0], linewidth=0.8)
    above.set(title=name, xlabel="t", ylabel="first coordinate")
    uncut = few.t + few.h < t_end * (1 - 1e-9)
    below.plot(few.t, (few.h / solver.h_max).where(uncut, float("nan")), linewidth=0.8)
    below.set(xlabel="t", ylabel="h / h_max", ylim=(0, 1.1))
save(figure, "demo.png")
