"""Models from other fields, and the kinds of error that are hard to measure in them."""

import importlib
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import states, with_drift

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
