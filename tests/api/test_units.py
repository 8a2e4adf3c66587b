"""No unit of time or of the state is special, and time alone may change a model's rate."""

import math
import warnings

import numpy as np
import pytest
import torch
from helpers import assert_close, double, states, with_drift
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import amil_torch as amil


def double_well(t, y):
    return y - y**3 + 0.3 * t.cos()


def mixing(t, y):
    return 0.3 * torch.stack([y.flip(1), y.cos()], 2)


def by_numpy(t, y):
    return torch.from_numpy(0.5 + 0.3 * np.sin(y.detach().numpy()))


def third(t, y):
    return 0.3 + 0 * y


# In natural units. The span is 1 unless `ts` says otherwise.
MODELS = {
    "plain": {"f": double_well, "g": lambda t, y: 0.4 * y, "y0": [3.0]},
    "stiff": {"f": lambda t, y: -1e5 * y, "g": third, "y0": [0.0], "ts": [0, 2**-8]},
    "from rest": {"f": lambda t, y: 1 - y + y.roll(1, 1), "g": third, "y0": [0.0] * 3},
    "areas": {"f": double_well, "g": mixing, "noise_type": "general", "y0": [1.0, 0]},
    "numpy": {"f": double_well, "g": by_numpy, "y0": [0.0]},
    "root": {"f": lambda t, y: 0.1 - y, "g": lambda t, y: 0.4 * y.sqrt(), "y0": [0.1], "lower": 0},
    "walls": {"f": double_well, "g": third, "y0": [0.1], "lower": 0, "upper": 0.5, "reflect": True},
    "event": {"f": double_well, "g": third, "y0": [0.1], "event": lambda t, y: 0.1 - y[:, 0] ** 2},
    "jumps": {"f": double_well, "g": third, "y0": [0.0], "rate": lambda t, y: 3 * y[:, 0].exp()},
}
STEPS = {"dt": {"dt": 1 / 8}, "rtol": {"rtol": 0.03}, "both": {"rtol": 0.01, "atol": 0.01}}


def solved_in_units(second, metre, steps, f, g, y0, ts=(0, 1), **more):
    """A natural unit of time is `second`, and one of the state is `metre`."""

    def scaled(function, unit):
        return lambda t, y, *marks: unit * function(t / second, y / metre, *marks)

    bounds = jumps = None
    if "lower" in more:
        limits = metre * more["lower"], metre * more.get("upper", math.inf)
        bounds = amil.Bounds(*limits, more.get("reflect", False))
    if "rate" in more:
        jumps = amil.Jumps(scaled(more["rate"], 1 / second), scaled(lambda t, y, z: z / 4, metre))
    coefficients = scaled(f, metre / second), scaled(g, metre / second**0.5)
    sde = amil.SDE(*coefficients, more.get("noise_type", "diagonal"), bounds=bounds, jumps=jumps)
    options = {x: steps[x] * {"dt": second, "atol": metre}.get(x, 1) for x in steps}
    options["event"] = more.get("event") and scaled(more["event"], metre)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        y0, ts = metre * states(8, *y0), second * double(ts)
        sol = amil.solve(sde, y0, ts, seed=0, engine="eager", **options)
    return sol.ys / metre, sol.t_event / second, sol.n_steps, [str(x.message)[:20] for x in said]


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        pytest.param(
            name, steps, marks=[pytest.mark.slow] * (steps != "dt" or name in ("stiff", "walls"))
        )
        for name in MODELS
        for steps in STEPS
        if steps == "dt" or name != "stiff"
    ],
)
def test_a_change_of_units_changes_neither_the_result_nor_the_warnings(name, steps):
    natural = solved_in_units(1.0, 1.0, STEPS[steps], **MODELS[name])

    @settings(max_examples=1, phases=[Phase.explicit, Phase.generate])
    @given(st.integers(-20, 20), st.integers(-20, 20))
    @example(-20, 20)
    @example(20, -20)
    @example(-20, -20)
    def holds(time, state):
        time = -abs(time) if name == "areas" else time  # A longer span gets more terms.
        found = solved_in_units(4.0**time, 4.0**state, STEPS[steps], **MODELS[name])
        for ours, theirs in zip(found[:3], natural, strict=False):
            assert_close(
                ours.double(), theirs, 1e-5 if name == "numpy" else 1e-9
            )  # By differences.
        assert found[3] == natural[3]

    holds()


