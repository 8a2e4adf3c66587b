"""Spares a loop of eager solves the record of its model.

A fixed step that needs only the values of f and g calls the model just as torchsde does, so none of
its numbers rests on a record. Only its warnings do, and the last record serves them for as long as
all within the model's reach stays about the same.
"""

from __future__ import annotations

import functools
from collections.abc import Hashable
from typing import Any

from torch import Tensor, nn

from ..user import UserModel
from .findings import Findings, findings_for
from .inspection import Inspection, snapshot_of
from .python_state import Snapshot
from .structure import Structure

_MOST_TENSORS = 128  # To compare more would take longer than a record.


@functools.lru_cache(maxsize=64)
def _seen(_: Hashable) -> set[type]:
    """The kinds of model that such a call has kept. No other pays for a search of its state."""
    return set()


def _findings(call: Hashable, user: UserModel, held: Snapshot, y0: Tensor) -> Findings:
    if len(held.tensors) > _MOST_TENSORS or held.has_lazy_tensors:
        return Findings()
    kinds = tuple((x.shape, x.dtype, x.requires_grad) for x in held.tensors)
    modes = tuple(x.training for x in held.holders.values() if isinstance(x, nn.Module))
    key: Any = call, type(user.sde), user.noise_type, user.sde_type, held.code, kinds, modes
    return findings_for(key, held.settings, held.tensors, y0)


def keep(
    call: Hashable, user: UserModel, y0: Tensor, found: Inspection, structure: Structure, why: str
) -> None:
    """`call` stands for all else that made a solve eager, and `why` is the reason."""
    if found.can_be_recalled:
        _seen(call).add(type(user.sde))
        _findings(call, user, snapshot_of(user), y0).known["kept"] = found.bare(why), structure


def recalled(
    call: Hashable, user: UserModel, t0: Tensor, y0: Tensor
) -> tuple[Inspection, Structure] | None:
    if type(user.sde) not in _seen(call):
        return None
    held = snapshot_of(user)
    bare, structure = _findings(call, user, held, y0).known.get("kept", (None, None))
    return (bare.serving(user, held, t0, y0), structure) if bare and bare.findings.use() else None
