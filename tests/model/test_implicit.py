"""The implicit step, where the coordinates have very different units."""

import pytest
import torch
from helpers import assert_close, both_engines, double, with_drift

import amil_torch as amil

# One coordinate moves steadily into a narrow zone, where the other adds up a large rate. The speed,
# the zone's place and width, the rate, and the step:
ZONES = {
    "a cell in a laser's beam, in m, photons and s": (1, 1.25e-3, 8e-6, 2e9, 2e-5),
    "a probe in a radiation belt, in km, particles and s": (8, 2e4, 30, 1e12, 10),
    "a strip in a furnace, in m, J and s": (2, 40, 0.4, 5e7, 0.5),
    "a peak at a detector, in mL, counts and min": (1.5, 12, 0.03, 4e8, 0.05),
    "a laser swept over a line, in nm, photons and s": (0.1, 780, 2e-5, 1e10, 5e-4),
}


def one_step(drift, y0, h, engine, **options):
    solver = amil.FixedStep("ssbm", h)
    return amil.solve(with_drift(drift, 0), y0, [0, h], solver, engine=engine, **options)


@pytest.mark.parametrize("name", ZONES)
def test_a_small_coordinate_does_not_wait_for_the_residual_of_a_large_one(name):
    speed, place, width, rate, h = ZONES[name]

    def drift(t, y):
        inside = (-2 * ((y[:, 0] - place) / width) ** 2).exp()
        return torch.stack([speed + 0 * inside, rate * inside], 1)

    y0 = double([[place - 1.4 * speed * h, 0]])
    end = y0 + double([speed * h, 0])
    expected = y0 + h * drift(0, end)
    assert_close(one_step(drift, y0, h, "eager").ys[-1] / expected, torch.ones_like(y0), 1e-6)


@both_engines
def test_a_grain_that_hits_a_hertzian_floor(engine):
    def drift(t, y):
        return torch.stack([y[:, 1], -9810 + 3e7 * (-y[:, 0]).relu() ** 1.5 - 100 * y[:, 1]], 1)

    y0, h = double([[0.0038, -101]]), 5e-4
    z = one_step(drift, y0, h, engine).ys[-1]
    assert_close(z, y0 + h * drift(0, z), 1e-9)


def test_no_root_is_found_against_a_flow_that_blows_up():
    """z = y + h z³ has only a negative root here."""
    y0 = 2 + torch.rand(200, 2, dtype=torch.float64)
    sol = one_step(lambda t, y: y**3, y0, 0.05, "fused", on_failure="mask")
    assert (sol.status > 0).double().mean() > 0.95
