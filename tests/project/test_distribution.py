"""The docs' code, and the package as it is installed."""

import math
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import amil_torch as amil

ROOT = Path(__file__).parents[2]
PAGES = [
    path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in path.read_text("utf-8")
]


def code_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def python(*arguments, cwd, **environment):
    command, environment = [sys.executable, *map(str, arguments)], os.environ | environment
    done = subprocess.run(
        command, cwd=cwd, env=environment | {"OMP_NUM_THREADS": "1"}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "AmilWarning" not in done.stderr, done.stderr
    return done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.measured
@pytest.mark.slow
def test_the_code_of_each_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("page.py").write_text("\n".join(code_blocks(page)), "utf-8")
    runpy.run_path("page.py")


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs" / "api.rst").read_text("utf-8")
    assert not [name for name in amil.__all__ if not re.search(rf"(:: |`|\.){name}\b", reference)]


def test_the_links_of_the_readme_lead_to_files():
    targets = re.findall(r"\]\((?!https:)([^)#]+)", (ROOT / "README.md").read_text("utf-8"))
    assert targets
    assert not [target for target in targets if not (ROOT / target).exists()]


def pip(*arguments, cwd):
    python("-m", "pip", *arguments, "--no-deps", "--no-build-isolation", "--no-index", cwd=cwd)


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_installed_package_runs_the_quick_start(route, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "*.egg-info", "build", "out"))
    if route == "wheel":
        pip("wheel", source, cwd=tmp_path)
        (package,) = tmp_path.glob("*.whl")
    else:
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for command in (["init"], ["add", "."], ["commit", "-m", "Test"]):
            subprocess.run([*git, *command], cwd=source, check=True, capture_output=True)
        package = f"git+{source.as_uri()}"
    pip("install", "--target", site, package, cwd=tmp_path)
    where = "import amil_torch_plugins.ssbm as ssbm; print(amil.__file__, ssbm.__file__)"
    printed = python(
        "-c", code_blocks(ROOT / "README.md")[0] + where, cwd=tmp_path, PYTHONPATH=str(site)
    )
    assert printed.count(str(site)) == 2
    assert (site / "amil_torch" / "py.typed").exists()
    assert not (site / "plugins").exists()
    (metadata,) = site.glob("amil_torch-*/METADATA")
    description = metadata.read_text("utf-8")
    assert "`docs/first-solve.md`" in description
    assert all(link.startswith("https://") for link in re.findall(r"\]\((.*?)\)", description))


def test_the_example_plugin_installs_and_is_found(tmp_path):
    shutil.copytree(ROOT / "examples" / "backstop_plugin", tmp_path / "source")
    pip("install", "--target", "site", "./source", cwd=tmp_path)
    code = """
import torch
import amil_torch as amil
sde = amil.SDE(lambda t, y: y - y**3, lambda t, y: 0 * y)
sol = amil.solve(sde, torch.full((1, 1), 1e4), [0, 1], dt=0.01, backstop="balanced", engine="fused")
print(sol.n_backstop.item(), sol.ys[-1].item())
"""
    backstop_steps, end = map(float, python("-c", code, cwd=tmp_path, PYTHONPATH="site").split())
    assert backstop_steps > 0
    assert end == pytest.approx((1 - math.exp(-2)) ** -0.5, abs=1e-3)  # The solution from infinity.


def test_the_example_plugin_is_the_one_of_the_tutorial():
    source = (ROOT / "examples" / "backstop_plugin" / "amil_balanced.py").read_text("utf-8")
    tutorial = (ROOT / "docs" / "backstop-tutorial.md").read_text("utf-8")
    parts = source.split("\n\n\n")[1:]
    assert len(parts) == 2
    assert all(part in tutorial for part in parts)
