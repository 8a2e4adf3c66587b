"""The examples, which check themselves against known values, and `Solution.plot`."""

import dataclasses
import math
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

import amil_torch as amil

ROOT = Path(__file__).parents[2]
GALLERY = sorted({path.stem for path in ROOT.glob("examples/*.py")} - {"common", "demo"})


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(name):
        monkeypatch.syspath_prepend(ROOT / "examples")
        monkeypatch.setattr(sys, "argv", [name, str(tmp_path)])
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
        assert (tmp_path / f"{name}.png").exists()
        return capsys.readouterr().out

    return run


@pytest.mark.measured
@pytest.mark.parametrize("name", GALLERY)
@pytest.mark.slow
def test_each_example_meets_its_known_values_and_is_in_the_manual(name, run):
    assert ", known " in run(name)
    page = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    assert f"examples/{name}.py" in page
    assert f"gallery/{name}.png" in page


def test_an_example_fails_if_it_misses_its_value():
    check = runpy.run_path(str(ROOT / "examples" / "common.py"))["check"]
    for found in (1.2, math.nan):
        with pytest.raises(SystemExit, match="off by"):
            check("x", found, 1, within=0.1)


@pytest.mark.slow
def test_the_demo_solves_every_problem(run):
    rows = re.findall(r"(\d+) +([\d.]+)% ", run("demo"))
    assert len(rows) == len(amil.problems.names())
    assert all(int(steps) >= 128 and float(share) < 10 for steps, share in rows)


def brownian(ts, y0=None, **options):
    sde = amil.SDE(lambda t, y: 0 * y, lambda t, y: torch.ones_like(y))
    y0 = torch.zeros(2, 3) if y0 is None else y0
    return amil.solve(sde, y0, ts, dt=0.25, engine="eager", **options)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize("breakpoints", [None, [0.3]])
@pytest.mark.parametrize("ts", [[0, 0.5, 1], [1, 0.5, 0], [[0, 0.5], [1, 2]], [0.5]])
def test_a_solution_has_the_times_that_were_asked_for(ts, breakpoints, ax):
    sol = brownian(ts, breakpoints=breakpoints)
    assert sol.ts.tolist() == ts
    line = sol.plot(coordinate=2, ax=ax).lines[1]
    assert line.get_xdata().tolist() == [t[1] if isinstance(t, list) else t for t in ts]
    assert line.get_ydata().tolist() == sol.ys[:, 1, 2].tolist()


def test_the_band_holds_its_share_of_the_paths(ax):
    sol = brownian([0, 1], torch.zeros(20_000, 1, requires_grad=True))
    heights = sol.plot(band=0.95, ax=ax).collections[0].get_paths()[0].vertices[:, 1]
    assert [heights.min(), heights.max()] == pytest.approx([-1.96, 1.96], abs=0.06)


def test_the_band_says_that_it_leaves_out_failed_paths(ax):
    sol = brownian([0, 1, 2])
    sol.ys[1, 0] = sol.ys[2] = math.nan
    assert "surviving" in sol.plot(ax=ax).collections[0].get_label()
    assert ax.lines[-1].get_ydata().tolist() == [0, sol.ys[1, 1, 0]]


def test_step_sizes_are_drawn_on_a_new_figure():
    ax = brownian([1, 0], record_steps=True).plot("steps", paths=1)
    pyplot.close(ax.figure)
    (line,) = ax.lines
    assert np.allclose(line.get_xydata(), [[t, 0.25] for t in (1, 0.75, 0.5, 0.25)])


def test_a_plot_that_cannot_be_drawn_says_why(monkeypatch):
    sol = brownian([0, 1])
    for solution, options, message in [
        (sol, {"what": "steps"}, "record_steps=True"),
        (sol, {"what": "band"}, "paths"),
        (sol, {"coordinate": 3}, "coordinate"),
        (sol, {"coordinate": lambda ys: ys}, r"shape \(2, 2\)"),
        (sol, {"band": 90}, "share"),
        (dataclasses.replace(sol, ys=1j * sol.ys), {}, "Complex"),
        (dataclasses.replace(sol, ts=None), {}, "without its times"),
    ]:
        with pytest.raises(ValueError, match=message):
            solution.plot(**options)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        sol.plot()
