"""A diffusion sampler turns noise into a mixture of three Gaussians, in decreasing time.

The noising process is dx = -x dt + √2 dW. Its score is known here, where a model would learn it.
"""

import torch
from common import check, panels, save

import amil_torch as amil

WEIGHTS, CENTRES, WIDTH = torch.tensor([0.2, 0.5, 0.3]), torch.tensor([-2.0, 0.0, 2.0]), 0.2


def score(t, x):
    shrink = (-t).exp()
    variance = 1 + (WIDTH**2 - 1) * shrink**2
    gaps = shrink * CENTRES - x
    shares = (WEIGHTS.log() - gaps**2 / (2 * variance)).softmax(1)
    return (shares * gaps).sum(1, keepdim=True) / variance


sde = amil.SDE(lambda t, x: -x - 2 * score(t, x), lambda t, x: torch.full_like(x, 2**0.5))
noise = torch.randn(10_000, 1, generator=torch.Generator().manual_seed(0))
sol = amil.solve(sde, noise, torch.linspace(2, 0, 201) ** 2, dt=0.02, seed=0)
samples = sol.ys[-1, :, 0]

check("weight of the left mode", (samples < -1).double().mean(), WEIGHTS[0], within=0.015)
check("weight of the right mode", (samples > 1).double().mean(), WEIGHTS[2], within=0.015)
check("width of the middle mode", samples[samples.abs() < 1].std(), WIDTH, within=0.01)

figure, (left, right) = panels(1, 2)
sol.plot(paths=40, band=None, ax=left).set(ylabel="x", xlim=(0.6, 0))
grid = torch.linspace(-3, 3, 300)
density = torch.distributions.Normal(CENTRES, WIDTH).log_prob(grid[:, None]).exp() @ WEIGHTS
right.hist(samples, grid[::3], density=True, alpha=0.5, label="samples")
right.plot(grid, density, "k", label="target")
right.set(xlabel="x at t = 0", ylabel="density")
right.legend()
save(figure, "diffusion_sampler.png")
