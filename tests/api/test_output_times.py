"""How steps land on output times and breakpoints, and which times the model gets to see."""

import math

import pytest
import torch
from helpers import assert_close, assert_mean, both_engines, double, states, with_drift

import amil_torch as amil

DECAY = with_drift(lambda t, y: -y)
DTYPES = [torch.float32, torch.float64]


@both_engines
def test_a_step_stretches_to_land(engine):
    sol = amil.solve(DECAY, states(4, 1), torch.linspace(0, 1, 100), dt=0.01, engine=engine)
    assert sol.n_steps.tolist() == [99] * 4 and not sol.n_backstop.any()


@pytest.mark.parametrize("method", [None, "euler", "milstein"])
def test_sdeint_stretches_by_two_percent_and_no_more(method):
    def calls(gap):
        seen = []
        sde = with_drift(lambda t, y: seen.append(float(t.max())) or -y)
        amil.sdeint(sde, states(2, 1), gap * torch.arange(41), method=method, dt=0.01)
        return len(seen)

    on_grid = calls(0.01)
    assert calls(0.01019) == on_grid and calls(0.01025) > 1.4 * on_grid


def test_a_step_that_is_cut_short_stays_explicit():
    sol = amil.solve(DECAY, states(4, 1), [0, 1e-7, 0.0105, 0.0105001], dt=0.01)
    assert sol.n_steps.tolist() == [4] * 4 and not sol.n_backstop.any()


def test_a_solver_that_the_caller_built_does_not_stretch():
    sol = amil.solve(DECAY, states(1, 1), [0, 0.0101], amil.FixedStep("euler", 0.01))
    assert sol.n_steps.tolist() == [2]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("steps", [{"dt": 0.03}, {"rtol": 1e-2}, {"dt": 1}], ids=str)
@pytest.mark.parametrize(("start", "end"), [(0, 0.7), (-0.3, 0), (100, 100.1)])
def test_the_model_never_sees_the_last_time(dtype, steps, start, end):
    def poisoned(t, y):
        return torch.where(t < end, -y, math.nan)

    y0, sde = states(3, 1, dtype=dtype), amil.SDE(poisoned, lambda t, y: 0.1 * poisoned(t, y))
    sol = amil.solve(sde, y0, [start, end], seed=0, engine="eager", **steps)
    assert sol.ys.isfinite().all() and not sol.n_backstop.any()


def switched(before, at=0.3):
    return amil.SDE(lambda t, y: torch.where(before(t, at), 1.0, -2.0) + 0 * y, lambda t, y: 0 * y)


@pytest.mark.parametrize("before", [torch.lt, torch.le])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "options",
    [{"dt": 0.25}, {"rtol": 1e-3}, {"solver": amil.FixedStep("trapezoid", 0.25)}],
    ids=["dt", "rtol", "trapezoid"],
)
def test_each_step_sees_its_own_side_of_a_breakpoint(before, dtype, options):
    y0 = states(2, 0, dtype=dtype)
    sol = amil.solve(switched(before), y0, [0, 1], breakpoints=[0.3], **options)
    assert sol.ys.shape == (2, 2, 1)
    assert_close(sol.ys[-1], 0.3 - 2 * 0.7, 1e-5)


@both_engines
@pytest.mark.parametrize(
    ("before", "dtype"), [(torch.lt, torch.float32), (torch.le, torch.float64)]
)
def test_breakpoints_with_times_for_each_path(engine, before, dtype):
    ts = torch.tensor([[0, 0.3, 0.1, 0.5, 0], [0.3, 0.6, 0.2, 0.7, 0.1], [1, 0.9, 0.3, 1, 0.8]])
    y0, ts = states(5, 0, dtype=dtype), ts.to(dtype)
    sol = amil.solve(switched(before), y0, ts, dt=0.25, breakpoints=[0.3], engine=engine)
    integral = torch.minimum(ts, 0.9 - 2 * ts)
    assert_close(sol.ys[:, :, 0], integral - integral[0], 1e-5)


@pytest.mark.parametrize("before", [torch.lt, torch.le])
def test_float32_times_with_a_float64_state(before):
    ts = torch.linspace(0, 1, 11)
    sol = amil.solve(switched(before), states(1, 0), ts, dt=0.25, breakpoints=[0.3])
    assert_close(sol.ys[:, 0, 0], torch.minimum(ts, 0.9 - 2 * ts), 1e-6)


def test_the_rate_is_measured_again_after_a_breakpoint():
    def rate(t):
        return torch.where(t < 1, 1.0, 1000.0)

    sde = amil.SDE(lambda t, y: -rate(t) * y, lambda t, y: (2 * rate(t)).sqrt() + 0 * y)
    ys = amil.sdeint(
        sde,
        states(2000, 0),
        [0, 1.01],
        dt=0.05,
        options={"breakpoints": [1], "seed": 0, "engine": "eager"},
    )
    assert_mean(ys[-1].square(), 1, bias=0.02)


def test_a_gradient_crosses_a_breakpoint():
    gain = double(2.0).requires_grad_()
    sde = amil.SDE(lambda t, y: torch.where(t < 0.3, gain * y, 0), lambda t, y: 0 * y)
    amil.solve(sde, states(1, 1), [0, 1], dt=0.02, breakpoints=[0.3]).ys[-1].sum().backward()
    assert float(gain.grad) == pytest.approx(0.3 * math.exp(0.6), rel=2e-3)


@both_engines
def test_the_stretch_is_spread_over_the_steps_of_an_interval(engine):
    """Intervals of 2.04, 2.2 and 100.5 steps take 2, 3 and 100."""
    ts = torch.tensor([0, 0.0204, 0.0424, 1.0474], dtype=torch.float64)
    sde = with_drift(lambda t, y: -y, 0)
    options = {"engine": engine, "record_steps": True, "check": False}
    h = amil.solve(sde, states(1, 1), ts, dt=0.01, **options).steps.h[:, 0]
    assert_close(h, double([0.0102] * 2 + [0.01, 0.01, 0.002] + [0.01005] * 100))
    ys = amil.sdeint(sde, states(1, 1), ts, method="euler", dt=0.01, options={"engine": engine})
    assert_close(ys[1:, 0, 0], (1 - h).cumprod(0)[[1, 4, 104]])


@pytest.mark.parametrize(
    "solver", [amil.FixedStep("euler", 0.01), amil.AdaptiveMilstein(amil.RateBounded(0.01))]
)
def test_a_solver_that_is_passed_keeps_its_mesh(solver):
    assert amil.solve(DECAY, states(1, 1), [0, 0.0204], solver).n_steps.tolist() == [3]
