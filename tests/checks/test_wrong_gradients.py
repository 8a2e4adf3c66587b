"""A backward pass warns where the paths' gradients miss that of their mean, and only there."""

import math

import pytest
import torch
from helpers import all_modes, double, states, with_drift

import amil_torch as amil

TABLE = double([0, 1, 0.5, 2, 1.5, 1, 0, -1, -3])


def interpolated(x):
    at = (x.clamp(-3.9, 3.9) + 4).floor()
    return torch.lerp(TABLE[at.long()], TABLE[at.long() + 1], x.double().clamp(-3.9, 3.9) + 4 - at)


def backward(f, g=None, y0=(0.1,), span=2, paths=256, dtype=torch.float64, **options):
    force = torch.tensor(0.3, dtype=dtype, requires_grad=True)
    sde = amil.SDE(lambda t, y: force + f(y), lambda t, y: g(y) if g else torch.ones_like(y))
    options = {"dt": 0.1, "seed": 0, "engine": "eager"} | options
    amil.solve(sde, states(paths, *y0, dtype=dtype), [0, span], **options).ys[-1].mean().backward()
    return force.grad


@all_modes
def test_dry_friction(mode):
    with pytest.warns(amil.AmilWarning, match=r"gradient.*f jumps in the state.*estimate\(.*wrt="):
        backward(lambda v: -v.sign(), **mode)


@pytest.mark.parametrize(
    ("f", "g"),
    [
        (lambda y: torch.where(y > 1, -y - 0.2, -y), None),
        (lambda y: -y / y.abs(), None),
        (lambda y: -(4 * y).round() / 4, None),
        (lambda y: -5 * y**3 + 0.1 * (y < 0), None),
        (lambda y: -y, lambda y: 1 + 0.5 * (y > 0) + 0 * y),
        (lambda y: -y if y.min() > -99 else y, lambda y: 1.5 + y.sign()),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_any_jump_that_paths_cross(f, g, dtype):
    with pytest.warns(amil.AmilWarning, match=f"{'g' if g else 'f'} jumps in the state"):
        backward(f, g, dtype=dtype)


@pytest.mark.parametrize(
    "f",
    [
        lambda y: -y.relu() + (-y).clamp(min=0, max=1) - 0.1 * y.abs(),
        lambda y: torch.where(y > 0, -y, -2 * y),
        lambda y: -y * (y > 0) - y.sign() * y**2,
        lambda y: -y.sign() * y.abs().sqrt(),
        lambda y: -y / (y.abs() + 0.1),
        lambda y: interpolated(y).to(y.dtype),
        lambda y: -y - 5 * (y > 50),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_kink_or_a_jump_out_of_reach_is_no_reason(f, dtype):
    assert backward(f, dtype=dtype) > 0


def test_nothing_is_said_without_a_backward_pass():
    force = double(0.3).requires_grad_()
    sde = with_drift(lambda t, v: force - v.sign(), 1)
    assert amil.solve(sde, states(256, 0), [0, 1], dt=0.1).ys.requires_grad


def test_paths_that_hop_over_barriers():
    with pytest.warns(amil.AmilWarning, match="gradient is dominated by a few paths.*separate"):
        backward(
            lambda x: 2 * math.pi * (2 * math.pi * x).sin(),
            span=20,
            paths=1000,
            dt=0.005,
            engine="fused",
        )


def test_chaos():
    def lorenz(u):
        x, y, z = u.unbind(1)
        return torch.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], 1)

    with pytest.warns(amil.AmilWarning, match="gradient.*separate exponentially"):
        backward(lorenz, y0=(1, 1, 20), span=25, paths=1000, dt=0.01, engine="fused")


def test_a_double_well_is_no_reason():
    assert backward(lambda y: y - y**3, span=10, paths=1000, dt=0.02, engine="fused") > 0
