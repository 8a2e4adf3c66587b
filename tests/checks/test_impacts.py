"""The guard damps. That must be told where a wall is a spring, and not where it absorbs."""

import math

import pytest
import torch
from helpers import advised_step, double
from verdicts import nothing_found

import amil_torch as amil
from amil_torch.errors import collecting_warnings


def particle(force, friction=0.2):
    """At unit temperature, so the mean of v² tends to 1 whatever the force."""

    def drift(t, y):
        return torch.stack([y[:, 1], force(y[:, 0]) - friction * y[:, 1]], 1)

    return amil.SDE(drift, lambda t, y: double([0, (2 * friction) ** 0.5]).expand_as(y))


def beyond(x):
    return (x.abs() - 1).clamp(min=0)


WALLS = {
    "a box with springy walls": (lambda x: -1e4 * beyond(x) * x.sign(), 0.0, 0.02),
    "a grain with Hertz's contact": (lambda x: -1e5 * beyond(x) ** 1.5 * x.sign(), 0.0, 0.03),
    "a Lennard-Jones bond": (lambda x: 48 / x**13 - 24 / x**7 - 2 * (x - 1), 1.5, 0.15),
}


@pytest.mark.parametrize("name", WALLS)
def test_a_lost_bounce_warns_and_the_advised_step_keeps_the_temperature(name):
    force, x0, dt = WALLS[name]

    def temperature(dt):
        y0 = double([[x0, 1.0]] * 3000)
        sol = amil.solve(particle(force), y0, [0, 20], dt=dt, seed=0, engine="fused")
        return float(sol.ys[-1, :, 1].square().mean())

    with pytest.warns(amil.AmilWarning, match="should have bounced") as caught:
        assert temperature(dt) < 0.8
    assert temperature(advised_step(str(caught[0].message))) == pytest.approx(1, abs=0.08)


@pytest.mark.measured
def test_the_measured_error_shows_a_lost_bounce_and_speaks_alone():
    force, x0, dt = WALLS["a Lennard-Jones bond"]
    with pytest.warns(amil.AmilWarning, match="the result is off") as caught:
        sol = amil.solve(particle(force), double([[x0, 1.0]] * 3000), [0, 20], dt=dt, seed=0)
    assert len(caught) == 1 and sol.error > 0.1


@pytest.mark.parametrize("share", [0.5, 1])
def test_a_measured_error_has_the_last_word_only_over_the_whole_span(share, monkeypatch):
    nothing_found(monkeypatch, share)
    force, x0, dt = WALLS["a box with springy walls"]
    with collecting_warnings() as said:
        amil.solve(particle(force), double([[x0, 3.0]] * 20), [0, 1], dt=dt, seed=0, engine="eager")
    assert len(said) == (share < 1)


def test_the_eager_engine_warns_too():
    force, x0, dt = WALLS["a box with springy walls"]
    with pytest.warns(amil.AmilWarning, match="should have bounced"):
        amil.solve(particle(force), double([[x0, 3.0]] * 20), [0, 1], dt=dt, seed=0, engine="eager")


def test_a_wall_that_absorbs_is_no_reason_to_warn():
    """A capacitor charges until a diode opens and holds it, while another one follows."""

    def drift(t, y):
        return torch.stack([1 - 1e3 * beyond(y[:, 0]), y[:, 0] - y[:, 1]], 1)

    y0 = torch.linspace(0.5, 0.9, 20, dtype=torch.float64)[:, None].repeat(1, 2)
    sde = amil.SDE(drift, lambda t, y: 1e-3 + 0 * y)
    sol = amil.solve(sde, y0, [0, 0.6], dt=0.05, seed=0, engine="eager")
    assert sol.n_backstop.sum() > 5
    assert sol.ys[-1, :, 0].tolist() == pytest.approx([1.001] * 20, abs=1e-4)


def test_a_sudden_push_on_a_resolved_oscillator_is_no_impact():
    def drift(t, y):
        return torch.stack([y[:, 1], (t > 0.51).double() - 100 * y[:, 0]], 1)

    sde = amil.SDE(drift, lambda t, y: 1e-9 + 0 * y)
    sol = amil.solve(sde, double([[0, 0]] * 4), [0, 1], dt=0.025, seed=0, engine="eager")
    assert sol.n_backstop.all()
    exact = (1 - math.cos(4.9)) / 100
    assert sol.ys[-1, :, 0].tolist() == pytest.approx([exact] * 4, abs=3e-3)
