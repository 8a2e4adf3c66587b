"""`verify`: finds out what a plugin is, and runs the tests of that kind on a copy of it."""

from __future__ import annotations

import copy
import traceback
from typing import Any

import torch

from .. import registry
from ..arguments import one_of
from ..errors import collecting_warnings
from ..interfaces import Controller, LevyArea, Scheme
from .areas import area_tests
from .common import LIBRARIES, line_of
from .controllers import controller_tests
from .report import Finding, Result, Tests, Verification
from .schemes import scheme_tests

KINDS = {"backstop": Scheme, "scheme": Scheme, "levy_area": LevyArea, "controller": Controller}
_H_MAX = 0.01  # Of a controller that comes as a name or a class.


def verify(plugin: Any, kind: str | None = None) -> Verification:
    """Tests a scheme, a backstop, a Lévy-area generator or a controller, in some seconds.

    A plugin's fault is a failed row of the result, and no exception. The plugin and torch's random
    state are left as they were.

    Args:
        plugin: A registered name, an instance, or a class.
        kind: "scheme", "backstop", "levy_area" or "controller". By default a scheme counts as a
            backstop, and must stay bounded, if its name or its class is registered as one.
    """
    kind, factory = _identified(plugin, kind)
    name = plugin if isinstance(plugin, str) else getattr(plugin, "__name__", type(plugin).__name__)
    rows = []
    with (
        torch.random.fork_rng(devices=[]),
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.device("cpu"),
        collecting_warnings(),  # They would be about the tests' own models.
    ):
        try:
            for test, run in _tests(kind, factory):
                try:
                    rows.append(Finding(test, *run()))
                except Exception as error:
                    rows.append(Finding(test, *_raised(error)))
                if rows[-1][:2] == ("shapes", "FAIL"):  # Every other test would only repeat it.
                    break
        except Exception as error:
            rows.append(Finding("making it", *_raised(error)))
    return Verification(f"{name}, as a {kind}", tuple(rows))


def _identified(plugin: Any, kind: str | None) -> tuple[str, Any]:
    """The plugin's kind, and the plugin or what makes it."""
    if kind is not None:
        one_of("kind", kind, *KINDS)
    if isinstance(plugin, str):
        # A scheme's name may be tried as a backstop, and the other way round.
        kinds = [x for x in KINDS if kind is None or KINDS[x] is KINDS[kind]]
        named = [x for x in registry.entries(*kinds) if x.name == plugin]
        if not named:
            known = ", ".join(registry.names(*kinds))
            raise ValueError(f"Unknown plugin {plugin!r}. The known ones are: {known}.")
        if len({KINDS[x.kind] for x in named}) > 1:
            raise ValueError(f"Plugins of several kinds are named {plugin!r}. Give the kind.")
        entry = next((x for x in named if x.kind == kind), named[0])
        return kind or entry.kind, entry.factory
    cls = plugin if isinstance(plugin, type) else type(plugin)
    kinds = [x for x in ([kind] if kind else KINDS) if issubclass(cls, KINDS[x])]
    if not kinds:
        bases = KINDS[kind].__name__ if kind else "Scheme, LevyArea or Controller"
        raise TypeError(f"verify takes a name, or a {bases} or its class, not {plugin!r}.")
    is_backstop = any(x.factory is cls for x in registry.entries("backstop"))
    return kinds[0 if is_backstop else -1], plugin


def _tests(kind: str, factory: Any) -> Tests:
    part: Any
    if isinstance(factory, KINDS[kind]):
        part = copy.deepcopy(factory)
    else:
        part = factory(_H_MAX) if kind == "controller" else factory()
    part = registry.make(KINDS[kind], [kind], part)
    if isinstance(part, Scheme):
        return scheme_tests(part, kind == "backstop")
    return area_tests(part) if isinstance(part, LevyArea) else controller_tests(part)


def _raised(error: Exception) -> Result:
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(LIBRARIES)]
    change = f"Mend {line_of(own[-1])}." if own else "Mend what the message names."
    return "FAIL", f"{type(error).__name__}: {error}", change
