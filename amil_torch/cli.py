"""The command `amil`."""

from __future__ import annotations

import argparse
import functools
import importlib
import os
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from . import registry
from .errors import SolveError
from .studies.convergence import study
from .verification.api import KINDS, verify
from .version import __version__

_FIGURES = ("scalar", "telomere", "planar")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"amil: {message}\n")


def step_size(text: str) -> float:
    """A number, or a power such as 2^-6."""
    base, _, exponent = text.partition("^")
    return float(float(base) ** float(exponent or 1))


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="amil", description="Adaptive Milstein methods for SDEs.")
    parser.add_argument("--version", action="version", version=f"amil {__version__}")
    commands = parser.add_subparsers(required=True, metavar="command")

    paper = commands.add_parser("reproduce", help="draw the figures of Kelly, Lord and Sun")
    paper.set_defaults(run=_reproduce)
    paper.add_argument(
        "figure", nargs="?", default="all", choices=["all", *_FIGURES, "1", "2", "3"]
    )
    paper.add_argument("--quick", action="store_true", help="with fewer paths")

    own = commands.add_parser("study", help="measure the strong convergence of solvers on your SDE")
    own.set_defaults(run=_study)
    own.add_argument(
        "target", metavar="module:object", help="an SDE, a problem, or a function that makes one"
    )
    own.add_argument("--y0", type=float, nargs="+", help="default: the object's y0")
    own.add_argument("--t-end", type=float, help="default: the object's t_end, or 1")
    own.add_argument("--solvers", nargs="+", default=["amil", "ssbm"], help="default: amil ssbm")
    own.add_argument(
        "--steps",
        type=step_size,
        nargs="+",
        help="such as 0.01 or 2^-6; default: t_end times 2^-5 ... 2^-9",
    )
    own.add_argument("--paths", type=int, default=1000, help="default: 1000")
    own.add_argument("--reference", default="ssbm", help="default: ssbm")
    own.add_argument("--h-ref", type=step_size, help="default: the smallest step / 16")
    own.add_argument("--seed", type=int, default=0, help="default: 0")
    for command in (paper, own):
        command.add_argument(
            "--out", type=Path, default=Path("out"), metavar="DIR", help="default: out"
        )

    test = commands.add_parser("verify", help="test a plugin; the exit status is 1 if it fails")
    test.set_defaults(run=_verify)
    test.add_argument("plugin", metavar="NAME", help="a registered name, or module:object")
    test.add_argument("--kind", choices=list(KINDS), help="default: what it is registered as")

    commands.add_parser("plugins", help="list what is registered").set_defaults(run=_plugins)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        return int(options.run(options) or 0)
    except (ValueError, TypeError, ImportError, OSError, SolveError) as error:
        print("amil:", *str(error).split(), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


def _prepare(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(
            f"cannot write to {folder} ({error.strerror}). Choose another --out."
        ) from None


def _reproduce(options: argparse.Namespace) -> None:
    from .studies import paper  # It needs matplotlib.

    _prepare(options.out)
    for number, name in enumerate(_FIGURES, 1):
        if options.figure in ("all", name, str(number)):
            getattr(paper, name)(options.quick, options.out)
            print(f"wrote {options.out / name}.png")


def _load(target: str, make: bool = True) -> Any:
    module, _, attribute = target.partition(":")
    if not module or not attribute:
        raise ValueError(f"{target!r} must have the form module:object, such as models:Heston.")
    sys.path.insert(0, os.getcwd())
    try:
        found: Any = importlib.import_module(module)
        found = functools.reduce(getattr, attribute.split("."), found)
        is_maker = isinstance(found, type) or (callable(found) and not hasattr(found, "noise_type"))
        return found() if make and is_maker else found
    except Exception as error:
        raise ImportError(f"cannot load {target}: {error}") from None


def _study(options: argparse.Namespace) -> None:
    found = _load(options.target)
    y0 = options.y0 or getattr(found, "y0", None)
    if y0 is None:
        raise ValueError(f"{options.target} has no y0. Give the starting state with --y0.")
    t_end = getattr(found, "t_end", 1) if options.t_end is None else options.t_end
    steps = options.steps or [t_end * 2.0**-k for k in range(5, 10)]
    _prepare(options.out)
    settings = {name: getattr(options, name) for name in ("paths", "reference", "h_ref", "seed")}
    sde = getattr(found, "sde", found)
    result = study(sde, y0, t_end, options.solvers, steps, **settings)
    print(result)
    result.to_csv(options.out / "study.csv")
    result.to_json(options.out / "study.json")
    try:
        result.plot(options.out / "study.png")
    except ImportError as error:
        print(f"amil: no figure. {error}", file=sys.stderr)
    print(f"\nwrote {options.out / 'study'}.*")


def _verify(options: argparse.Namespace) -> int:
    name = options.plugin
    result = verify(_load(name, make=False) if ":" in name else name, options.kind)
    print(result)
    return 0 if result.passed else 1


def _plugins(options: argparse.Namespace) -> None:
    for entry in sorted(registry.entries(), key=lambda entry: entry[:2]):
        print(f"{entry.kind:<11} {entry.name:<20} {entry.origin}")
