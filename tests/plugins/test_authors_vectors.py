"""Against the MATLAB program of Kelly, Lord and Sun (github.com/Gabriel-Lord/Fandi-Sun-Thesis).

data/authors_vectors.json holds what that program returned under Octave 7.3.
"""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import adaptive, assert_close, both_engines, double

import amil_torch as amil

VECTORS = json.loads(
    (Path(__file__).parents[1] / "data" / "authors_vectors.json").read_text("utf-8")
)
pytestmark = pytest.mark.filterwarnings("ignore:.*assumes states of size about 1")


@both_engines
@pytest.mark.parametrize("case", VECTORS["steps"], ids=lambda case: case["problem"])
def test_one_step_of_each_scheme(case, engine):
    h, area = case["h"], case.get("A01")
    areas = None if area is None else double([[[[0, area], [-area, 0]]]])
    noise = amil.BrownianLattice.from_increments(double([[case["dW"]]]), 0, h, areas)
    sde = amil.problems.get(case["problem"]).sde
    for scheme, expected in case["expected"].items():
        solver = amil.FixedStep(scheme, h)
        sol = amil.solve(sde, double([case["y"]]), [0, h], solver, noise, engine=engine)
        assert_close(sol.ys[-1, 0], expected)


@both_engines
@pytest.mark.parametrize("case", VECTORS["paths"], ids=lambda case: case["problem"])
def test_adaptive_paths(case, engine):
    cells, paths, y0 = case["cells"], case["paths"], case["y0"]
    normals = np.random.RandomState(case["seed"]).standard_normal((cells, paths, len(y0)))
    noise = amil.BrownianLattice.from_increments(torch.tensor(normals) / math.sqrt(cells), 0, 1)
    solver = adaptive(case["h_max"], "pmil", rho=case["rho"], kappa=case["kappa"])
    sde = amil.problems.get(case["problem"]).sde
    sol = amil.solve(sde, double([y0] * paths), [0, 1], solver, noise, engine=engine)
    assert_close(sol.ys[-1], case["y_final"])
