"""A solve measures its own error, for all that it accepts, and changes nothing by that."""

import math
import pickle
import random
import re

import numpy as np
import pytest
import torch
from helpers import assert_close, both_engines, double, gbm, states, with_drift
from torch.utils.checkpoint import checkpoint

import amil_torch as amil
from amil_torch.measuring import history

pytestmark = pytest.mark.measured
TOO_LONG = "The steps are too long, and the result is off"


def friction(t, v):
    return -2.9 * v.sign()


FRICTION = with_drift(friction, 0.5)  # At dt = 0.01 its variance is 19% high.
ROUGH = {"dt": 0.025, "seed": 0}


def warned(sde, y0, ts, match=TOO_LONG, **options):
    with pytest.warns(amil.AmilWarning, match=match) as said:
        sol = amil.solve(sde, y0, ts, **ROUGH | options)
    assert sol.error > 0.02
    return str(said[0].message)


@both_engines
def test_the_error_of_eulers_scheme_is_that_of_its_closed_form(engine):
    """The means are 0.9^10 and 0.975^40, and the fine spread is 0.3·√(Σ h 0.975^2k)."""
    solver, sde = amil.FixedStep("euler", 0.1), with_drift(lambda t, y: -y, 0.3)
    with pytest.warns(amil.AmilWarning, match=r"mean of coordinate 0 at t = 1 changes"):
        sol = amil.solve(sde, states(4, 1), [0, 1], solver, check=True, engine=engine)
    spread = 0.3 * math.sqrt(0.025 * (1 - 0.975**80) / (1 - 0.975**2))
    assert sol.error == pytest.approx((0.975**40 - 0.9**10) / spread, rel=0.12)


def test_a_right_solve_says_what_was_measured():
    sol = amil.solve(gbm(), states(10, 1), [0, 1], dt=0.01)
    assert 0 <= sol.error < 0.002
    assert re.search(r"error: \S+ standard deviations, .* on 1024 paths", repr(sol))


def test_the_warning_says_where_by_how_much_and_what_to_pass():
    sde = with_drift(lambda t, y: torch.stack([-y[:, 0], friction(t, y[:, 1])], 1), 0.5)
    text = warned(sde, states(3, 0, 0), [0, 1])
    assert re.search(r"spread of coordinate 1 .* changes by 0\.\d+ .*t = 1.*accuracy=0\.01", text)
    with pytest.warns(amil.AmilWarning, match=r'options=\{"accuracy": 0\.01\}'):
        amil.sdeint(sde, states(3, 0, 0), [0, 1], dt=0.025)


def test_a_missing_breakpoint_is_named_and_a_declared_one_is_right():
    sde = amil.SDE(lambda t, y: 400.0 * (t % 8 < 0.25) - 0.1 * y, lambda t, y: 0.05 * y)
    warned(sde, states(3, 0), [0, 16], "switches with t.*breakpoints", dt=0.1)
    sol = amil.solve(sde, states(3, 0), [0, 16], dt=0.1, breakpoints=[0.25, 8, 8.25])
    assert sol.error < 0.005


def test_a_fine_solve_that_runs_away_is_stopped_and_is_a_finding():
    """A step passes over a narrow, stiff trap that shorter ones fall into."""
    sde = with_drift(lambda t, y: 1 - 1e4 * (y - 0.52).relu() * (y < 0.58), 0)
    warned(sde, states(3, 0), [0, 1], "need vastly more", dt=0.25, engine="fused")


def test_reverse_time_and_complex_states():
    sde = with_drift(lambda t, z: torch.complex(z.real, -friction(t, z.imag)), 0.5j)
    y0 = torch.zeros(3, 1, dtype=torch.complex128)
    warned(sde, y0, [3, 2], "imaginary part of coordinate 0 .*t = 2")


def test_data_for_each_path():
    """Only the second half of the rows has any friction."""
    strengths = (torch.arange(4000) >= 2000).double()[:, None]
    sde = with_drift(lambda t, v: strengths * friction(t, v) - (1 - strengths) * 20 * v, 0.5)
    warned(sde, states(4000, 0), [0, 1])
    strengths.zero_()
    assert amil.solve(sde, states(4000, 0), [0, 1], check=True, **ROUGH).error < 0.02


