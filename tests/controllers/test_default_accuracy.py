"""The orders of the default solver, against closed forms."""

import functools
import itertools
import math

import numpy as np
import pytest
import torch
from helpers import assert_mean, double, gbm, order, rms, states

import amil_torch as amil

solve = functools.partial(amil.solve, engine="eager")  # Most of these are too short to compile.

TURN, SHEAR = double([[0, 0.6], [-0.6, 0]]), double([[0.5, 0.4], [0, -0.5]])


def columns(*rows):
    return torch.stack([torch.stack(row, -1) for row in rows], -2)


def pendulum(t, y):
    return torch.stack([y[:, 1] + t, -2 * y[:, 0].sin()], 1)


def crossed(t, y):
    a, b = y.unbind(1)
    return columns([a * b + t, b.cos()], [a * a, a * b - t])


NOISES = {
    "scalar": lambda t, y: (y.flip(1) ** 2 + t)[:, :, None],
    "diagonal": lambda t, y: y * y + t,
    "additive": lambda t, y: (1 + t) * double([[1, 0.5], [0, 1]]).expand(len(y), 2, 2),
    "general": crossed,
}


def generated(sde, function):
    """The generator ∂t + f·∇ + ½ g gᵀ : ∇², applied to a function of the point (t, y)."""

    def applied(x):
        f, g = sde.f(x[0], x[None, 1:])[0], sde.g(x[0], x[None, 1:])[0]
        g = g.diag() if g.dim() == 1 else g
        slope, bend = torch.func.jacrev(function), torch.func.jacrev(torch.func.jacrev(function))
        return slope(x)[0] + slope(x)[1:] @ f + 0.5 * (bend(x)[1:, 1:] * (g @ g.T)).sum()

    return applied


class Signs(amil.Scheme):
    def forward(self, sde, t, y, inc):
        return sde.random_signs().prod(1, keepdim=True).expand_as(y)


