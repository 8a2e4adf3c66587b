"""Measures a finished solve over its whole span, or over the stretches that can be afforded."""

from __future__ import annotations

import contextlib
import dataclasses

import torch
from torch import Tensor

from ..stepping.dynamics import Dynamics
from ..stepping.state import State
from . import budget
from .budget import Effort
from .laws import SHARE_OF_A_MOVE
from .pairs import Pairs
from .sampling import Measurement, NotMeasured, Sampler
from .stretches import MOST_STRETCHES, Trail

TOLERATED = 0.02  # Spreads. Models that are right stay below it.

_MOST_PATHS = 2**14
_BACKSTOP_STEPS = 4  # A step of the backstop costs about so many more.
_NOT_THE_WHOLE = 0.99  # Stretches never show what adds up from one to the next.


@dataclasses.dataclass(frozen=True)
class Solved:
    dynamics: Dynamics
    start: State
    state: State
    fused: bool
    trail: Trail | None


def samplers_for(
    solved: Solved, effort: Effort, engine: str, allowed: float, compiled: bool
) -> list[Sampler]:
    """One for each stretch."""
    dynamics, start, state, trail = solved.dynamics, solved.start, solved.state, solved.trail
    first = Pairs(dynamics, dynamics.coordinates(start.y))
    if trail:
        steps = budget.steps_of_stretches(first, allowed, MOST_STRETCHES)
        cost = 1 + _BACKSTOP_STEPS * int(state.n_backstop.max()) / effort.most_steps
        if stretches := trail.stretches(dynamics, start, state, int(steps / cost)):
            each = allowed / len(stretches)
            return [Sampler(x, Effort(x.cells, x.cells), "eager", each) for x in stretches]
    whole = Sampler(first, effort, engine, allowed, compiled)
    if whole.plan.share < 1 and not (first.timed or dynamics.model.has("event")):
        # The trouble may lie where the paths arrive, so a second stretch starts from there.
        last = Pairs(dynamics, dynamics.coordinates(state.y))
        with contextlib.suppress(NotMeasured):
            return [Sampler(x, effort, engine, allowed / 2, compiled) for x in (first, last)]
    return [whole]


def worst(solved: Solved, samplers: list[Sampler]) -> Measurement:
    """It stops at the first stretch whose error is too large."""
    found = [_measured(solved, samplers[0])]
    for sampler in samplers[1:]:
        if found[-1].error <= TOLERATED:
            with contextlib.suppress(NotMeasured):
                own, end = _measured(solved, sampler), solved.dynamics.schedule.end
                found.append(own if sampler.pairs.is_a_stretch else own._replace(time=end))
    share, at_most = sum(x.share for x in found), max(x.at_most for x in found)
    share = share if len(found) == 1 else min(share, _NOT_THE_WHOLE)
    return max(found, key=lambda x: x.error)._replace(share=share, at_most=at_most)


def _measured(solved: Solved, sampler: Sampler) -> Measurement:
    share = sampler.plan.share * sampler.pairs.share
    least_units = None if share == 1 else _least_units(solved, sampler.pairs.y0, share)

    def is_enough(x: Measurement) -> bool:
        return x.at_most <= TOLERATED or x.error > 2 * TOLERATED or x.paths >= _MOST_PATHS

    return sampler.measured(is_enough, TOLERATED, least_units)._replace(share=share)


def _least_units(solved: Solved, y: Tensor, share: float) -> Tensor:
    """Within a small `share` of the span from `y`, a coordinate hardly moves. Its error counts
    against its whole move, or, from zero, against that share of the spread that it ends with."""
    ends = solved.start.y, solved.state.y
    first, last = (solved.dynamics.coordinates(x).detach().double() for x in ends)
    move = torch.minimum((last - first).mean(0).abs(), y.mean(0).abs())
    spread = share * last.std(0, correction=0) * (y == 0).all(0)
    return torch.maximum(SHARE_OF_A_MOVE * move, spread).nan_to_num(0, 0, 0)
