"""Models from other fields, and the kinds of error that are hard to measure in them."""

import importlib
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import double, states, with_drift

import amil_torch as amil

pytestmark = pytest.mark.measured

MODELS = [
    "sliding_mode_control",
    "cloudburst",
    "buck_converter",
    "irrigation",
    "laser_flash",
    "vacancy_hopping",
    "herding",
    "synchrotron",
    "reaction_time",
    "denoising",
    "brake_pads",
    "optical_tweezers",
    "dosing_pump",
    "flashing_ratchet",
    "galactic_disc",
    "led_lifetime",
    "anharmonic_chain",
]


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_model_from_another_field_is_right_or_warns(name, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    result = importlib.import_module("fields").run(name)
    assert result.kind in ("right", "warns"), str(result)


def test_a_pulse_between_the_quarters_of_a_step_is_found():
    sde = with_drift(lambda t, y: 50.0 * ((t - 7.37).abs() < 0.01) + 0 * y, 0.01)
    with pytest.warns(amil.AmilWarning, match="steps 256 times shorter.*breakpoints"):
        amil.solve(sde, states(3, 0), [0, 10], dt=1)
    assert amil.solve(sde, states(3, 0), [0, 10], dt=1, breakpoints=[7.36, 7.38]).error < 0.02


def test_a_check_of_a_part_of_the_span_also_looks_where_the_paths_arrive():
    sde = with_drift(lambda t, v: torch.from_numpy(-3 * np.sign(v.detach().numpy())), 0.5)
    with pytest.warns(amil.AmilWarning, match="too long.*t = 2"):
        amil.solve(sde, states(20, 4), [0, 2], dt=0.025)


def test_paths_that_interact_get_the_two_pairs_that_they_need():
    sde = with_drift(lambda t, y: -3 * (y - y.mean(0)).sign(), 0.5)
    with pytest.warns(amil.AmilWarning, match="too long"):
        amil.solve(sde, states(1000, 0), [0, 2], dt=0.025)


def test_a_wide_start_does_not_hide_an_error_in_a_narrow_end():
    """The law narrows 20,000 times, and Euler's steps leave it 15% too narrow."""
    y0 = 100 * torch.randn(1024, 1, generator=torch.Generator().manual_seed(0)).double()
    sde, solver = with_drift(lambda t, y: -y, 0), amil.FixedStep("euler", 1 / 32)
    with pytest.warns(amil.AmilWarning, match="spread of .* at t = 10"):
        amil.solve(sde, y0, [0, 10], solver, check=True)


# A relay brings each far to its set point, where the law is Laplace's. The start, the set point,
# the relay's rate, the noise, the span and the step:
SET_POINTS = {
    "an oven, in °C and s": (20, 180, 0.5, 0.3, 500, 0.25),
    "cruise control, in m/s and s": (0, 30, 1.5, 0.2, 40, 0.02),
    "a clock's recovery, in Hz and s": (9.99e6, 1e7, 1e6, 3e3, 0.02, 1e-5),
    "a pegged currency, in days": (7.2, 7.8, 0.02, 0.008, 60, 0.125),
    "a telescope's drive, in rad and s": (0, 1.2, 0.05, 2e-3, 30, 2e-3),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SET_POINTS)
def test_a_long_way_to_a_set_point_does_not_hide_the_scatter_about_it(name):
    start, goal, rate, noise, span, dt = SET_POINTS[name]
    sde, truth = with_drift(lambda t, y: rate * (goal - y).sign(), noise), noise**2 / (2 * rate)
    with pytest.warns(amil.AmilWarning, match="too long.*spread"):
        rough = amil.solve(sde, states(4000, start), [0, span], dt=dt, seed=0)
    assert (rough.ys[-1] - goal).abs().mean() > 1.1 * truth


def test_a_smooth_approach_to_a_set_point_is_no_error():
    sol = amil.solve(with_drift(lambda t, y: 180 - y, 0.1), states(3, 20), [0, 30], dt=0.1)
    assert sol.error < 0.005


def episode(start, end, during, otherwise):
    return lambda t, y: (during if start <= t < end else otherwise)(y)


# None compiles, and each has its trouble in a short part of the span, far from either end.
EPISODES = {
    "an infusion, in mg and h": (
        with_drift(episode(30.03, 30.17, lambda y: 900 - y / 6, lambda y: -y / 6), 1),
        (0, 48, 0.1),
    ),
    "a day of earnings, in dollars and years": (
        amil.SDE(lambda t, s: 0 * s, episode(0.603, 0.606, lambda s: 3 * s, lambda s: 0.2 * s)),
        (100, 1, 0.002),
    ),
    "a brake that grips for a while, in m/s and s": (
        with_drift(episode(5, 6, lambda v: -9 * v.sign(), lambda v: -v), 1),
        (0, 10, 0.02),
    ),
    "a burn of a thruster, in m/s and s": (
        with_drift(episode(2504, 2517, lambda v: 2 + 0 * v, lambda v: 0 * v), 0.01),
        (7600, 5400, 10),
    ),
    "a float that rests a while on a sharp layer, in m and s": (
        with_drift(episode(600, 700, lambda z: 0.1 * (60 - z).sign(), lambda z: 0.1 + 0 * z), 0.1),
        (0, 1000, 2),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EPISODES)
def test_a_model_that_does_not_compile_is_measured_where_it_is_roughest(name):
    sde, (start, span, dt) = EPISODES[name]
    with pytest.warns(amil.AmilWarning, match="too long, and the result is off"):
        amil.solve(sde, states(200, start), [0, span], dt=dt, seed=0)


@pytest.mark.parametrize(
    "controller", [amil.RateBounded(0.1), amil.PathBounded(0.1, rho=4, scale=100)], ids=repr
)
def test_the_error_on_the_solve_s_own_mesh_is_that_of_its_closed_form(controller):
    """Milstein's step is Euler's here. The means are 0.9^10 and 0.975^40."""
    sde, solver = (
        with_drift(episode(0, 2, torch.neg, None), 0.3),
        amil.AdaptiveMilstein(controller),
    )
    with pytest.warns(amil.AmilWarning, match="mean of coordinate 0 at t = 1 changes"):
        sol = amil.solve(sde, states(200, 1), [0, 1], solver, check=True, seed=0)
    spread = 0.3 * (0.025 * (1 - 0.975**80) / (1 - 0.975**2)) ** 0.5
    assert sol.error == pytest.approx((0.975**40 - 0.9**10) / spread, rel=0.12)


@pytest.mark.parametrize(
    "options",
    [
        {"breakpoints": torch.tensor([0.73]), "ts": [0, 1]},
        {"event": lambda t, y: 1.6 - y[:, 0], "breakpoints": [0.73], "ts": [0, 0.3, 1]},
        {"breakpoints": [0.73], "ts": [1, 0]},
    ],
    ids=["a rounded breakpoint", "an event", "reverse time"],
)
def test_the_solve_s_own_mesh_raises_no_false_alarm_and_changes_nothing(options):
    sde = with_drift(episode(0.73, 2, lambda y: 3 - y, torch.neg), 0.3)
    sol, unchecked = (
        amil.solve(sde, states(200, 1), dt=0.025, seed=0, check=x, **options)
        for x in ("auto", False)
    )
    assert sol.error < 0.01 and "% of the span" not in repr(sol)
    assert torch.equal(sol.ys, unchecked.ys)


@pytest.mark.slow
def test_an_invariant_that_drifts_is_found_though_the_pairs_part():
    """A tumbling body gains 14% too much energy, and its phases are soon unrelated."""
    inertia = double([1200, 2100, 2900])
    sde = amil.SDE(
        lambda t, w: torch.linalg.cross(inertia * w, w) / inertia,
        lambda t, w: (0.2 / inertia).expand_as(w),
        sde_type="stratonovich",
    )
    with pytest.warns(amil.AmilWarning, match="too long"):
        amil.solve(sde, states(500, 0.02, 0.1, 0.02), [0, 21_600], dt=2, seed=0)


# Each has the stationary law Gamma(shape) in its own scale, which piles up at zero. The shape, the
# scale, and the time of relaxation, whose quarter is the step:
PILES = {
    "a domain wall's speed, in m/s and ms": (0.4, 1, 2),
    "a rare species' abundance, in individuals and years": (0.35, 200, 10),
    "a rate of default, in years": (0.45, 0.02, 1 / 3),
    "rain, in mm/h and h": (0.3, 5, 4),
    "the intensity of a speckle, in W and s": (0.4, 1e-9, 1e-6),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PILES)
def test_a_pile_at_a_bound_that_the_steps_sweep_away_is_found(name):
    shape, scale, time = PILES[name]
    sde = amil.SDE(
        lambda t, x: (shape * scale - x) / time,
        lambda t, x: (2 * scale / time * x).sqrt(),
        bounds=amil.Bounds(0),
    )
    with pytest.warns(amil.AmilWarning, match="too long"):
        sol = amil.solve(sde, states(4000, scale), [0, 20 * time], dt=time / 4, seed=0)
    truth = torch.special.gammainc(double(shape), double(0.01))
    assert (sol.ys[-1] < 0.01 * scale).double().mean() < 0.8 * truth


def test_a_pile_at_zero_that_is_right_but_for_its_finest_grain_is_no_error():
    """Heston's variance, far beyond Feller's condition, in daily steps."""
    sde = amil.SDE(lambda t, v: 1.5 * (0.04 - v), lambda t, v: v.sqrt(), bounds=amil.Bounds(0))
    assert amil.solve(sde, states(3, 0.04), [0, 1], dt=1 / 252).error < 0.005
