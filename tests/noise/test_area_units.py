"""Below a span of 1, the unit of time changes neither an area's terms nor the paths."""

import pytest
import torch
from helpers import area_model, assert_close, states

import amil_torch as amil


def in_unit(unit):
    """The same paths, over a span of `unit`."""
    g = area_model().g
    return amil.SDE(lambda t, y: 0 * y, lambda t, y: g(t, y) / unit**0.5, "general")


def fresh(unit, area):
    solver = amil.FixedStep("milstein", unit / 8, area)
    return amil.solve(in_unit(unit), states(4, 0, 0), [0, unit], solver, seed=0).ys


def on_a_lattice(unit, area):
    return amil.BrownianLattice(0, unit, (4, 2), 64, levy_area=area).increment(0, unit).area / unit


@pytest.mark.parametrize("way", [fresh, on_a_lattice])
@pytest.mark.parametrize("area", ["auto", "fourier", "subdivision"])
def test_a_short_span_gives_the_paths_of_a_unit_span(way, area):
    assert_close(way(2.0**-40, area), way(1, area))


def test_a_long_span_keeps_the_terms_of_its_step():
    solver, y0 = amil.FixedStep("milstein", 1 / 8, "fourier"), states(4, 0, 0)
    ys = amil.solve(area_model(), y0, [0, 1, 4], solver, seed=0).ys
    assert_close(ys[:2], fresh(1, "fourier"))


def test_multilevel_lattices():
    def mean(unit):
        options = {"solver": amil.FixedStep("milstein", unit / 2, "fourier"), "engine": "eager"}
        sde, ts = in_unit(unit), [0, unit]
        return amil.estimate(sde, [0.0, 0], ts, lambda ys: ys[-1], None, 0.2, 0, **options).mean

    assert_close(mean(2.0**-40), mean(1))


def test_given_areas_must_be_antisymmetric_in_any_unit():
    with pytest.raises(ValueError, match="antisymmetric"):
        amil.BrownianLattice.from_increments(
            torch.zeros(1, 1, 2), 0, 1e-9, torch.full((1, 1, 2, 2), 1e-9)
        )
