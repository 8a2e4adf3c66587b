"""The calls in a model that keep it from being compiled, each with a form that would compile."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import torch

from ...compiler.frontend.locations import Location, locating
from ...compiler.frontend.lowering import unsupported
from ...compiler.frontend.recorder import Call
from .inspection import Inspection
from .recording import TIME

__all__ = ["Culprit", "culprits", "locating"]

_PLAIN_NAMES = {"_local_scalar_dense": "a conversion to a number"}
_STAY_IN_TORCH = (
    "Keep {0} a tensor: write {0}.sin() for math.sin({0}) or np.sin({0}), "
    "torch.where({0} < 1, a, b) for an if, and torch.stack for torch.tensor([{0}, ...])."
)
_FIXED_SHAPE = "Keep every shape fixed: write torch.where(mask, x, 0) or mask.sum() for x[mask]."
_NO_DRAWS = (
    "Put the noise into g, or into Jumps. Draw a random parameter before the solve, with a row for "
    "each path, and switch dropout off with eval()."
)
_OWN_ROW = (
    "If the paths are meant to interact, make the whole system one row of y. If not, keep the "
    "batch as the first axis, and name the axis in each reduction, as in sum(1)."
)
_SIMPLER = "Write it with the operations that compile, or move it out if it needs neither t nor y."


class Culprit(NamedTuple):
    where: Location | None
    what: str
    remedy: str


def culprits(inspection: Inspection, refusal: str | None) -> list[Culprit]:
    """One for each line. `refusal` is the compiler's, if it was asked."""
    found = {x.where: x for x in reversed(list(_search(inspection, refusal)))}
    return list(found.values())[::-1]


def _search(inspection: Inspection, refusal: str | None) -> Iterator[Culprit]:
    analysis = inspection.recording.analysis
    calls = analysis.recorder.calls
    refusals = filter(None, [refusal, *map(unsupported, inspection.programs.values())])
    lacking = set(re.findall(r"(?:operation|form of|differentiate) (\w+)", " ".join(refusals)))
    for i, call in enumerate(calls):
        name = _PLAIN_NAMES.get(call.name, call.name.strip("_"))
        for leak in analysis.leaks(slice(i, i + 1)):
            source = "t" if leak.arguments == TIME else "y"
            if call.deciding_shape and call.results:
                what, remedy = f"gives a shape that depends on {source}", _FIXED_SHAPE
            else:
                what, remedy = f"reads {source} into Python", _STAY_IN_TORCH.format(source)
            yield Culprit(call.where, f"{name} {what}", remedy)
        if torch.Tag.nondeterministic_seeded in getattr(call.func, "tags", ()):
            yield Culprit(call.where, f"{name} draws random numbers", _NO_DRAWS)
        if call.name in lacking and analysis.sources(call.reads):
            yield Culprit(call.where, f"the compiler lacks this use of {name}", _SIMPLER)
    for operation, certain in inspection.mixing:
        named = [x for x in calls if x.name == operation and analysis.sources(x.reads)]
        for call in [x for x in named if _acts_on_batch(x)] or named:
            if certain:
                yield Culprit(call.where, f"{operation} mixes the paths", _OWN_ROW)
            else:
                doubt = f"the library cannot tell that {operation} keeps the paths apart"
                yield Culprit(call.where, doubt, _SIMPLER)


def _acts_on_batch(call: Call) -> bool:
    """Of several calls of one operation, this tells the likely ones."""
    loses_it = call.results and call.results[0].shape[:1] != call.reads[0].shape[:1]
    return bool(loses_it) or any(type(x) in (int, tuple) and x in (0, (0,)) for x in call.args[1:])
