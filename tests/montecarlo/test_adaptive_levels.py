"""Multilevel estimates with the default solver."""

import itertools
import math

import pytest
import torch
from helpers import double, paper

import amil_torch as amil


def estimated(sde, y0, statistic, rmse, **options):
    return amil.estimate(sde, y0, [0, 1], statistic, rmse=rmse, seed=0, progress=False, **options)


def first(ys):
    return ys[-1, :, 0]


def test_a_large_start():
    sde, y0 = paper("cubic_multiplicative", 1)
    result = estimated(sde, y0[0], first, 5e-4)
    assert float(result.mean) == pytest.approx(0.6175, abs=1.5e-3)
    assert all(b.variance < a.variance / 2 for a, b in itertools.pairwise(result.levels))


@pytest.mark.slow
def test_the_cost_does_not_grow_with_rho():
    sde, y0 = paper("cubic_multiplicative", 1)
    solvers = (
        amil.AdaptiveMilstein(amil.RateBounded(1 / 16, rho), scheme="corrected")
        for rho in (2**8, 2**30)
    )
    near, far = (estimated(sde, y0[0], first, 2e-3, solver=solver) for solver in solvers)
    assert far.cost <= 1.2 * near.cost
    assert float(far.mean) == pytest.approx(float(near.mean), abs=6e-3)


def test_noncommutative_noise():
    turn, shear = double([[0, 0.6], [-0.6, 0]]), double([[0.5, 0.4], [0, -0.5]])
    sde = amil.SDE(
        lambda t, y: -0.5 * y, lambda t, y: torch.stack([y @ turn.T, y @ shear.T], 2), "general"
    )
    moments = turn.kron(turn) + shear.kron(shear) - torch.eye(4)
    result = estimated(sde, double([1, 1]), lambda ys: first(ys) ** 2, 0.02, engine="eager")
    assert float(result.mean) == pytest.approx(float(moments.matrix_exp()[0].sum()), abs=0.06)
    assert result.levels[2].variance < result.levels[1].variance / 3


def test_a_breakpoint():
    sde = amil.SDE(lambda t, y: torch.where(t < 0.3, 2.0, -1.0) * y, lambda t, y: 0.2 * y)
    result = estimated(sde, double([1]), first, 4e-3, breakpoints=[0.3], engine="eager")
    assert float(result.mean) == pytest.approx(math.exp(-0.1), abs=0.012)
    assert len(result.levels) <= 4


def test_each_level_halves_the_steps_that_the_rate_sets():
    sde = amil.SDE(lambda t, y: -20 * y, lambda t, y: torch.full_like(y, 40**0.5))
    result = estimated(sde, double([0]), lambda ys: first(ys) ** 2, 0.03)
    assert result.levels[2].cost == pytest.approx(2 * result.levels[1].cost)
    assert float(result.mean) == pytest.approx(1, abs=0.09)