@pytest.mark.parametrize(("span", "steps"), [(3e-9, 100), (0.05, 100), (0.3, 300), (3e7, 10**6)])
def test_the_default_step_fits_the_span(span, steps):
    """An RC circuit, a membrane, a thermometer and an aquifer each relax twice in their span."""
    sde, y0 = with_drift(lambda t, y: 2 / span * (1 - y), 0), states(1, 0)
    sol = amil.solve(sde, y0, [0, span], seed=0)
    assert int(sol.n_steps) == steps
    assert_close(sol.ys[-1], 1 - math.exp(-2), 1e-6)
    assert torch.equal(amil.sdeint(sde, y0, [0, span]), sol.ys)


def test_a_named_method_and_a_given_step_keep_their_step():
    sde, y0 = with_drift(lambda t, y: 100 * y, 0), states(1, 1)
    assert_close(amil.sdeint(sde, y0, [0, 0.002], method="euler")[-1], 1.1**2)
    given_step = amil.solve(sde, y0, [0, 0.002], dt=1e-3)
    assert int(given_step.n_steps) == 2
    assert torch.equal(amil.sdeint(sde, y0, [0, 0.002], dt=1e-3), given_step.ys)
    assert amil.sdeint(sde, y0, [0, 0.002], dt_min=1e-4).isfinite().all()


def test_rtol_alone_controls_a_charge_in_coulombs_beside_a_voltage():
    sde = with_drift(lambda t, y: double([0, 1e-3]) * (3e10 * t).cos() + 0 * y, 0)
    sol = amil.solve(sde, states(1, 5, 0), [0, 2e-9], rtol=1e-3, engine="fused")
    assert sol.ys[-1, 0, 1].item() == pytest.approx(1e-3 * math.sin(60) / 3e10, rel=5e-3, abs=0)


def test_rtol_alone_starts_a_chain_of_compartments_from_rest():
    sde = with_drift(lambda t, y: torch.cat([1 + 0 * y[:, :1], y[:, :-1]], 1) - y, 0)
    sol = amil.solve(sde, states(1, *[0] * 10), [0, 10], rtol=1e-3, engine="fused")
    assert sol.ys[-1, 0, -1].item() == pytest.approx(0.54207, rel=2e-3)  # Erlang's distribution.
    assert sol.n_steps < 1500


def relaxing(rate, variance):
    return amil.SDE(lambda t, y: -rate(t) * y, lambda t, y: variance(t).sqrt() + 0 * y)


def sampler(sigma, speed, width):
    """Takes N(0, width² + sigma(t)²) back to N(0, width²)."""
    return relaxing(lambda t: speed(t) / (width**2 + sigma(t) ** 2), speed)


# The model, its first variance, the span, dt, and its last variance.
QUENCHES = {
    "sampler": (sampler(lambda t: 80 - t, lambda t: 160 - 2 * t, 0.05), 6400, 80, 0.8, 0.0025),
    "bridge": (relaxing(lambda t: 1 / (1 - t), lambda t: 1 + 0 * t), 0, 0.999, 0.05, 0.000999),
    "tracer": (sampler(lambda t: (365 - t).sqrt(), lambda t: 1 + 0 * t, 0.1), 365, 365, 1, 0.01),
    "homing": (relaxing(lambda t: 3 / (20 - t), lambda t: 4 + 0 * t), 0, 19.99, 0.5, 0.008),
    "tweezers": (
        relaxing(lambda t: 10 + 1e6 * (t / 0.01) ** 200, lambda t: 2e-12 + 0 * t),
        1e-13,
        0.01,
        2e-4,
        1.021e-18,
    ),
}


@pytest.mark.parametrize("name", QUENCHES)
def test_a_rate_that_leaps_within_the_last_step(name):
    sde, first, span, dt, last = QUENCHES[name]
    y0 = first**0.5 * torch.randn(4000, 1, dtype=torch.float64)
    sol = amil.solve(sde, y0, [0, span], dt=dt, seed=0, engine="eager")
    assert sol.ys[-1].square().mean().item() == pytest.approx(last, rel=0.1, abs=0)


def test_a_shared_clock_looks_ahead_too():
    sde, first, span, dt, last = QUENCHES["sampler"]
    in_python = amil.SDE(lambda t, y: sde.f(double(float(t)), y), sde.g)
    y0 = first**0.5 * torch.randn(4000, 1, dtype=torch.float64)
    sol = amil.solve(in_python, y0, [0, span], dt=dt, seed=0)
    assert sol.clock == "shared"
    assert sol.ys[-1].square().mean().item() == pytest.approx(last, rel=0.1)
