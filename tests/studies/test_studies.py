"""The study API and the command line."""

import csv
import json
import math
import os

import pytest
import torch
from helpers import double, gbm

import amil_torch as amil
from amil_torch.cli import main

STEPS = [2**-4, 2**-5, 2**-6, 2**-7]


@pytest.fixture(scope="module")
def against_closed_form():
    def exact(t, w):
        return (0.175 * t + 0.5 * w.dW).exp()

    solvers = ["euler", amil.scheme("milstein"), amil.AdaptiveMilstein()]
    return amil.study(gbm(), double([1]), 1, solvers, STEPS, exact=exact)


def test_orders_against_a_closed_form(against_closed_form):
    expected = {"euler": 0.5, "Milstein": 1, "AdaptiveMilstein": 1}
    assert against_closed_form.orders == pytest.approx(expected, abs=0.1)
    for row in against_closed_form.rows:
        assert row.error_low < row.error < row.error_high < 1.5 * row.error
        assert row.error <= row.max_error * (1 + 1e-12)
        assert (row.h_mean, row.backstop_share) == (row.h, 0)
        assert row.seconds > 0


def test_results_print_save_and_plot(against_closed_form, tmp_path):
    result = against_closed_form
    assert f"euler: order {result.orders['euler']:.2f}" in str(result)
    result.to_csv(tmp_path / "a.csv")
    result.to_json(tmp_path / "a.json")
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text("utf-8").splitlines()))
    saved = json.loads((tmp_path / "a.json").read_text("utf-8"))
    assert [float(row["error"]) for row in rows] == [row["error"] for row in saved["rows"]]
    assert (saved["version"], len(rows)) == (1, 12)
    figure = result.plot(tmp_path / "a.png")
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in figure.axes)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_any_label_stays_text(against_closed_form, tmp_path):
    formulas = ["=1+1", "-y", "+a", "@b", "\t=1"]
    labels = [*formulas[:-1], "_mine", "_nolegend_", "$5 or $10", r"$\nosuch$", "a_$^$"]
    row = against_closed_form.rows[0]

    def labelled(names):
        return amil.Study(tuple(row._replace(solver=name) for name in names), 2, 0, "")

    labelled([*formulas, "a=b"]).to_csv(tmp_path / "study.csv")
    with open(tmp_path / "study.csv", newline="", encoding="utf-8") as file:
        cells = [line[0] for line in csv.reader(file)]
    assert cells == ["solver", *(f"'{formula}" for formula in formulas), "a=b"]
    texts = labelled(labels).plot(tmp_path / "study.png").axes[2].get_legend().get_texts()
    assert [text.get_text() for text in texts] == labels
    assert not any(text.get_parse_math() for text in texts)


def test_divergence_is_reported_and_a_jump_at_the_start_shows():
    problem = amil.problems.get("cubic_multiplicative")
    result = amil.study(
        problem.sde, problem.y0, 1, ["milstein", "pmil", "amil"], [2**-6, 2**-10], paths=200
    )
    diverged, recovered, _, pmil, _, adaptive = result.rows
    assert (diverged.status, recovered.status) == ("diverged", "ok")
    assert "diverged" in str(result)
    assert pmil.max_error > 1000 * pmil.error
    assert "assumes states" in pmil.note
    assert pmil.h_mean == pytest.approx(adaptive.h_mean, rel=0.1)


@pytest.mark.parametrize(
    ("name", "h", "h_ref", "expected"),
    [  # From an independent implementation with 200 paths, for the solvers below.
        ("cubic_multiplicative", 2**-10, 2**-17, [4.6e-4, 2.7e-4, 8.2e-4, 4.7e-4, 1.7e-3, 5.8e-4]),
        (
            "planar_noncommutative",
            2**-6,
            2**-11,
            [6.1e-3, 4.8e-3, 8.8e-3, 6.9e-3, 1.5e-2, math.nan],
        ),
    ],
)
@pytest.mark.slow
def test_the_papers_errors(name, h, h_ref, expected):
    sde, y0, t_end, _ = amil.problems.get(name)
    solvers = ["amil+pmil", "amil", "pmil", "ssbm", "tmil", "tsrk1"]
    result = amil.study(sde, y0, t_end, solvers, [h], reference="pmil", h_ref=h_ref)
    assert [row.error for row in result.rows] == pytest.approx(expected, rel=0.2, nan_ok=True)
    assert (result.rows[-1].status == "refused") == math.isnan(expected[-1])


def test_a_study_of_a_model_that_cannot_be_compiled():
    sde = amil.SDE(lambda t, y: -float(t) * y, lambda t, y: 0.5 * y)
    result = amil.study(
        sde, torch.ones(1), 1, {"mine": "milstein"}, STEPS[:3], paths=200, h_ref=2**-9
    )
    assert result.orders["mine"] == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_the_quick_reproduction(tmp_path):
    assert main(["reproduce", "--quick", "--out", str(tmp_path)]) == 0
    assert {path.stem for path in tmp_path.glob("*.png")} == {"scalar", "telomere", "planar"}
    for name in amil.problems.names()[:5]:
        orders = json.loads((tmp_path / f"{name}.json").read_text("utf-8"))["orders"]
        assert all(0.85 < order < 1.5 for order in orders.values() if order is not None)
    assert json.loads((tmp_path / "backstop.json").read_text("utf-8"))["slope"] == pytest.approx(
        -1.08, abs=0.1
    )
    lengths = list(csv.DictReader((tmp_path / "telomere.csv").read_text("utf-8").splitlines()))
    first, last = ({name: float(x) for name, x in lengths[i].items()} for i in (1, -1))
    assert [last["amil"], last["tsrk1"]] == pytest.approx([last["ssbm"]] * 2, abs=0.1)
    assert last["ssbm"] == pytest.approx(804, abs=150)
    assert first["pmil"] == pytest.approx(205, abs=1)
    assert last["tmil"] > 980


def test_study_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "my_model.py").write_text(
        "class Model:\n    noise_type, sde_type = 'diagonal', 'ito'\n"
        "    def f(self, t, y): return -y\n    def g(self, t, y): return 0.5 * y\n"
    )
    assert main(["study", "my_model:Model", "--y0", "0.5", "--steps", "2^-4", "0.03125"]) == 0
    assert "amil: order" in capsys.readouterr().out
    assert sorted(os.listdir("out")) == ["study.csv", "study.json", "study.png"]


def test_plugins_command(capsys):
    assert main(["plugins"]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["backstop", "ssbm", "amil_torch_plugins.ssbm", "(amil-torch)"] in lines


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("reproduce lorenz", "invalid choice"),
        ("reproduce --out a_file/out", "cannot write to"),
        ("study no_such_module:sde", "No module named"),
        ("study helpers:nothing", "has no attribute"),
        ("study helpers", "module:object"),
        ("study helpers:gbm", "--y0"),
        ("study helpers:gbm --y0 1 --solvers rk4", "Unknown scheme 'rk4'"),
        ("study helpers:gbm --y0 1 --reference rk4", "Unknown scheme 'rk4'"),
        ("study helpers:gbm --y0 1 --steps x", "invalid step_size"),
    ],
)
def test_mistakes_get_one_line(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a_file").touch()
    with pytest.raises(SystemExit) as stop:
        raise SystemExit(main(arguments.split()))
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code
    assert message in line
