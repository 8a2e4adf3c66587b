"""`accuracy` makes models right whose steps were too long, and `estimate` tells its bias."""

import math

import pytest
import torch
from helpers import assert_close, double, gbm, states, with_drift

import amil_torch as amil

pytestmark = pytest.mark.measured
FRICTION = with_drift(lambda t, v: -2.9 * v.sign(), 0.5)
VARIANCE = 0.5**4 / (2 * 2.9**2)


def turn(t, y):
    return torch.stack([-y[:, 1], y[:, 0]], 1)


def monod(t, y):
    growth = 0.7 * y[:, 0] / (0.004 + y[:, 0]) * y[:, 1]
    return torch.stack([-2 * growth, growth], 1)


def layer(z):
    return torch.tanh((10 - z) / 0.5)


WRONG_AT_FIRST = {  # The model, y0, the span, dt, a statistic of the last states, and its truth.
    "dry friction": (FRICTION, states(20_000, 0), 2, 0.01, torch.square, VARIANCE),
    "water column": (
        amil.SDE(
            lambda t, z: -1e-2 * (1 - layer(z) ** 2),
            lambda t, z: (2 * (1e-4 + 5e-3 * (1 + layer(z)))).sqrt(),
            bounds=amil.Bounds(0, 20, reflect=True),
        ),
        torch.linspace(0, 20, 4000, dtype=torch.float64)[:, None],
        *(86400, 60, lambda z: (z < 10).double(), 0.5),
    ),
    "Kubo's oscillator": (
        amil.SDE(turn, lambda t, y: turn(t, y)[:, :, None], "scalar", "stratonovich"),
        *(states(100, 1, 0), 100, 0.05, lambda y: y.square().sum(1), 1),
    ),
    "doses": (
        amil.SDE(lambda t, y: 400.0 * (t % 8 < 0.25) - 0.1 * y, lambda t, y: 0.05 * y),
        *(states(500, 0), 48, 0.1, torch.clone, 81.945),
    ),
    "batch culture": (
        amil.SDE(monod, lambda t, y: y * double([0, 0.001])),
        *(states(16, 10, 0.05), 10, 0.01, lambda y: y[:, 1], 5.05),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WRONG_AT_FIRST)
def test_a_wrong_solve_warns_and_accuracy_makes_it_right(name):
    sde, y0, span, dt, statistic, truth = WRONG_AT_FIRST[name]
    with pytest.warns(amil.AmilWarning, match="steps are too long"):
        amil.solve(sde, y0[::8], [0, span], dt=dt, seed=0)
    sol = amil.solve(sde, y0, [0, span], dt=dt, seed=0, accuracy=0.01)
    assert statistic(sol.ys[-1]).mean().item() == pytest.approx(truth, rel=0.05)
    assert sol.error <= 0.01


def test_the_solver_that_was_found_can_be_used_again():
    y0, options = states(20_000, 0), {"seed": 0, "engine": "fused"}
    sol = amil.solve(FRICTION, y0, [0, 0.5], accuracy=0.02, **options)
    assert sol.ys[-1].square().mean().item() == pytest.approx(VARIANCE, rel=0.06)
    assert torch.equal(amil.solve(FRICTION, y0, [0, 0.5], sol.solver, **options).ys, sol.ys)
    assert torch.equal(
        amil.sdeint(FRICTION, y0, [0, 0.5], options=options | {"accuracy": 0.02}), sol.ys
    )
    again = amil.prepare(FRICTION, y0, [0, 0.5], accuracy=0.02, **options)
    assert torch.equal(again().ys, sol.ys) and torch.equal(again().ys, sol.ys)


def test_steps_that_are_short_enough_stay():
    assert amil.solve(gbm(), states(2, 1), [0, 1], dt=0.05, accuracy=0.01).solver.h_max == 0.05


@pytest.mark.parametrize(
    ("steps", "times"),
    [
        ({"solver": amil.FixedStep("euler", 0.25)}, 2),
        ({"solver": amil.FixedStep("euler", 100)}, 5),
        ({"rtol": 0.3, "atol": 0.3}, 2),
    ],
)
def test_any_solver_is_refined(steps, times):
    sde, ts = with_drift(lambda t, y: 20 * (20 * t).cos() + 0 * y, 0), torch.linspace(0, 4, times)
    sol = amil.solve(sde, states(2, 0), ts, accuracy=0.1, **steps)
    assert_close(sol.ys[-1], math.sin(80), 0.03)


def test_the_refined_solver_trains_the_given_ones_parameters():
    class Scaled(amil.Scheme):
        def __init__(self):
            super().__init__()
            self.factor = torch.nn.Parameter(double(1.0))

        def forward(self, sde, t, y, inc):
            return y + self.factor * inc.h * sde.drift(t, y)

    solver, sde = amil.FixedStep(Scaled(), 0.5), with_drift(lambda t, y: y, 0)
    amil.solve(sde, states(1, 1), [0, 1], solver, accuracy=0.1).ys[-1].sum().backward()
    assert solver.scheme.factor.grad.item() == pytest.approx(math.e, rel=0.03)


def test_an_accuracy_out_of_reach_says_so_with_the_best_error():
    solver, sde = amil.FixedStep("euler", 0.5), with_drift(lambda t, y: y, 0)
    message = r"could not reach accuracy=1e-07 with steps 4096 times shorter. The least error was"
    with pytest.warns(amil.AmilWarning, match=message):
        sol = amil.solve(sde, states(1, 1), [0, 1], solver, accuracy=1e-7, engine="fused")
    assert 1e-7 < sol.error < 1e-3 and sol.solver.h_max == 0.5 / 4096


def test_a_search_shows_its_progress(capsys):
    amil.solve(FRICTION, states(2, 0), [0, 0.5], dt=0.01, accuracy=0.05, progress=True)
    assert "refinements" in capsys.readouterr().err


def last(ys):
    return ys[-1, :, 0]


def test_estimate_measures_the_bias_of_its_statistic():
    """Euler's mean is 1.03^10, and its bias e^0.3 less that."""
    arguments = gbm(), double([1]), [0, 1], last
    options = {"solver": amil.FixedStep("euler", 0.1), "seed": 0}
    few = amil.estimate(*arguments, paths=100, **options)
    assert "bias=" in repr(few)
    with pytest.warns(amil.AmilWarning, match="bias the mean by about 0.00[56]"):
        many = amil.estimate(*arguments, paths=2_000_000, **options)
    assert many.bias == pytest.approx(math.exp(0.3) - 1.03**10, rel=0.25)
    assert amil.estimate(*arguments, paths=2_000_000, check=False, **options).bias is None


def test_estimate_takes_an_accuracy():
    arguments = FRICTION, double([0]), [0, 0.5], lambda ys: last(ys).square()
    with pytest.warns(amil.AmilWarning, match="bias the mean"):
        amil.estimate(*arguments, paths=50_000, dt=0.01, seed=0)
    found = amil.estimate(*arguments, paths=20_000, dt=0.01, seed=0, accuracy=0.01)
    assert abs(found.mean - VARIANCE) < 4 * found.stderr + found.bias
    assert found.levels[0].h < 0.002
    with pytest.raises(ValueError, match="rmse chooses the steps"):
        amil.estimate(*arguments, rmse=0.1, accuracy=0.01)


def test_the_bias_of_a_complex_statistic_in_reverse_time():
    sde, y0 = with_drift(lambda t, z: 1j * z, 0), torch.ones(1, dtype=torch.complex128)
    with pytest.warns(amil.AmilWarning, match="bias the mean"):
        found = amil.estimate(sde, y0, [1, 0], last, paths=4, solver=amil.FixedStep("euler", 0.05))
    assert found.bias == pytest.approx(
        abs(found.mean.item() - complex(math.cos(1), -math.sin(1))), rel=0.03
    )
