"""The version, the command's other name, the source archive, and other releases of torch."""

import io
import math
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
import torch
from helpers import states

import amil_torch as amil
from amil_torch import progress

ROOT = Path(__file__).parents[2]


def python(*arguments, cwd=ROOT):
    done = subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_module_runs_as_the_command():
    assert python("-m", "amil_torch", "--version") == f"amil {amil.__version__}\n"


def test_the_source_archive_has_all_that_its_tests_need(tmp_path):
    source = tmp_path / "source"
    leftovers = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "out", "site")
    shutil.copytree(ROOT, source, ignore=leftovers)
    folders = ("tests", "docs", "examples", "plugins", "amil_torch")
    files = (x for folder in folders for x in (source / folder).rglob("*") if x.is_file())
    needed = {x.relative_to(source).as_posix() for x in files} | {"README.md", "constraints.txt"}
    python("-c", "import setuptools.build_meta as backend; backend.build_sdist('..')", cwd=source)
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as archive:
        assert needed <= {name.partition("/")[2] for name in archive.getnames()}


WITHOUT_PRIVATE_NAMES = """
import torch
names = ["_push_on_torch_dispatch_stack", "_autograd", "_functorch", "_has_storage"]
kept = {name: vars(torch._C).pop(name) for name in names}
import amil_torch as amil
vars(torch._C).update(kept)  # torch itself needs them.
rate = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
sde = amil.SDE(lambda t, y: -rate * y**3, lambda t, y: 0.3 * y)
sol = amil.solve(sde, torch.full((4, 1), 300.0).double(), [0, 1], dt=0.1, seed=0)
print(sol.engine, sol.ys[-1].sum().item(), torch.autograd.grad(sol.ys[-1].sum(), rate)[0].item())
print(*sol.notes)
"""


def test_a_torch_that_lacks_a_private_name_solves_eagerly():
    first, notes = python("-c", WITHOUT_PRIVATE_NAMES).splitlines()
    engine, *numbers = first.split()
    rate = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    sde = amil.SDE(lambda t, y: -rate * y**3, lambda t, y: 0.3 * y)
    total = amil.solve(sde, states(4, 300), [0, 1], dt=0.1, seed=0, clock="shared").ys[-1].sum()
    expected = [total.item(), torch.autograd.grad(total, rate)[0].item()]
    assert engine == "eager"
    assert list(map(float, numbers)) == pytest.approx(expected, rel=1e-5)
    assert "lacks torch._C._push_on_torch_dispatch_stack" in notes


@pytest.mark.parametrize(
    ("wanted", "terminal", "shown"), [(None, False, False), (None, True, True), (True, False, True)]
)
def test_a_bar_stays_out_of_logs_unless_it_is_asked_for(wanted, terminal, shown, monkeypatch):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda self: terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    sde, options = amil.SDE(lambda t, y: -y, lambda t, y: 0 * y), {"dt": 0.1, "engine": "eager"}
    found = amil.estimate(sde, [1.0], [0, 1], lambda ys: ys[-1], 4, progress=wanted, **options)
    assert found.mean.item() == pytest.approx(math.exp(-1), abs=1e-3)
    assert ("paths" in stream.getvalue()) == shown