def test_data_for_each_path_in_the_eager_engine():
    rates = double([[1], [2], [3]])
    solver, sde = amil.FixedStep("euler", 0.25), with_drift(lambda t, y: -rates * y, 0)
    with pytest.warns(amil.AmilWarning, match=r"from 0.127\d ± 0.136 to 0.170\d ± 0.136"):
        amil.solve(sde, states(3, 1), [0, 1], solver, check=True, engine="eager")


def test_times_for_each_path():
    ts = torch.stack([torch.zeros(5), torch.linspace(0.5, 1, 5)])
    warned(FRICTION, states(5, 0), ts, breakpoints=[0.7])
    assert amil.solve(gbm(), states(5, 1), ts, breakpoints=[0.7], **ROUGH).error < 0.005


def test_output_times_that_shorten_the_steps_count():
    assert amil.solve(FRICTION, states(3, 0), torch.linspace(0, 1, 2001), dt=0.1).error < 0.02


def test_an_events_time_is_compared():
    """Every path stops at ±0.1, so the states alone say little."""
    event = lambda t, y: 0.01 - y[:, 0] ** 2  # noqa: E731
    warned(with_drift(lambda t, y: 0 * y, 1), states(3, 0.03), [0, 1], "event's time", event=event)


def test_the_number_of_jumps_is_compared():
    """A detector clicks in a flash between two steps, and that leaves the state alone."""
    clicks = amil.Jumps(lambda t, y: 200.0 * ((t - 0.5625).abs() < 0.005), lambda t, y, z: 0 * y)
    sde = amil.SDE(lambda t, y: 0 * y, lambda t, y: 0 * y, jumps=clicks)
    warned(sde, states(3, 0), [0, 1], "number of jumps", dt=0.25)


@pytest.mark.parametrize("reflect", [False, True])
def test_bounds_and_jumps_that_are_right(reflect):
    jumps = amil.Jumps(2, lambda t, y, z: 0.1 * z.abs())
    bounds = amil.Bounds(0, reflect=reflect)
    sde = amil.SDE(lambda t, y: 0.1 - y, lambda t, y: 0.5 * y.sqrt(), bounds=bounds, jumps=jumps)
    assert amil.solve(sde, states(3, 0.1), [0, 1], dt=0.01).error < 0.02


def test_chaos_is_no_error():
    def lorenz(t, u):
        x, y, z = u.unbind(1)
        return torch.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], 1)

    assert amil.solve(with_drift(lorenz, 1), states(3, 1, 1, 20), [0, 20], dt=0.005).error < 0.02


def test_a_model_in_numpy_is_measured_on_more_rows_than_it_was_given():
    sde = with_drift(lambda t, v: torch.from_numpy(-2.9 * np.sign(v.detach().numpy())), 0.5)
    warned(sde, states(2, 0), [0, 0.5])


def test_particles_that_interact_keep_their_number():
    sizes = set()

    def g(t, y):
        sizes.add(len(y))
        return torch.ones_like(y)

    sde = amil.SDE(lambda t, y: y.mean(0) - y, g)
    assert amil.solve(sde, torch.randn(50, 1), [0, 0.5], dt=0.05, check=True).error < 0.02
    assert sizes == {50}


@both_engines
def test_it_changes_no_result_no_gradient_and_no_generator(engine):
    def outcome(check):
        torch.manual_seed(1)
        rate = double(0.5).requires_grad_()
        sde = amil.SDE(lambda t, y: -rate * y**3, lambda t, y: rate * y)
        sol = amil.solve(sde, states(3, 1), [0, 0.2], dt=0.05, engine=engine, check=check)
        assert (sol.error is None) == (check is False) and rate.grad is None
        return sol.ys, *torch.autograd.grad(sol.ys.sum(), rate), torch.rand(1)

    assert all(map(torch.equal, outcome("auto"), outcome(False)))


def test_a_checkpoint_does_not_see_it():
    sde, y0 = with_drift(lambda t, y: -y, 0), states(2, 1).requires_grad_()

    def end(y0):
        return amil.sdeint(sde, y0, [0, 0.2], dt=0.05, options={"engine": "eager"})[-1]

    checkpoint(end, y0, use_reentrant=False).sum().backward()
    assert_close(y0.grad, math.exp(-0.2), 1e-5)