def mean_after_one_step(sde, y0, h, function):
    """By quadrature over ΔW, with areas of ±h/2, and with equal weights for ξ1 ξ2 = ±1."""
    m, repeats = 1 if sde.noise_type == "scalar" else 2, 24
    nodes = zip(*np.polynomial.hermite_e.hermegauss(5), strict=True)
    points = double(list(itertools.product(nodes, repeat=m)) * 2 * repeats)
    dW, weights = h**0.5 * points[:, :, 0], points[:, :, 1].prod(1)
    signs = double([1, -1]).repeat_interleave(len(dW) // 2)[:, None, None]
    areas = signs * h / 2 * double([[0, 1], [-1, 0]])[:m, :m]
    noise = amil.BrownianLattice.from_increments(dW[None], 0, h, areas[None])
    y, products = (
        solve(sde, y0.expand(len(dW), 2), [0, h], amil.FixedStep(scheme, h), noise, seed=0).ys[-1]
        for scheme in ("corrected", Signs())
    )
    groups = torch.cat([dW, signs[:, 0], products], 1)
    _, group, sizes = groups.unique(dim=0, return_inverse=True, return_counts=True)
    weights = weights / sizes[group]
    return function(y) @ weights / weights.sum()


@pytest.mark.parametrize("noise_type", NOISES)
def test_one_step_has_the_mean_of_the_true_solution_to_second_order(noise_type):
    def function(y):
        return (y[..., 0] + 0.5 * y[..., 1]) ** 3 + y[..., 1] ** 2

    sde, y0, h = amil.SDE(pendulum, NOISES[noise_type], noise_type), double([0.8, 0.6]), 2**-12
    first = generated(sde, lambda x: function(x[1:]))
    x = torch.cat([double([0]), y0])
    second = (mean_after_one_step(sde, y0, h, function) - function(y0) - h * first(x)) / h**2
    assert float(second) == pytest.approx(float(generated(sde, first)(x)) / 2, abs=0.1)


def test_weak_order_two_with_multiplicative_noise():
    """The steps of a geometric motion are independent factors, so quadrature gives E[X²]."""
    nodes, weights = map(double, np.polynomial.hermite_e.hermegauss(5))
    steps, errors = [2**-k for k in range(3, 7)], []
    for h in steps:
        noise = amil.BrownianLattice.from_increments(h**0.5 * nodes[None, :, None], 0, h)
        factors = solve(gbm(1, 1), states(5, 1), [0, h], noise=noise, dt=h).ys[-1, :, 0]
        errors.append(abs(float(factors**2 @ weights / weights.sum()) ** (1 / h) - math.exp(3)))
    assert order(steps, errors) == pytest.approx(2, abs=0.15)


def test_weak_order_two_with_noncommutative_noise():
    drift, identity = double([[1.5, 1], [-0.5, 1.5]]), torch.eye(2, dtype=torch.float64)
    sde = amil.SDE(
        lambda t, y: y @ drift.T, lambda t, y: torch.stack([y @ TURN.T, y @ SHEAR.T], 2), "general"
    )
    moments = identity.kron(drift) + drift.kron(identity) + TURN.kron(TURN) + SHEAR.kron(SHEAR)
    exact = float((moments.matrix_exp() @ double([1, 1, 1, 1]))[[0, 3]].sum())
    steps, errors = [1 / 2, 1 / 4, 1 / 8], []
    for h in steps:
        solver = amil.AdaptiveMilstein(amil.RateBounded(h, theta=4), scheme="corrected")
        solver.controller.tolerated_error = math.inf
        ys = solve(sde, states(50_000, 1, 1), [0, 1], solver, seed=0, engine="fused").ys
        errors.append(abs(float(ys[-1].square().sum(1).mean()) - exact))
    assert order(steps, errors) > 1.4


def iterated(t, y):
    """With no drift, X1 = exp(W1 - t/2), X2 = W1 and X3 = ∫ W1 dW2."""
    zero = torch.zeros_like(y[:, 0])
    return columns([y[:, 0], zero], [zero + 1, zero], [zero, y[:, 1]])


def test_strong_order_one_with_noncommutative_noise():
    def exact(t, w):
        first = w.dW[:, 0]
        return torch.stack([(first - t / 2).exp(), first, w.iterated_integrals()[:, 0, 1]], 1)

    sde, steps = amil.SDE(lambda t, y: 0 * y, iterated, "general"), [2**-k for k in (3, 4, 6)]
    lattice, y0 = amil.BrownianLattice(0, 1, (500, 2), 64, seed=0), states(500, 1, 0, 0)
    truth = exact(1, lattice.increment(0, 1))
    ends = (solve(sde, y0, [0, 1], noise=lattice, dt=h).ys[-1] for h in steps)
    assert order(steps, [rms(y - truth) for y in ends]) == pytest.approx(1, abs=0.15)


def test_strong_order_one_on_a_lattice_with_stratonovich_noise():
    sde = amil.SDE(lambda t, y: 0.5 * y.cos(), lambda t, y: y.cos(), sde_type="stratonovich")
    lattice, steps = amil.BrownianLattice(0, 1, (300, 1), 128, seed=0), [2**-k for k in (4, 5, 7)]
    exact = (0.5 + lattice.increment(0, 1).dW).sinh().atan()
    ends = (solve(sde, states(300, 0), [0, 1], noise=lattice, dt=h).ys[-1] for h in steps)
    assert order(steps, [rms(y - exact) for y in ends]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("sde_type", "expected"), [("ito", 3), ("stratonovich", 2)])
def test_the_order_without_noise(sde_type, expected):
    sde = amil.SDE(lambda t, y: t.cos() * y * y, lambda t, y: 0 * y, sde_type=sde_type)
    steps = [0.04, 0.02, 0.01]
    ends = (float(solve(sde, states(1, 0.5), [0, 1], dt=h).ys[-1]) for h in steps)
    errors = [abs(y - 1 / (2 - math.sin(1))) for y in ends]
    assert order(steps, errors) == pytest.approx(expected, abs=0.1)


def test_a_study_shortens_the_steps_that_the_rate_sets():
    """From this start the rate sets every step, so with a fixed θ the error would not fall."""
    sde = amil.SDE(lambda t, y: -(y**3), lambda t, y: 0 * y)
    steps = [2**-k for k in range(7, 10)]

    def exact(t, w):
        return torch.full_like(w.dW, (30**-2 + 2 * t) ** -0.5)

    study = amil.study(
        sde,
        [30.0],
        steps[0],
        ["default"],
        steps,
        paths=2,
        exact=exact,
        h_ref=2**-17,
        engine="eager",
    )
    assert order(steps, [row.error for row in study.rows]) == pytest.approx(3, abs=0.25)


def test_the_trapezoid_has_strong_order_one_and_exact_stationary_variances():
    lattice, steps = amil.BrownianLattice(0, 1, (300, 1), 64, seed=0), [2**-k for k in (3, 4, 6)]
    exact = (0.3 - 0.125 + 0.5 * lattice.increment(0, 1).dW).exp()
    solvers = (amil.FixedStep("trapezoid", h) for h in steps)
    ends = (solve(gbm(), states(300, 1), [0, 1], x, lattice).ys[-1] for x in solvers)
    assert order(steps, [rms(y - exact) for y in ends]) == pytest.approx(1, abs=0.15)

    stiff = amil.SDE(lambda t, y: -20 * y, lambda t, y: torch.full_like(y, 40**0.5))
    ys = solve(stiff, states(4000, 0), [0, 20], amil.FixedStep("trapezoid", 1), seed=0).ys
    assert_mean(ys[-1].square(), 1)
