"""Events are located within a step, and move with the parameters."""

import math

import pytest
import torch
from helpers import (
    ENGINES,
    all_modes,
    assert_close,
    assert_mean,
    both_engines,
    double,
    states,
    with_drift,
)
from scipy.integrate import solve_ivp
from scipy.special import gammaincc

import amil_torch as amil

EULER = amil.FixedStep("euler", 0.05)


def brownian(drift=0.0, **features):
    return amil.SDE(lambda t, y: drift + 0 * y, lambda t, y: torch.ones_like(y), **features)


def stopped(sde, y0, t, event, **options):
    return amil.solve(sde, y0, [0, t], event=event, **{"seed": 0, "engine": "eager"} | options)


@pytest.mark.parametrize("dt", [1e-3, 0.02])
def test_brownian_motion_leaves_the_unit_interval_at_mean_time_one(dt):
    # The second coordinate is the martingale ∫ 2W dW = W² - t, by Euler's sum: a control variate.
    sde = amil.SDE(
        lambda t, y: 0 * y,
        lambda t, y: torch.stack([1 + 0 * y[:, 0], 2 * y[:, 0]], 1)[:, :, None],
        "scalar",
    )
    options = {"solver": amil.FixedStep("euler", dt), "engine": "fused"}
    sol = stopped(sde, states(5000, 0, 0), 20, lambda t, y: 1 - y[:, 0].abs(), **options)
    assert_close(sol.ys[-1, :, 0].abs(), 1, 1e-8)
    assert_mean(sol.t_event, 1)
    assert (sol.t_event + sol.ys[-1, :, 1]).mean().item() == pytest.approx(1, abs=max(0.005, dt))


@pytest.mark.parametrize("clock", ["path", "shared"])
def test_the_law_of_the_passage_through_a_moving_barrier(clock):
    sol = stopped(
        brownian(), states(20_000, 0), 1, lambda t, y: 1 - t - y[:, 0], dt=0.1, clock=clock
    )
    hit = sol.t_event.isfinite()
    assert_mean(hit.double(), 0.5 + math.exp(2) * 0.5 * math.erfc(math.sqrt(2)))  # Bachelier.
    assert_close(sol.ys[-1, hit, 0], 1 - sol.t_event[hit], 1e-7)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-8), (torch.float32, 1e-3)])
def test_paths_stop_on_a_curved_surface(dtype, tolerance):
    def event(t, y):
        return 1 - (y - 100).square().sum(1)

    sol = stopped(brownian(), states(4000, 100, 100, dtype=dtype), 9, event, solver=EULER)
    assert -tolerance < event(0, sol.ys[-1]).min() <= event(0, sol.ys[-1]).max() <= 0
    assert_mean(sol.t_event, 0.5, bias=0.02)


def test_the_engines_stop_the_same_paths():
    arguments = with_drift(lambda t, y: -y, 1), states(50, 0.3), 1, lambda t, y: y[:, 0] - t * t
    eager, fused = (stopped(*arguments, solver=EULER, engine=e) for e in ENGINES)
    assert_close(eager.t_event, fused.t_event, 1e-8)
    assert_close(eager.ys, fused.ys, 1e-8)


@all_modes
def test_a_falling_body_has_scipys_gradients(mode):
    """It has drag, and lands on a rising slope. The parameters are of f, y0 and the event."""

    def f(y, p):
        return [y[2], y[3], -p[1] * y[2], -p[0] - p[1] * y[3]]

    def height(t, y, p):
        return y[1] - p[3] * y[0] - 0.1 * t * t

    def by_scipy(p):
        def event(t, y):
            return height(t, y, p)

        event.terminal = True
        sol = solve_ivp(lambda t, y: f(y, p), [0, 5], [0, p[2], 3, 4], events=event, rtol=1e-10)
        return double([sol.t[-1], *sol.y[:2, -1]])

    p = double([9.81, 0.3, 10, 0.2]).requires_grad_()
    sde = amil.SDE(lambda t, y: torch.stack(f(y.unbind(1), p), 1), lambda t, y: 0 * y)
    y0 = double([[0, 0, 3, 4]]) + p[2] * double([0, 1, 0, 0])
    solver = amil.FixedStep("corrected", 0.05)
    sol = stopped(sde, y0, 5, lambda t, y: height(t, y.unbind(1), p), solver=solver, **mode)
    found, centre = torch.cat([sol.t_event, sol.ys[-1, 0, :2]]), p.detach()
    assert_close(found, by_scipy(centre.numpy()), 1e-3)
    slopes = torch.stack([torch.autograd.grad(x, p, retain_graph=True)[0] for x in found], 1)
    for slope, bump in zip(slopes, 1e-3 * torch.eye(4), strict=True):
        expected = (by_scipy((centre + bump).numpy()) - by_scipy((centre - bump).numpy())) / 2e-3
        torch.testing.assert_close(slope, expected, rtol=0.005, atol=0)


