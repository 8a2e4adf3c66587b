"""What earlier solves found out about a model, for as long as it stays about the same.

Each finding takes several calls of the model, which a short solve in a training loop cannot afford.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")

_MOST_USES = 32  # Then all is found afresh, whatever has changed out of sight.
_CLOSE = 0.1  # The relative change of a number, or of a tensor's norm.
_FEW_ENTRIES, _MOST_ENTRIES = 16, 2**16  # So few are numbers in their own units. More are sampled.


@dataclasses.dataclass
class Findings:
    numbers: Sequence[Any] = ()
    uses: int = 0
    known: dict[Hashable, Any] = dataclasses.field(default_factory=dict)

    def of(self, question: Hashable, find: Callable[[], Result]) -> Result:
        if question not in self.known:
            self.known[question] = find()
        answer: Result = self.known[question]
        return answer

    def use(self) -> bool:
        """Counts one more solve. False once they have served enough."""
        self.uses += 1
        return self.uses <= _MOST_USES


@functools.lru_cache(maxsize=128)
def latest(_: Hashable) -> list[Findings]:
    """A place for the last findings under this key."""
    return [Findings(uses=_MOST_USES)]


forget = latest.cache_clear


def saves_through_hooks() -> bool:
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks(""):
            return False
    except RuntimeError:
        return True


def findings_for(key: Hashable, numbers: Sequence[Any]) -> Findings:
    """Those of the last solve with this `key`, if its numbers were close to these."""
    place = latest(key)
    if not (place[0].use() and are_close(numbers, place[0].numbers)):
        place[0] = Findings(numbers, uses=1)
    return place[0]


@torch.no_grad()
def measures(tensors: Sequence[Tensor], y0: Tensor) -> list[Any]:
    """Their norms, and how many entries are not zero, since a zero may hide a dependence. A few
    entries that are not being trained count one by one. A device is asked only once."""
    if saves_through_hooks():
        raise RuntimeError("A checkpoint's second run must make the same calls as its first.")
    norms, counts = [torch.linalg.vector_norm(x) for x in (y0, y0.relu())], []
    for tensor in tensors:
        stride = tensor.numel() // _MOST_ENTRIES | 1  # Odd, so that it meets every column.
        x = tensor if stride == 1 else tensor.flatten()[::stride]
        x = torch.view_as_real(x.resolve_conj()) if x.is_complex() else x
        x = x if x.dtype == y0.dtype else x.to(y0.dtype)
        is_few = x.numel() <= _FEW_ENTRIES and not tensor.requires_grad
        norms += x.flatten().unbind() if is_few else [torch.linalg.vector_norm(x)]
        counts.append(x.count_nonzero())
    if len({x.device for x in norms}) > 1:  # A number on the CPU may serve a model on a device.
        return [*map(float, norms), *map(int, counts)]
    found = torch.stack(norms + counts).tolist()
    return [*found[: len(norms)], *map(int, found[len(norms) :])]


def are_close(ours: Sequence[Any], theirs: Sequence[Any]) -> bool:
    return len(ours) == len(theirs) and all(map(_is_close, ours, theirs))


def _is_close(a: Any, b: Any) -> bool:
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=_CLOSE)
    return type(a) is type(b) and bool(a == b)
