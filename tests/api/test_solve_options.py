"""Events, per-path times, shaped states, recorded steps and progress."""

import math

import pytest
import torch
from helpers import (
    ENGINES,
    adaptive,
    assert_close,
    both_engines,
    double,
    gbm,
    growth_bounded,
    paper,
    states,
    with_drift,
)

import amil_torch as amil


@pytest.mark.parametrize("outputs", [9, 1500])
@pytest.mark.slow
def test_the_telomere_stops_at_zero(outputs):
    problem, ts = amil.problems.get("telomere"), torch.linspace(0, 200, outputs)
    y0, solver = double([[1000], [300], [0], [4000]]), growth_bounded(1.0)
    eager, fused = (
        amil.solve(problem.sde, y0, ts, solver, seed=0, event=problem.event, engine=e)
        for e in ENGINES
    )
    assert_close(eager.ys, fused.ys, 1e-9)
    assert_close(eager.t_event, fused.t_event)
    assert_close(fused.t_event, [131, 40, 0, math.nan], 0.12)
    frozen = fused.ys[ts >= fused.t_event[0], 0]
    assert (frozen == frozen[0]).all()
    assert -1e-6 <= frozen[0] <= 0


@both_engines
@pytest.mark.parametrize("scheme", ["ssbm", "tsrk1", "corrected"])
def test_the_model_is_not_evaluated_beyond_an_event(scheme, engine):
    def f(t, y):
        return torch.where(y > 0, -1, 1e6 + 0 * y)  # One look beyond would throw the path back.

    sde, y0 = amil.SDE(f, lambda t, y: 0.01 * f(t, y) * y), torch.rand(20, 1).double() / 4
    solver = amil.FixedStep(scheme, 0.02)
    sol = amil.solve(sde, y0, [0, 2], solver, engine=engine, event=lambda t, y: y[:, 0])
    assert_close(sol.t_event, y0[:, 0], 0.005)


@both_engines
def test_an_event_does_not_give_the_backstop_a_false_root(engine):
    arguments = *paper("cubic_multiplicative", 5), [0, 0.2], growth_bounded(2**-6)
    watched = amil.solve(*arguments, seed=0, engine=engine, event=lambda t, y: y[:, 0])
    assert watched.t_event.isnan().all()
    assert_close(watched.ys, amil.solve(*arguments, seed=0, engine=engine).ys)


@both_engines
def test_an_event_in_time(engine):
    sol = amil.solve(
        gbm(),
        states(3, 1),
        [0, 1],
        growth_bounded(0.125),
        event=lambda t, y: 0.5 - t,
        engine=engine,
    )
    assert (sol.t_event.tolist(), sol.n_steps.tolist()) == ([0.5] * 3, [4] * 3)


@both_engines
@pytest.mark.parametrize("solver", [growth_bounded(0.02), amil.FixedStep("milstein", 0.02)])
def test_per_path_times_equal_separate_solves(engine, solver):
    sde = amil.SDE(lambda t, y: t.sin() - y**3, lambda t, y: 0.2 * y)
    ts, y0 = torch.rand(4, 5).double().cumsum(0) / 4, 2 * torch.randn(5, 2).double()
    together = amil.solve(sde, y0, ts, solver, seed=1, engine=engine).ys
    for i in range(5):
        alone = amil.solve(sde, y0[i, None], ts[:, i], solver, seed=1, first_path=i, engine="eager")
        assert_close(together[:, i], alone.ys[:, 0])


def test_per_path_times_on_the_shared_clock():
    sde, ts = with_drift(lambda t, y: float(t) + 0 * y, 0), double([[0, 0], [0.3, 0.7], [1, 0.8]])
    assert_close(amil.solve(sde, states(2, 0), ts).ys[..., 0], ts**2 / 2, 1e-3)
    with pytest.raises(ValueError, match="start at one time"):
        amil.solve(sde, states(2, 0), ts + double([0, 0.01]))


@both_engines
def test_states_of_any_shape(engine):
    y0, scale = torch.randn(4, 3, 2, 2).double(), torch.rand(3, 1, 2).double()
    shaped = amil.SDE(lambda t, y: y.mT - y**3, lambda t, y: scale * y)
    flat = amil.SDE(
        *(lambda t, y, x=x: x(t, y.view(y0.shape)).flatten(1) for x in (shaped.f, shaped.g))
    )
    a, b = (
        amil.solve(m, y, [0, 0.2], growth_bounded(0.01), seed=0, engine=engine).ys
        for m, y in [(shaped, y0), (flat, y0.flatten(1))]
    )
    assert a.shape == (2, 4, 3, 2, 2)
    assert_close(a.flatten(2), b)


def test_recorded_steps():
    arguments = *paper("planar_diagonal", 6), [0, 0.3, 1], adaptive(2**-5)
    eager, fused = (amil.solve(*arguments, seed=0, record_steps=True, engine=e) for e in ENGINES)
    for a, b in zip(eager.steps, fused.steps, strict=True):
        assert_close(a.double(), b.double())
    steps = fused.steps
    assert_close(steps.h.nansum(0), 1)
    assert torch.equal(steps.h.isfinite().sum(0), fused.n_steps)
    assert torch.equal(steps.backstop.sum(0), fused.n_backstop)
    assert torch.equal(steps.y[0], arguments[1])
    assert amil.solve(*arguments).steps is None


@both_engines
def test_progress_bar(engine, capsys):
    amil.solve(gbm(), states(3, 1), [0, 1], growth_bounded(0.02), progress=True, engine=engine)
    assert "100%" in capsys.readouterr().err
