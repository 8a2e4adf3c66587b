"""Inspects a model, with the help of what the last solve of it has found.

A fixed step that needs only the values of f and g calls the model just as torchsde does, so none of
its numbers rests on a record. Only its warnings do. In a loop of such eager solves, the last record
serves them for as long as all within the model's reach stays about the same.
"""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Sequence
from typing import Any

from torch import Tensor, nn

from ..user import UserModel
from .findings import are_close, latest, measures
from .inspection import Inspection
from .python_state import Snapshot
from .structure import Structure, find_structure

_MOST_TENSORS = 128  # To compare more would take longer than a record.


def inspected(
    user: UserModel,
    t0: Tensor,
    soon: Tensor,
    trials: Sequence[Tensor],
    y0: Tensor,
    distrust: str | None,
    call: Hashable,
) -> tuple[Inspection, Structure]:
    """`trials` are the times at which to try g. `call` stands for all else that has a say in the
    engine, or is None if the solve needs its record."""
    held = Snapshot(user.sde, user.user_event, entries=user.attributes_in_use)
    last = latest((type(user.sde), user.noise_type, y0.shape, held.code, *held.settings))
    numbers, bare, structure = last[0].known.get(call, ((), None, None))
    if bare and are_close(numbers, _numbers(held, y0)) and last[0].use():
        return bare.serving(user, held, t0, y0), structure
    found = Inspection(user, held, last[0], t0, soon, y0, distrust)
    last[0] = found.findings
    return found, find_structure(found, user.noise_type, trials, y0)


def keep(call: Hashable, found: Inspection, structure: Structure, y0: Tensor, why: str) -> None:
    """For later solves with an equal `call`, which are eager for the reason `why`."""
    if call and found.can_be_recalled and (numbers := _numbers(found.snapshot(), y0)):
        found.findings.known[call] = numbers, found.bare(why), structure


def _numbers(held: Snapshot, y0: Tensor) -> list[Any]:
    if len(held.tensors) <= _MOST_TENSORS:
        with contextlib.suppress(TypeError, RuntimeError):  # One is lazy, or sparse.
            kinds = [(x.shape, x.dtype, x.requires_grad) for x in held.tensors]
            modes = [x.training for x in held.holders.values() if isinstance(x, nn.Module)]
            return [kinds, modes, *measures(held.tensors, y0)]
    return []
