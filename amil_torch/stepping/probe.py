"""Looks at each path now and then, and keeps one state of it as a witness."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..rows import where_rows
from ..schedule import MeshPlace, Schedule
from .state import SampledState

# The first probe comes when a large start has died down.
PROBE_FIRST, PROBE_PERIOD = 8, 32
# Below this product of step and rate, no scheme's step does much harm by itself. It is just
# above the default θ, beyond which the backstop may take over.
STIFF = 0.251
_GOLDEN = (math.sqrt(5) - 1) / 2


def first_witness(schedule: Schedule, place: MeshPlace, y: Tensor) -> SampledState:
    """Neighbouring paths are due at very different times, so a few of them cover the span."""
    share = (0.5 + _GOLDEN * place.row.double()) % 1
    due = place.t + share * (schedule.times[-1, :, None] - place.t)
    zero = torch.zeros_like(place.row)
    return SampledState(place.t, y.detach(), zero.double(), zero.to(y.dtype), zero, due)


def probed(witness: SampledState, t: Tensor, y: Tensor, h: Tensor, rate: Tensor) -> SampledState:
    """The witness is the last stiff state if there is one, and else the first that is due."""
    stiff = h * rate > STIFF
    wanted = stiff | ((witness.n_stiff == 0) & (witness.t < witness.due))
    return where_rows(
        wanted, SampledState(t, y, h, rate, witness.n_stiff + stiff, witness.due), witness
    )