def test_a_gradient_through_a_noisy_crossing_gets_a_warning():
    with pytest.warns(amil.AmilWarning, match="Noise crosses"):
        stopped(brownian(), states(9, 0.1).requires_grad_(), 1, lambda t, y: y[:, 0], solver=EULER)


def test_scipys_sign_convention_gets_a_warning():
    with pytest.warns(amil.AmilWarning, match="Every path stopped at its start"):
        stopped(brownian(), states(3, 0), 1, lambda t, y: y[:, 0] - 1)
    sol = stopped(brownian(), double([[2], [0]]), 0.1, lambda t, y: 1 - y[:, 0], solver=EULER)
    assert sol.t_event[0] == 0


def test_an_event_beside_a_wall():
    sde = brownian(bounds=amil.Bounds(0, reflect=True))
    sol = stopped(sde, states(2000, 0), 9, lambda t, y: 1 - y[:, 0], solver=EULER)
    assert_mean(sol.t_event, 1, bias=0.02)


def test_an_event_on_a_wall():
    sde = brownian(bounds=amil.Bounds(0, reflect=True))
    sol = stopped(sde, states(3000, 0.5), 1, lambda t, y: y[:, 0], solver=EULER)
    assert_mean(sol.t_event.isfinite().double(), math.erfc(0.5 / math.sqrt(2)))


@pytest.mark.parametrize("nu", [0, 0.8, 1.2])
def test_an_event_on_a_natural_bound(nu):
    """By Feller's condition, zero is never reached if ν >= 1."""
    sde = amil.SDE(lambda t, y: nu / 2 + 0 * y, lambda t, y: y.sqrt(), bounds=amil.Bounds(0))
    sol = stopped(sde, states(5000, 0.5), 1, lambda t, y: y[:, 0], solver=EULER)
    assert_mean(sol.t_event.isfinite().double(), gammaincc(1 - nu, 1) if nu < 1 else 0, 0.01)
    assert not sol.ys[-1, sol.t_event.isfinite()].any()


def test_a_jump_over_the_surface_stops_the_path_where_it_lands():
    jumps = amil.Jumps(2, lambda t, y, z: -3 * torch.ones_like(y))
    sde = amil.SDE(lambda t, y: 0 * y, lambda t, y: 0 * y, jumps=jumps)
    sol = stopped(sde, states(2000, 4), 20, lambda t, y: y[:, 0], dt=1)
    assert (sol.n_jumps == 2).all()
    assert_close(sol.ys[-1], -2)
    assert_mean(sol.t_event, 1)


