"""Every solver warns of moves that rounding swallows, and of nothing else."""

import pytest
import torch
from helpers import adaptive, states
from verdicts import nothing_found

import amil_torch as amil
from amil_torch.errors import collecting_warnings

EULER = amil.FixedStep("euler", 0.01)


def warns(f, y0, solver=EULER, end=1, g=0.0):
    y0 = torch.tensor(y0) if isinstance(y0, list) else y0
    sde = amil.SDE(lambda t, y: f(t, y) + 0 * y, lambda t, y: torch.full_like(y, g))
    with collecting_warnings() as said:
        amil.solve(sde, y0, [0, end], solver, seed=0, engine="eager")
    return any("rounding distorts" in x for x in said)


def columns(*values):
    return torch.stack(values, 1)


@pytest.mark.parametrize(
    "solver",
    [EULER, amil.FixedStep("ssbm", 0.02), adaptive(0.02, rho=2), None],
    ids=["euler", "ssbm", "paper", "default"],
)
def test_every_solver_warns(solver):
    assert warns(lambda t, y: 1, [[1e6]], solver, end=1 if solver else 0.6)


SWALLOWED = {
    "an orbit's radius, from rest": (lambda t, y: columns(y[:, 1], 9 + 0 * y[:, 0]), [[7e6, 0]]),
    "a pressure that rises late": (lambda t, y: 0.3 * (t > 0.5), [[101325.0]]),
    "a slow stock beside a fast one": (
        lambda t, y: columns(1 + 0 * y[:, 0], -50 * y[:, 1]),
        [[1e6, 1]],
    ),
    "one large account among small ones": (lambda t, y: 2, [[1.0], [5], [1e6]]),
    "a slow decay": (lambda t, y: -2e-6 * y, [[6e23]]),
    "seconds since 1970 in float64": (lambda t, y: 1e-5, states(1, 1.7e9)),
}
HARMLESS = {
    "at rest": (lambda t, y: 0, [[1e6]]),
    "near equilibrium": (lambda t, y: 20 * (300 - y), [[300.00003]]),
    "an exchange near balance": (lambda t, y: 20 * (y.flip(1) - y), [[300, 300.00006]]),
    "one slow path by chance": (lambda t, y: y - 1, [[0.5], [1.000002], [2], [3]]),
    "large and fast": (lambda t, y: 1e4, [[1e6]]),
    "slow only at first": (lambda t, y: 1 + 1e4 * t * (1 - 2 * t) * (1 - t), [[1e6]]),
}


@pytest.mark.parametrize("name", SWALLOWED)
def test_swallowed_moves_warn(name):
    assert warns(*SWALLOWED[name])


@pytest.mark.parametrize("name", HARMLESS)
def test_no_false_alarm(name):
    assert not warns(*HARMLESS[name])


def test_a_measured_error_of_zero_does_not_silence_it(monkeypatch):
    nothing_found(monkeypatch, share=1)
    assert warns(*SWALLOWED["a pressure that rises late"])


def test_swallowed_noise_warns():
    assert warns(lambda t, y: 0, [[1e6]], g=0.1, end=4) is False  # Two spacings in all.
    assert warns(lambda t, y: 0, [[1e6]] * 4, g=2.0, end=16)


def test_moves_of_whole_spacings_are_exact():
    assert not warns(lambda t, y: 1, [[1e5]], amil.FixedStep("euler", 2**-7), end=2)


@pytest.mark.parametrize("unit", [2.0**-40, 2.0**40])
def test_the_warning_has_no_unit(unit):
    solver = amil.FixedStep("euler", 0.02 / unit)
    assert warns(lambda t, y: unit**2, [[1e6 * unit]], solver, end=1 / unit)
    assert not warns(lambda t, y: 1e4 * unit**2, [[1e6 * unit]], solver, end=1 / unit)
