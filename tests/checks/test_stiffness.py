"""A stiff or oscillating problem comes out right, or with a warning whose advice is right."""

import math

import pytest
import torch
from helpers import advised_step, assert_mean, double, states
from verdicts import nothing_found

import amil_torch as amil
from amil_torch.errors import collecting_warnings

PERIODS = 2000 * math.pi


def right_or_advised(error, dt):
    """`error(dt)` is relative. A warning needs some cause, and must name a step that will do."""
    with collecting_warnings() as messages:
        found = error(dt)
    if not messages:
        assert abs(found) <= 0.1
        return
    assert abs(found) > 0.04
    assert abs(error(advised_step(messages[0]))) <= 0.1


def energy_error(matrix, y0, energy, span):
    def error(dt):
        sde = amil.SDE(lambda t, y: y @ matrix.T, lambda t, y: 0 * y)
        ys = amil.solve(sde, states(1, *y0), [0, span], dt=dt, engine="fused").ys[:, 0]
        return float(energy(ys[1]) / energy(ys[0])) - 1

    return error


@pytest.mark.parametrize("turn", [0.01, 0.03, 0.04, 0.1, 1, 100])
def test_an_undamped_oscillator(turn):
    omega = 3e5

    def energy(y):
        return (omega * y[0]) ** 2 + y[1] ** 2

    matrix = double([[0, 1], [-(omega**2), 0]])
    right_or_advised(energy_error(matrix, [1, 0], energy, PERIODS / omega), turn / omega)


@pytest.mark.parametrize("turn", [0.02, 0.05, 0.1, 1, 100])
def test_a_chain_of_oscillators(turn):
    springs = 1e6 * double([[2, -1, 0], [-1, 2, -1], [0, -1, 2]]) / 3.5
    matrix = torch.block_diag(torch.eye(3), -springs).roll(3, 1)

    def energy(y):
        return y[:3] @ springs @ y[:3] + y[3:] @ y[3:]

    right_or_advised(energy_error(matrix, [1, 0, 0, 0, 0, 0], energy, PERIODS / 1e3), turn / 1e3)


@pytest.mark.parametrize(("decay", "dt"), [(2, 0.01), (2, 0.1), (4, 10), (10, 0.1)])
def test_an_oscillation_beside_a_faster_decay(decay, dt):
    matrix = double([[0, 1, 0], [-1, 0, 0], [0, 0, -decay]])
    right_or_advised(energy_error(matrix, [1, 0, 1], lambda y: y[:2] @ y[:2], PERIODS), dt)


@pytest.mark.parametrize("stiffness", [0.1, 0.25, 3, 200, 260, 400, 1e4, 1e6])
def test_the_variance_of_a_decay(stiffness):
    def error(dt):
        sde = amil.SDE(lambda t, y: -1e3 * y, lambda t, y: torch.full_like(y, 2e3**0.5))
        span = max(0.005, dt / 50)
        ys = amil.solve(sde, states(6000, 0), [0, span], dt=dt, seed=0, engine="fused").ys
        return float(ys[-1].var()) - 1

    right_or_advised(error, stiffness / 1e3)


def resonator(span=2e-4, **options):
    """At 50 kHz, in SI units. Returns the squared positions over their true mean."""
    omega, variance = 2 * math.pi * 5e4, 1.1e-18
    matrix = double([[0, 1], [-(omega**2), -omega / 10]])
    noise = double([0, (omega**3 * variance / 5) ** 0.5])
    sde = amil.SDE(lambda t, y: y @ matrix.T, lambda t, y: noise.expand_as(y))
    ys = amil.solve(sde, states(1000, 0, 0), [0, span], seed=0, engine="fused", **options).ys
    return ys[-1, :, 0] ** 2 / variance


@pytest.mark.parametrize(
    "options",
    [
        lambda dt: {"dt": 100 * dt},
        lambda dt: {"solver": amil.AdaptiveMilstein(h_max=dt)},
    ],
    ids=["default", "milstein"],
)
def test_the_advice_gives_a_resonator_its_variance(options):
    with pytest.warns(amil.AmilWarning, match="too long") as caught:
        resonator(**options(1e-5))
    advised = float(str(caught[0].message).split()[-1][:-1])
    again = {"dt": advised} if "dt" in options(1) else options(advised)
    assert_mean(resonator(**again), 1, bias=0.06)


@pytest.mark.parametrize("share", [0.5, 1])
def test_a_measured_error_has_the_last_word_only_over_the_whole_span(share, monkeypatch):
    nothing_found(monkeypatch, share)
    sde = amil.SDE(lambda t, y: -190 * y, lambda t, y: torch.ones_like(y))
    with collecting_warnings() as said:
        amil.solve(sde, states(4, 0), [0, 0.5], amil.FixedStep("euler", 0.01), check=True)
    assert len(said) == (share < 1)


@pytest.mark.measured
def test_an_oscillation_that_quartered_steps_also_damp_away_still_warns():
    error = energy_error(double([[0, 1], [-1, 0]]), [1, 0], lambda y: y @ y, 1e7)
    with pytest.warns(amil.AmilWarning, match="stiff or oscillating"):
        assert error(1e6) == pytest.approx(-1)


def test_a_scheme_that_copes_is_not_blamed():
    assert_mean(resonator(1e-3, solver=amil.FixedStep("trapezoid", 1e-5)), 1)
    settling = amil.SDE(lambda t, y: 1e4 * (1 - y), lambda t, y: 0 * y)
    ys = amil.solve(settling, states(2, 0), [0, 1], amil.FixedStep("ssbm", 0.01)).ys
    assert ys[-1].flatten().tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize("rate", [130, 190])
def test_cells_that_are_too_long_for_the_rate_warn(rate):
    sde = amil.SDE(lambda t, y: -rate * y, lambda t, y: torch.ones_like(y))
    with pytest.warns(amil.AmilWarning, match="too long"):
        amil.solve(sde, states(4, 0), [0, 1], noise=amil.BrownianLattice(0, 1, (4, 1), 100), dt=0.1)


def test_the_engine_is_chosen_by_the_steps_that_are_really_taken():
    """At dt alone this heat equation would take 40 steps, and its rate makes them 2,600."""

    def f(t, y):
        return 64**2 * (y.roll(1, 1) - 2 * y + y.roll(-1, 1))

    sde = amil.SDE(f, lambda t, y: torch.full_like(y, 8))
    sol = amil.solve(sde, states(200, *[0] * 64), [0, 0.04], seed=0)
    assert sol.engine == "fused" and sol.n_steps.max() <= 1.05 * 0.04 * 4 * 64**2 / 0.25
    rates = (2 * 64 * (math.pi * torch.arange(1, 64) / 64).sin()) ** 2
    variance = 0.04 + float((-(-2 * rates * 0.04).expm1() / (2 * rates)).sum())
    assert_mean(sol.ys[-1].square().mean(1), variance)
