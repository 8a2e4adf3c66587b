"""Imports run one way, as docs/architecture.md draws them."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
LAYERS = [
    "context",
    "internals plots progress version",
    "advice devices errors arguments",
    "contracts solution",
    "compiler",
    "rows transforms",
    "schedule",
    "noise",
    "model",
    "adapter",
    "interfaces problems",
    "controllers",
    "registry",
    "solvers lattice",
    "stepping",
    "engines",
    "measuring",
    "checks",
    "api",
    "montecarlo studies verification",
    "cli moved",
    "__init__ __main__",
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer.split()}


def imported_by(path, package):
    """Modules as tuples of names. `from a import b` counts as a.b, which may be no module."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            base += tuple(node.module.split(".")) if node.module else ()
            yield from ((*base, alias.name) for alias in node.names)


@pytest.fixture(scope="module")
def imports():
    """For each module of the library, those of the library that it imports."""
    paths = {x.relative_to(ROOT).with_suffix("").parts: x for x in ROOT.glob("amil_torch/**/*.py")}

    def module(name):
        return next(x for x in (name, name[:-1], (*name[:-1], "__init__"), None) if x in paths)

    return {
        name[1:]: {module(x)[1:] for x in imported_by(path, name[:-1]) if x[0] == "amil_torch"}
        for name, path in paths.items()
    }


def test_each_part_imports_only_from_lower_layers(imports):
    upwards = [
        (name, used)
        for name, uses in imports.items()
        for used in uses
        if used[0] != name[0] and HEIGHT[used[0]] >= HEIGHT[name[0]]
    ]
    assert not upwards


def test_no_modules_import_each_other_in_a_circle(imports):
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports)


def test_the_mathematics_knows_the_compiler_only_through_rows(imports):
    users = {name for name, uses in imports.items() if any(x[0] == "compiler" for x in uses)}
    others = {
        name for name in users if name[0] not in ("compiler", "rows", "engines", "transforms")
    }
    assert {name[:2] for name in others} == {("model", "analysis")}


def test_private_names_of_torch_are_used_in_one_module():
    private = r"torch\._(?!_|dynamo\b)|torch\.\w+\._[a-z]|\._(version|schema|cdata|sequence_nr)\b"
    paths = [*ROOT.glob("amil_torch/**/*.py"), *ROOT.glob("plugins/*.py")]
    assert [x.name for x in paths if re.search(private, x.read_text("utf-8"))] == ["internals.py"]


def test_plugins_and_the_library_meet_only_at_the_public_interface():
    for path in ROOT.glob("plugins/*.py"):
        assert not [x for x in imported_by(path, ("plugins",)) if x[0] == "amil_torch" and x[1:]]
    for path in ROOT.glob("amil_torch/**/*.py"):
        assert not [x for x in imported_by(path, ()) if x[0] == "amil_torch_plugins"]
