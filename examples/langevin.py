"""A particle in a double well, with friction and thermal noise, settles into Boltzmann's law."""

import torch
from common import check, panels, save

import amil_torch as amil

FRICTION, TEMPERATURE = 0.5, 0.2


def f(t, y):
    x, v = y.unbind(1)
    return torch.stack([v, x - x**3 - FRICTION * v], 1)


def g(t, y):  # Only the velocity is kicked.
    return y.new_tensor([0, (2 * FRICTION * TEMPERATURE) ** 0.5]).expand_as(y)


y0 = torch.tensor([3.0, 0]).expand(10_000, 2)
sol = amil.solve(amil.SDE(f, g), y0, torch.linspace(0, 40, 401), dt=0.05, seed=0)
x, v = sol.ys[-1].T

grid = torch.linspace(-2, 2, 201)
boltzmann = ((grid**2 / 2 - grid**4 / 4) / TEMPERATURE).exp()
boltzmann /= torch.trapezoid(boltzmann, grid)
check("mean of v²", v.square().mean(), TEMPERATURE, within=0.01)
check("mean of x²", x.square().mean(), torch.trapezoid(grid**2 * boltzmann, grid), within=0.025)

figure, (left, right) = panels(1, 2)
sol.plot(paths=3, ax=left).set(ylabel="position", ylim=(-2.5, 3.5))
right.hist(x, 60, density=True, alpha=0.5, label="paths at t = 40")
right.plot(grid, boltzmann, "k", label="Boltzmann")
right.set(xlabel="position", ylabel="density", ylim=(0, 0.8))
right.legend()
save(figure, "langevin.png")