class Counting(torch.nn.Module):
    noise_type, sde_type, calls = "diagonal", "ito", 0

    def f(self, t, y):
        self.calls += 1
        return -y

    def g(self, t, y):
        return 0.1 * y


def test_a_model_that_keeps_state_is_solved_again_only_on_request():
    models = {check: Counting() for check in (False, "auto", True)}
    found = {x: amil.solve(models[x], states(2, 1), [0, 0.2], dt=0.1, check=x) for x in models}
    assert models[False].calls == models["auto"].calls == models[True].calls
    assert re.search("not measured, because the model keeps state.*check=True", repr(found["auto"]))
    assert found[True].error < 0.02


@pytest.mark.parametrize("draw", [lambda: torch.rand(()), np.random.rand, random.random])
def test_so_is_one_that_draws_random_numbers(draw):
    def outcome(check):
        torch.manual_seed(0), np.random.seed(0), random.seed(0)
        sde = with_drift(lambda t, y: -y + 1e-3 * float(t) * draw())
        return amil.solve(sde, states(2, 1), [0, 0.2], dt=0.1, check=check), float(draw())

    (usual, first), (asked, second) = outcome("auto"), outcome(True)
    assert "draws random numbers" in repr(usual) and asked.error is not None
    assert first == second


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"check": False}, "check=False"),
        ({"solver": amil.FixedStep("euler", 0.1)}, "only the default solver"),
    ],
)
def test_a_solution_says_why_nothing_was_measured(options, why):
    sol = amil.solve(gbm(), states(2, 1), [0, 0.2], **options)
    assert sol.error is None and f"not measured, because {why}" in repr(sol)


def test_a_long_eager_solve_is_measured_over_a_part_of_its_span(monkeypatch):
    monkeypatch.setattr("amil_torch.measuring.budget.FIRST_SECONDS", 0.3)
    sol = amil.solve(gbm(), states(2, 1), [0, 1], dt=0.01, engine="eager")
    assert re.search(r"over \d+% of the span", repr(sol))


def test_a_loop_is_measured_now_and_then_and_alike_in_each_run():
    def loop():
        history.forget()
        rate = double(1.0)
        solve = amil.prepare(with_drift(lambda t, y: -rate * y), states(2, 1), [0, 1], dt=0.02)
        return [k for k in range(400) if rate.add_(1e-3) and solve().error is not None]

    measured = loop()
    assert measured[0] == 0 and 2 <= len(measured) <= 4
    assert loop() == measured


def test_parameters_that_move_into_trouble_are_caught():
    strength = double(0.0)
    sde = with_drift(lambda t, v: strength * friction(t, v), 0.5)
    solve = amil.prepare(sde, states(2, 0), [0, 1], dt=0.025)
    assert solve().error < 0.02
    strength.fill_(1)
    with pytest.warns(amil.AmilWarning, match=TOO_LONG):
        for _ in range(400):
            solve()


def test_an_equal_solve_gets_the_same_warning_and_new_numbers_get_a_new_one():
    texts = [warned(with_drift(friction, x), states(2, 0), [0, 1]) for x in (0.5, 0.5, 0.4)]
    assert texts[0] == texts[1] != texts[2]


def test_a_solution_pickles_even_if_its_solver_does_not():
    local = type("Local", (amil.Scheme,), {"forward": lambda self, sde, t, y, inc: y})
    for backstop, kept in (("ssbm", True), (local(), False)):
        sol = amil.solve(gbm(), states(2, 1), [0, 0.2], dt=0.1, backstop=backstop)
        stored = pickle.loads(pickle.dumps(sol))
        assert (stored.error, repr(stored), bool(stored.solver)) == (sol.error, repr(sol), kept)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"check": "yes"}, "check must be"),
        ({"accuracy": 0}, "accuracy must be finite and greater than 0"),
        ({"accuracy": 0.01, "check": False}, "Leave out"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        amil.solve(gbm(), states(2, 1), [0, 1], **options)
