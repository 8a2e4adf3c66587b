"""`explain` names what would run, and the lines that keep a model from compiling."""

import inspect
import math

import numpy as np
import pytest
import torch
from helpers import area_model, gbm, states, with_drift

import amil_torch as amil
from amil_torch.checks import model as checks_of_the_model

DOSES = torch.tensor([0.0, 0.5])


def forced(t, y):
    damping = -y * y.sum(1, keepdim=True)
    return damping + math.sin(t)  # here


def switched(t, y):
    if t < 0.5:  # here
        return -y
    return y


def in_numpy(t, y):
    return torch.from_numpy(np.sin(y.detach().numpy()))  # here


def counted(t, y):
    return len(DOSES[t >= DOSES]) - y  # here


def mean_field(t, y):
    own = y.mean(1, keepdim=True)
    return y.mean(0) - own  # here


def spectral(t, y):
    return torch.fft.fft(y).real  # here


def jittery(t, y):
    return torch.randn_like(y)  # here


def exotic(t, y):
    return torch.special.airy_ai(y)  # here


@pytest.mark.parametrize(
    ("drift", "what", "remedy"),
    [
        (forced, "reads t into Python", "t.sin()"),
        (switched, "reads t into Python", "torch.where(t <"),
        (in_numpy, "numpy reads y into Python", "np.sin(y)"),
        (counted, "a shape that depends on t", "mask.sum()"),
        (mean_field, "mean mixes the paths", "one row of y"),
        (spectral, "cannot tell that _fft", "operations that compile"),
        (jittery, "draws random numbers", "Put the noise into g"),
        (exotic, "airy_ai", "operations that compile"),
    ],
)
def test_the_line_and_its_remedy(drift, what, remedy):
    lines, first = inspect.getsourcelines(drift)
    (offset,) = (i for i, line in enumerate(lines) if "# here" in line)
    text = amil.explain(with_drift(drift), states(5, 1, 2), [0, 1])
    (heading,) = (line for line in text.splitlines() if line.startswith(__file__))
    assert heading.startswith(f"{__file__}:{first + offset}: ")
    assert what in heading
    assert lines[offset].strip() in text
    assert remedy in " ".join(text.split())
    assert "eager, because" in text


@pytest.mark.parametrize("options", [{}, {"dt": 0.5}, {"engine": "eager"}, {"clock": "shared"}])
def test_it_names_the_engine_that_solve_takes(options):
    arguments = gbm(), states(100, 1), [0, 1]
    state = torch.get_rng_state()
    text = amil.explain(*arguments, **options)
    assert torch.equal(state, torch.get_rng_state())
    assert f"engine     {amil.solve(*arguments, **options).engine}" in text
    assert __file__ not in text


def test_it_names_the_solver_the_areas_and_the_gradients():
    y0 = states(3, 0, 0).requires_grad_()
    text = " ".join(amil.explain(area_model(), y0, [0, 1], engine="eager", dt=0.01).split())
    for fact in ("RateBounded(h_max=0.01", "numbers for Lévy areas", "by backpropagation"):
        assert fact in text


def test_a_slow_solve_points_to_it_once(monkeypatch, caplog):
    monkeypatch.setattr(checks_of_the_model, "_SLOW_SECONDS", 0)
    checks_of_the_model._log_once.cache_clear()
    for drift in (forced, forced, mean_field):
        amil.sdeint(with_drift(drift), states(2, 1), [0, 1], dt=0.1)
    (record,) = caplog.records
    assert "reads t into Python" in record.message
    assert "explain" in record.message
