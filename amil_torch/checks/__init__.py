"""All that judges a finished solve. A new warning is one file here, and one line in `CHECKS`."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

from ..errors import warn
from ..stepping.observer import Observer
from . import backstop, error, failures, gradients, hooks, impacts, model, rounding, stiffness
from .finished import Finished
from .sampled_states import SampledStates

__all__ = ["OBSERVERS", "Finished", "judge"]


class Check(NamedTuple):
    doubts: Callable[[Finished], Iterable[str]]  # It yields the texts of warnings, or raises.
    observer: type[Observer] | None = None  # What it needs recorded during the solve.
    cause: str | None = None  # Of the checks for one cause, only the first with a doubt speaks.


CHECKS = (
    Check(model.departure_from_its_tapes, SampledStates),
    Check(model.writes_in_place),
    Check(failures.first_failure),
    Check(hooks.of_schemes),
    Check(error.refusal),
    Check(error.doubts, cause="long steps"),
    Check(impacts.doubts, impacts.LastBackstop, "long steps"),
    Check(stiffness.unmeasured, SampledStates, "long steps"),
    Check(hooks.of_the_controller, cause="long steps"),
    Check(backstop.doubts, backstop.ForcedSteps, "long steps"),
    Check(hooks.of_rules),
    Check(rounding.doubts),
    Check(gradients.watch, SampledStates),
    Check(model.slowness),
)
OBSERVERS = tuple(kind() for kind in dict.fromkeys(x.observer for x in CHECKS) if kind)


def judge(solve: Finished) -> None:
    known: set[str | None] = set()
    for doubts, _, cause in CHECKS:
        for doubt in doubts(solve) if cause is None or cause not in known else ():
            warn(doubt)
            known.add(cause)