# A pore of 2 nm, which an ion with D = 2e-9 m²/s leaves at either end.
PORE, DIFFUSIVITY = 2e-9, 2e-9
WAYS_TO_WRITE_AN_INTERVAL = {
    "product": lambda x: x * (1 - x),
    "root": lambda x: (x * (1 - x)).sqrt(),
    "cube": lambda x: (x * (1 - x)) ** 3,
    "square that only touches zero": lambda x: (x * (1 - x)) ** 2,
    "saturating": lambda x: (20 * x * (1 - x)).tanh(),
    "rectified": lambda x: (math.pi * x).sin().relu() * ((x - 0.5).abs() < 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WAYS_TO_WRITE_AN_INTERVAL)
def test_any_function_for_a_region_stops_the_paths_that_its_distance_does(name):
    sde, mean = with_drift(lambda t, y: 0 * y, (2 * DIFFUSIVITY) ** 0.5), PORE**2 / 8 / DIFFUSIVITY

    def times(shape):
        def event(t, y):
            return shape(y[:, 0] / PORE)

        solver = amil.FixedStep("euler", mean / 25)
        options = {"solver": solver, "engine": "fused"}
        return stopped(sde, states(20_000, PORE / 2), 15 * mean, event, **options).t_event / mean

    found = times(WAYS_TO_WRITE_AN_INTERVAL[name])
    assert_mean(found, 1, bias=0.01)
    assert ((found - times(lambda x: 0.5 - (x - 0.5).abs())).abs() < 1e-3).double().mean() > 0.99


@both_engines
def test_a_step_does_not_leap_over_a_thin_band(engine):
    """A rate of interest triggers a clause within one basis point of 5%."""
    sde, y0 = with_drift(lambda t, y: 0 * y, 0.01), states(4000, 0.04)
    sol = stopped(
        sde, y0, 1, lambda t, y: (y[:, 0] - 0.05) ** 2 - 1e-8, solver=EULER, engine=engine
    )
    assert_mean(sol.t_event.isfinite().double(), math.erfc(0.99 / math.sqrt(2)))


def test_the_drift_does_not_carry_a_path_through_a_thin_target():
    sde = amil.SDE(lambda t, y: double([300, 0]).expand_as(y), lambda t, y: 0 * y)
    y0 = double([[0, 0.03], [0, 0.06]])
    sol = stopped(sde, y0, 1, lambda t, y: (y - double([100, 0])).square().sum(1) - 0.05**2, dt=0.1)
    assert_close(sol.t_event, [99.96 / 300, math.nan], 1e-7)


def test_a_quadrant_as_a_product():
    sol = stopped(brownian(), states(20_000, 0.4, 0.7), 1, lambda t, y: y.prod(1), solver=EULER)
    assert_mean(
        sol.t_event.isnan().double(), math.erf(0.4 / 2**0.5) * math.erf(0.7 / 2**0.5), 0.005
    )


@pytest.mark.parametrize(
    "event",
    [
        lambda t, y: (y[:, 0] < 0.3).long(),
        lambda t, y: (0.3 - y[:, 0]).sign(),
        lambda t, y: torch.where(y[:, 0] < 0.3, 2 + y[:, 0], -1),
        lambda t, y: (0.3 - y[:, 0]).clamp(max=0.001),
    ],
)
def test_an_indicator_gets_a_warning(event):
    with pytest.warns(amil.AmilWarning, match="as an indicator is"):
        stopped(brownian(), states(100, 0), 1, event, solver=EULER)


def test_an_indicator_that_noise_does_not_cross_is_right():
    sde = amil.SDE(lambda t, y: 1 + 0 * y, lambda t, y: double([0, 1]).expand_as(y))
    for event in (lambda t, y: (y[:, 0] < 0.33).long(), lambda t, y: (t < 0.33).long()):
        assert_close(stopped(sde, states(20, 0, 0), 1, event, solver=EULER).t_event, 0.33, 1e-8)


def ignition(t, kelvin):
    return 1e-2 * ((kelvin - 600) / 15).exp()


RUNAWAYS = {  # The drift, the start, the threshold, dt, and the time that it takes.
    "thermal explosion": (ignition, 600, 1500, 10, 1500),
    "quadratic neuron": (lambda t, v: 1 + v * v, 0, 1e9, 0.01, math.pi / 2),
    "crack": (lambda t, a: 1e3 * a**3, 1e-4, 10, 100, 5e4),
    "collapsing bubble": (lambda t, r: 1e-9 / (1e-3 - r) ** 2, 0, 0.9999e-3, 0.01, 1 / 3),
    "epidemic of rumours": (lambda t, n: n * n / 1e3, 10, 1e12, 1, 100),
}


@pytest.mark.parametrize("name", RUNAWAYS)
@pytest.mark.slow
def test_a_runaway_reaches_its_threshold(name):
    f, y0, threshold, dt, time = RUNAWAYS[name]
    sde = amil.SDE(f, lambda t, y: 0 * y)
    sol = stopped(sde, states(1, y0), 2 * time, lambda t, y: threshold - y[:, 0], dt=dt)
    assert sol.t_event.item() == pytest.approx(time, rel=2e-3)
    assert sol.ys[-1].item() == pytest.approx(threshold, rel=1e-4)


def test_the_backstop_does_not_turn_growth_into_decay():
    sde = amil.SDE(lambda t, y: 1e5 * y, lambda t, y: 0 * y)
    sol = stopped(sde, states(1, 1), 10, lambda t, y: 1e6 - y[:, 0], dt=0.1)
    assert sol.t_event.item() < 1e-3


@pytest.mark.slow
def test_an_exponential_neuron_reaches_its_peak():
    """The truth is a quadrature of the mean first-passage time."""
    sde = with_drift(lambda t, v: (-52 - v + 2 * ((v + 50) / 2).exp()) / 10, 4 * 0.2**0.5)
    for steps in ({"dt": 0.1}, {"rtol": 1e-3}):
        sol = stopped(sde, states(5000, -65), 3000, lambda t, v: -v[:, 0], engine="fused", **steps)
        assert_mean(sol.t_event, 49.33)


EXITS = {  # The model, the start, the event, and the mean time.
    "interval": (brownian(), [0], lambda t, y: 1 - y[:, 0].abs(), 1),
    "cell": (with_drift(lambda t, y: 0 * y, 1e-5), [0] * 3, lambda t, y: 3e-10 - (y * y).sum(1), 1),
    "decision": (brownian(1.0), [0], lambda t, y: 0.25 - y[:, 0] ** 2, 0.5 * math.tanh(0.5)),
    "wear": (with_drift(lambda t, y: 2e-3 + 0 * y, 1e-3), [0], lambda t, y: 0.01 - y[:, 0], 5),
    "deadline": (brownian(), [0], lambda t, y: 2 - 4 * t - y[:, 0], 0.5),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x != "decision")) for x in EXITS]
)
def test_tolerances_shorten_the_steps_near_the_surface(name):
    sde, y0, event, mean = EXITS[name]
    sol = stopped(sde, states(20_000, *y0), 200 * mean, event, rtol=1e-3, engine="fused")
    assert_mean(sol.t_event, mean)
    assert sol.n_steps.double().mean() < 300
