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
    settings: Sequence[Any] = ()
    uses: int = 0
    known: dict[Hashable, Any] = dataclasses.field(default_factory=dict)

    def of(self, question: Hashable, find: Callable[[], Result]) -> Result:
        if question not in self.known:
            self.known[question] = find()
        answer: Result = self.known[question]
        return answer


@functools.lru_cache(maxsize=64)
def _latest(_: Hashable) -> list[Findings]:
    return [Findings(uses=_MOST_USES)]


forget = _latest.cache_clear


def findings_for(
    key: Hashable, settings: Sequence[Any], tensors: Sequence[Tensor], y0: Tensor
) -> Findings:
    """Those of the last solve with this `key`, if its numbers were close to these."""
    place = _latest(key)
    starts = _measures(y0)[0], _measures(y0.relu())[0]
    settings = [*settings, *starts, *(x for tensor in tensors for x in _measures(tensor))]
    last = place[0]
    if not (
        last.uses < _MOST_USES
        and len(settings) == len(last.settings)
        and all(map(_is_close, settings, last.settings))
    ):
        last = place[0] = Findings(settings)
    last.uses += 1
    return last


def _measures(tensor: Tensor) -> list[Any]:
    """Its norm, and how many entries are not zero, since a zero may hide a dependence. A few
    entries that are not being trained count one by one."""
    if tensor.layout != torch.strided or tensor.is_meta:
        return [math.nan]
    values = tensor.detach()
    if values.numel() > _MOST_ENTRIES:
        values = values.flatten()[:: values.numel() // _MOST_ENTRIES | 1]
    values = values if values.is_floating_point() or values.is_complex() else values.float()
    each = values.numel() <= _FEW_ENTRIES and not tensor.requires_grad
    norm, count = float(torch.linalg.vector_norm(values)), int(values.count_nonzero())
    return [norm, count, *(values.flatten().tolist() if each else ())]


def _is_close(a: Any, b: Any) -> bool:
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=_CLOSE)
    return type(a) is type(b) and bool(a == b)
