"""The benchmark problems. Each is written once, for an array module `xp`: torch or jax.numpy.

The state is on the last axis, so the functions serve one path and a batch alike.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
import torchsde

import amil_torch as amil


class Case(NamedTuple):
    f: Callable
    g: Callable
    noise_type: str
    y0: list[float]
    m: int = 1
    commutative: bool = True
    h: float = 2**-10
    controller: Callable = amil.RateBounded
    scheme: str = "corrected"

    def sde(self):
        return amil.SDE(
            lambda t, y: self.f(torch, y), lambda t, y: self.g(torch, y), self.noise_type
        )

    def states(self, batch, dtype=torch.float64):
        """With several starts in `y0`, the paths take turns."""
        starts = torch.tensor(self.y0, dtype=dtype)
        starts = starts[None] if starts.dim() == 1 else starts
        return starts[torch.arange(batch) % len(starts)]

    def solver(self, h=None):
        return amil.AdaptiveMilstein(self.controller(h or self.h), scheme=self.scheme)

    def default(self, h=None, scheme="corrected", **options):
        return amil.AdaptiveMilstein(amil.RateBounded(h or self.h), scheme=scheme, **options)


def matrix(xp, *rows):
    return xp.stack([xp.stack(row, -1) for row in rows], -2)


def cubic(xp, y):
    return y - 3 * y**3


def planar(xp, y):
    return xp.flip(y, (-1,)) - 3 * y**3


def noncommutative(xp, y):
    a, b = y[..., 0], y[..., 1]
    return 0.2 * matrix(xp, [1.5 * a**2, b], [b**2, 1.5 * a])


def lorenz(xp, y):
    a, b, c = y[..., 0], y[..., 1], y[..., 2]
    return xp.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c], -1)


def heston_drift(xp, y):
    return xp.stack([0.05 * y[..., 0], 2 * (0.09 - y[..., 1])], -1)


def heston_diffusion(xp, y):
    root, rho = xp.sqrt(xp.clip(y[..., 1], 1e-12)), -0.7
    return matrix(
        xp, [root * y[..., 0], 0 * root], [0.3 * rho * root, 0.3 * math.sqrt(1 - rho**2) * root]
    )


def chain(xp, y):
    return y - y**3 + 0.5 * (xp.roll(y, 1, -1) - 2 * y + xp.roll(y, -1, -1))


PAPERS_METHOD = {"controller": amil.PathBounded, "scheme": "milstein"}
HEADLINE = Case(cubic, lambda xp, y: 0.2 * (1 - y**2), "diagonal", [2.0], **PAPERS_METHOD)

SUITE = {
    "cubic_additive": Case(
        cubic, lambda xp, y: 0.2 * xp.ones_like(y)[..., None], "additive", [11.0]
    ),
    "cubic_multiplicative": Case(cubic, HEADLINE.g, "diagonal", [11.0]),
    "planar_diagonal": Case(planar, lambda xp, y: 0.2 * y**2, "diagonal", [7.0, 9.0], 2),
    "planar_commutative": Case(
        planar,
        lambda xp, y: xp.stack([0.2 * xp.flip(y, (-1,)) ** 2] * 2, -1),
        "general",
        [7.0, 9.0],
        2,
    ),
    "planar_noncommutative": Case(planar, noncommutative, "general", [3.0, 4.0], 2, False, 2**-8),
    "lorenz": Case(lorenz, lambda xp, y: 0.1 * y, "diagonal", [1.0, 1.0, 1.0], 3),
    "heston": Case(heston_drift, heston_diffusion, "general", [1.0, 0.09], 2, False, 2**-8),
    "chain16": Case(
        chain, lambda xp, y: 0.2 * y, "diagonal", [math.cos(i) for i in range(16)], 16, h=2**-8
    ),
    # One path in sixteen starts high, and under the paper's rule takes 30 times the others' steps.
    "uneven": Case(
        lambda xp, y: -0.1 * y,
        lambda xp, y: 0.1 * y,
        "diagonal",
        [[32.0], *[[0.5]] * 15],
        h=2**-9,
        controller=lambda h: amil.PathBounded(h, rho=64),
        scheme="milstein",
    ),
}


def cubic_with(rate, sigma):
    return HEADLINE._replace(f=lambda xp, y: y - rate * y**3, g=lambda xp, y: sigma * (1 - y**2))


class Neural(torch.nn.Module):
    """Its noise is elementwise, or with `channels` a matrix that a second net makes."""

    def __init__(self, d=32, hidden=128, sde_type="ito", channels=None):
        super().__init__()
        nn = torch.nn
        self.noise_type, self.sde_type = "general" if channels else "diagonal", sde_type
        self.net = nn.Sequential(nn.Linear(d, hidden), nn.Tanh(), nn.Linear(hidden, d))
        self.scale = nn.Parameter(torch.full((d,), 0.3))
        self.mixing = channels and nn.Sequential(nn.Linear(d, d * channels), nn.Tanh())

    def f(self, t, y):
        return self.net(y + t)

    def g(self, t, y):
        if self.mixing:
            return self.scale[:, None] * self.mixing(y).view(*y.shape, -1)
        return self.scale * y.sigmoid()


class OnLattice(torchsde.BaseBrownian):
    """Gives torchsde a lattice's increments, and the integrals of W over time that srk needs."""

    dtype, device, levy_area_approximation, shape = torch.float64, "cpu", "space-time", None

    def __init__(self, dW):
        self.W, self.shape = torch.cat([0 * dW[:1], dW.cumsum(0)]), dW.shape[1:]

    def __call__(self, ta, tb, return_U=False):
        cells = len(self.W) - 1
        piece = self.W[round(float(ta) * cells) : round(float(tb) * cells) + 1]
        dW = piece[-1] - piece[0]
        return (dW, torch.trapezoid(piece - piece[0], dx=1 / cells, dim=0)) if return_U else dW

    def __repr__(self):
        return "OnLattice"
