"""`rtol` and `atol`."""

import itertools
import math

import pytest
import torch
import torchsde
from helpers import all_modes, assert_close, assert_mean, double, gbm, rms, states, with_drift

import amil_torch as amil


def falls_steadily(errors, by):
    return all(after < before / by for before, after in itertools.pairwise(errors))


def test_the_error_falls_over_four_decades_without_noise():
    sde, errors = amil.SDE(lambda t, y: t.cos() * y * y, lambda t, y: 0 * y), []
    for k in range(2, 7):
        sol = amil.solve(sde, states(1, 0.5), [0, 8], rtol=10**-k, atol=10**-k, engine="fused")
        errors.append(abs(float(sol.ys[-1]) - 1 / (2 - math.sin(8))))
    assert falls_steadily(errors, by=4) and errors[-1] < 1e-4


@pytest.mark.parametrize("mu", [0.0, -1.0])
def test_the_error_falls_over_four_decades_with_noise(mu):
    """The second coordinate is W itself. Without a drift, both corrections vanish."""
    rates = double([mu, 0])
    sde = amil.SDE(
        lambda t, y: y * rates,
        lambda t, y: (y * double([1, 0]) + double([0, 1]))[:, :, None],
        "scalar",
    )
    errors = []
    for k in range(3, 8):
        options = {"rtol": 10**-k, "atol": 10**-k, "seed": 0, "engine": "fused"}
        x, w = amil.solve(sde, states(64, 1, 0), [0, 1], **options).ys[-1].split(1, 1)
        errors.append(rms(x / (mu - 0.5 + w).exp() - 1))
    assert falls_steadily(errors, by=2.5) and errors[-1] < 1e-4


def test_the_noise_keeps_its_mean_and_variance():
    """The steps depend strongly on W, which the second coordinate adds up."""
    sde = amil.SDE(
        lambda t, y: -y.exp() * double([1, 0]) + double([1, 0]),
        lambda t, y: torch.ones_like(y)[:, :, None],
        "scalar",
    )
    sol = amil.solve(sde, states(50_000, 0, 0), [0, 1], rtol=0, atol=1e-2, seed=0, engine="fused")
    assert sol.n_steps.max() > 2 * sol.n_steps.min()
    for power, moment in enumerate([0, 1, 0, 3], 1):
        assert_mean(sol.ys[-1, :, 1] ** power, moment)


def test_van_der_pol_needs_fewer_steps_than_any_fixed_step():
    def f(t, y):
        return torch.stack([y[:, 1], 10 * (1 - y[:, 0] ** 2) * y[:, 1] - y[:, 0]], 1)

    def solved(**options):
        sde = amil.SDE(f, lambda t, y: 0 * y)
        return amil.solve(sde, states(1, 2, 0), [0, 25], engine="fused", **options)

    truth, sol = solved(solver=amil.FixedStep("corrected", 2e-5)).ys[-1], solved(rtol=1e-4)
    for share in (1, 1.5):
        fixed = solved(solver=amil.FixedStep("corrected", 25 / (share * int(sol.n_steps))))
        assert rms(sol.ys[-1] - truth) < rms(fixed.ys[-1] - truth)


def test_both_engines_give_each_path_the_same_mesh():
    sde, y0 = with_drift(lambda t, y: y - y**3), double([[0.1], [1], [30]])
    eager, fused = (
        amil.solve(sde, y0, [0, 0.2, 0.5], rtol=1e-2, atol=1e-2, seed=0, engine=engine)
        for engine in ("eager", "fused")
    )
    assert eager.n_steps.tolist() == fused.n_steps.tolist() and len(eager.n_steps.unique()) > 1
    assert_close(eager.ys, fused.ys, 1e-8)


@all_modes
def test_gradients(mode):
    rate = double(2.0).requires_grad_()
    sde = amil.SDE(lambda t, y: -rate * y * y, lambda t, y: 0 * y)
    amil.solve(sde, states(1, 1), [0, 1], rtol=2e-3, **mode).ys[-1].sum().backward()
    assert float(rate.grad) == pytest.approx(-1 / 9, rel=5e-3)


def test_sdeint_takes_them_with_adaptive():
    y0, tolerances = states(3, 1), {"rtol": 1e-2, "atol": 1e-3}
    ys = amil.sdeint(gbm(), y0, [0, 1], adaptive=True, options={"seed": 0}, **tolerances)
    assert torch.equal(ys, amil.solve(gbm(), y0, [0, 1], seed=0, **tolerances).ys)


def test_a_torchsde_brownian_object_keeps_torchsdes_control():
    def solved(sdeint):
        bm = torchsde.BrownianInterval(
            0, 0.1, (2, 1), torch.float64, entropy=0, levy_area_approximation="space-time"
        )
        return sdeint(gbm(), states(2, 1), [0, 0.1], bm, adaptive=True, dt=0.05)

    assert torch.equal(solved(amil.sdeint), solved(torchsde.sdeint))


def test_without_adaptive_a_warning_says_how_to_turn_them_on():
    with pytest.warns(amil.AmilWarning, match="rtol.*adaptive=True"):
        amil.sdeint(gbm(), states(1, 1), [0, 0.1], dt=0.05, rtol=1e-3)


def test_a_tolerance_that_the_smallest_step_cannot_meet_warns():
    with pytest.warns(amil.AmilWarning, match="could not be met on 2 of 2 paths"):
        amil.sdeint(gbm(), states(2, 1), [0, 0.1], adaptive=True, rtol=1e-9, atol=0, dt_min=0.01)


def test_a_tolerance_below_the_precision_warns():
    sde = amil.SDE(lambda t, y: 1 + 0 * y, lambda t, y: 0 * y)
    with pytest.warns(amil.AmilWarning, match="float64"):
        amil.solve(sde, torch.ones(1, 1), [0, 1], rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": -1}, "must not be negative"),
        ({"rtol": 0, "atol": 0}, "both 0"),
        ({"rtol": math.nan}, "rtol"),
        ({"atol": 1, "solver": amil.FixedStep("euler", 0.1)}, "either solver or atol"),
    ],
)
def test_bad_tolerances(options, message):
    with pytest.raises(ValueError, match=message):
        amil.solve(gbm(), states(1, 1), [0, 1], **options)
