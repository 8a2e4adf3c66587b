"""Keeps one state that each path passed through, for the checks that must call the model there.

They are the test for stiffness, and the comparison of the model with its tapes. The measured error
cannot replace the second, because both of its solves replay the same tapes.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from ..measuring.pairs import GOLDEN
from ..rows import tracing, where_rows
from ..stepping.dynamics import Dynamics
from ..stepping.observer import PROBE_FIRST, Observer
from ..stepping.state import StepInput

# Below this product of step and rate, no scheme's step does much harm by itself. It is just
# above the default θ, beyond which the backstop may take over.
STIFF = 0.251


def not_stiff(dynamics: Dynamics) -> Hashable:
    """The finding that spares a network's later solves their probes, which cost several steps."""
    solver = dynamics.method.identity or repr(dynamics.solver)
    return "not stiff", solver, dynamics.schedule.start, dynamics.schedule.end


class SampledState(NamedTuple):
    t: Tensor
    y: Tensor
    h: Tensor  # The mean step just before it, or 0 until there has been a probe.
    rate: Tensor  # How fast the drift changes there.
    n_stiff: Tensor  # How many probes found the step long for that rate.
    due: Tensor  # When to take it, on a path that is never stiff.


class SampledStates(Observer):
    def start(self, dynamics: Dynamics, first: StepInput) -> SampledState:
        """Neighbouring paths are due at very different times, so a few of them cover the span."""
        place, y = first.place, dynamics.coordinates(first.y).detach()
        share = (0.5 + GOLDEN * place.row.double()) % 1
        due = place.t + share * (dynamics.schedule.times[-1, :, None] - place.t)
        zero = torch.zeros_like(place.row)
        return SampledState(place.t, y, zero.double(), zero.to(y.dtype), zero, due)

    def probed(
        self, dynamics: Dynamics, kept: SampledState, now: StepInput, earlier: Tensor
    ) -> SampledState:
        """It keeps the last stiff state if there is one, and else the first that is due."""
        t, y = now.place.t, dynamics.coordinates(now.y).detach()
        h = (t - earlier) / PROBE_FIRST
        if measured := dynamics.method.memory_owner.last_measure(now.memory[0]):
            planned = measured[0].clamp(min=dynamics.noise.shortest_step)
            h, rate = torch.minimum(h, planned), measured[1].to(y.dtype)
        elif not tracing() and not_stiff(dynamics) in dynamics.model.inspection.findings.known:
            rate = torch.zeros_like(kept.rate)
        else:
            rate = dynamics.sde(now.place, y).drift_rate(t, y)
        stiff = h * rate > STIFF
        wanted = stiff | ((kept.n_stiff == 0) & (kept.t < kept.due))
        return where_rows(wanted, SampledState(t, y, h, rate, kept.n_stiff + stiff, kept.due), kept)
