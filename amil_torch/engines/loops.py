"""Counts the steps of a program's short solves, so that a loop of them compiles in the end.

No clock and no disk has a say, so a program that is run again makes the same choices.
"""

from __future__ import annotations

import functools
from collections.abc import Hashable

from ..stepping.dynamics import Dynamics

_MOST_CALLS = 2**12


@functools.lru_cache(maxsize=256)
def _steps_before(_: Hashable) -> dict[int, float]:
    """By the seed of each call, in their order. One more entry has the total."""
    return {-1: 0.0}


forget = _steps_before.cache_clear


def earlier_steps(dynamics: Dynamics, drawn_seed: int, steps: float, enough: float) -> float:
    """Of the earlier solves of this kind. It adds this one's `steps`, until there are `enough`.

    A seed that is drawn again, as under a checkpoint, gets the same answer and so the same engine.
    """
    model = dynamics.model
    parts = tuple(map(type, (model.inspection.sde, *dynamics.solver.modules())))
    before = _steps_before((model.key, parts, model.differentiable, *dynamics.rule_types))
    if drawn_seed in before:
        return before[drawn_seed]
    total = before[-1]
    if total + steps <= enough and len(before) < _MOST_CALLS:
        before[drawn_seed], before[-1] = total, total + steps
    return total
