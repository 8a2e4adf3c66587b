"""What a measurement may cost, and how many paths over how much of the span that buys.

Costs are the estimates of `engines/costs.py`. They are in seconds, but no clock is read, so equal
programs get equal verdicts.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..engines import costs
from ..engines.compilable import is_compilable, may_compile
from .pairs import REFINEMENT, Pair, Pairs, Plan

FIRST_SECONDS, FIRST_SHARE = 1.0, 0.15  # For the first solve: whichever is more.
ASKED_FOR = 30  # Times the usual budget, with check=True.

_SHORT_COMPILATION = 2.5  # Seconds. It is paid once for a model, as the solve's own kernel is.
_USUAL_PATHS, FEW_PATHS, _FEWEST_PATHS = 1024, 128, 16
ENOUGH_PATHS = 512  # To meet rare troubles.
_MOST_COMPARED = 4096
_MOST_NUMBERS = 2**16  # In the states of one solve. Their features take 400 times as much.
_LEAST_SHARE, _FEWEST_CELLS = 1 / 64, 4  # Of the span. Less says nothing of the rest.
_SET_UP = 0.03  # Seconds for each pair: two traces, and the mesh.
_FEATURES = 4e-6  # Seconds for each coordinate of each path.
_USUAL_LEVELS = 8  # Of the tree, where the rate sets the steps.
_CLOSER = 256, 64, 16  # Refinements for a few paths. The first costs about one usual pair.
_HEADROOM, _SPARE_STEPS = 3, 8  # Times the expected steps and a few. Then a solve is cut off.


class Effort(NamedTuple):
    """Of the user's solve, or what is expected of it: the steps of a path, and its jumps."""

    mean_steps: float
    most_steps: float
    jumps: float = 0.0


def most_paths(pairs: Pairs) -> int:
    """In one solve."""
    return pairs.fixed_batch or max(_FEWEST_PATHS, _MOST_NUMBERS // pairs.dynamics.model.d)


def _usual_paths(pairs: Pairs) -> int:
    return pairs.fixed_batch or min(_USUAL_PATHS, most_paths(pairs))


def stride_of_compared(pairs: Pairs) -> int:
    """A model that needs its whole batch may have far more paths than a comparison does."""
    return 1 if pairs.every_output else max(1, (pairs.fixed_batch or 0) // _MOST_COMPARED)


def plan(
    pairs: Pairs, effort: Effort, engine: str, allowed: float, compiled: bool, whole: bool
) -> Plan | None:
    """The fullest that costs no more than is `allowed`. Fewer paths come before a shorter span,
    and there is none if it must be `whole`."""
    model, solver, usual = pairs.dynamics.model, pairs.dynamics.solver, _usual_paths(pairs)
    sizes = [usual] if pairs.fixed_batch else [usual >> k for k in range(usual.bit_length())]
    sizes = [usual] + [x for x in sizes[1:] if x >= _FEWEST_PATHS]
    whole = whole or pairs.every_output or pairs.dynamics.schedule.per_path
    shares = [2.0**-k for k in range(1, 1 if whole else 1 - int(math.log2(_LEAST_SHARE)))]
    shares = [x for x in shares if x * pairs.cells >= _FEWEST_CELLS]
    several = min(x for x in sizes if x >= min(usual, FEW_PATHS))
    wishes = [(x, 1.0) for x in sizes]
    wishes += [(x, s) for s in shares for x in (usual, several, sizes[-1])]

    compiling = 0.0 if compiled else costs.compiling(model)
    fusable = may_compile(engine, pairs.y0) and is_compilable(model, solver, pairs.y0)
    engines = [False, True] if fusable else [False]
    needed = 1 + pairs.interacting
    for paths, share in wishes:
        plans = [priced(pairs, effort, fused, paths, share) for fused in engines]
        charge = compiling * (compiling > _SHORT_COMPILATION)
        if fitting := [x for x in plans if needed * x.seconds + x.fused * charge <= allowed]:
            if pairs.timed:  # Only a kernel can afford a closer look.
                return fitting[-1]
            return min(fitting, key=lambda x: x.seconds + x.fused * compiling)
    return None


def priced(pairs: Pairs, effort: Effort, fused: bool, paths: int, share: float) -> Plan:
    # On a tree, a path closes in on a jump by halves.
    mean, most = (share * (x + effort.jumps * pairs.depth / 2) for x in effort[:2])
    total = 1 + REFINEMENT
    seconds = _seconds(pairs, fused, paths, total * mean, total * most, share)
    return Plan(fused, paths, share, seconds, _HEADROOM * REFINEMENT * (most + _SPARE_STEPS))


def to_start_a_search(pairs: Pairs, effort: Effort, most: int) -> Plan:
    """Few compiled paths, since most rounds fail clearly, or more if that saves set-ups."""
    many, few = (priced(pairs, effort, True, min(most, x), 1.0) for x in (ENOUGH_PATHS, FEW_PATHS))
    return many if many.seconds <= 3 * _SET_UP else few


def for_a_closer_look(pairs: Pairs, effort: Effort, allowed: float) -> tuple[Plan, int] | None:
    """A few compiled paths, and the greatest refinement of their steps that is `allowed`."""
    usual = priced(pairs, effort, True, pairs.fixed_batch or _FEWEST_PATHS, 1.0)
    for refinement in _CLOSER:
        mean, most = (refinement * x for x in effort[:2])
        seconds = _seconds(pairs, True, usual.paths, mean, most, 1.0)
        if seconds <= allowed and refinement <= 2**pairs.depth:
            most_steps = usual.most_steps * refinement / REFINEMENT
            return usual._replace(seconds=seconds, most_steps=most_steps), refinement
    return None


def affordable_steps(pairs: Pairs, plan: Plan, allowed: float) -> float:
    """For each fine path."""
    return allowed / costs.stepping(pairs.dynamics, plan.fused, plan.paths, 1, 1, _USUAL_LEVELS)


def steps_of_stretches(pairs: Pairs, allowed: float, count: int) -> int:
    """How many coarse steps so many stretches can have in all. They need no tree."""
    paths = _usual_paths(pairs)
    left = allowed / (1 + pairs.interacting) - count * _seconds(pairs, False, paths, 0, 0, 1)
    return int(left / (1 + REFINEMENT) / costs.stepping(pairs.dynamics, False, paths, 1, 1, 0))


def spent(pairs: Pairs, done: Plan, pair: Pair) -> float:
    steps = (pair.coarse.steps + pair.fine.steps).double()
    return _seconds(
        pairs, done.fused, done.paths, float(steps.mean()), float(steps.max()), done.share
    )


def _seconds(
    pairs: Pairs, fused: bool, paths: int, mean: float, most: float, share: float
) -> float:
    halvings = max(0, math.log2(max(mean, 1) / (share * pairs.cells)))
    levels = 0 if pairs.is_a_stretch else 1 + halvings
    stepping = costs.stepping(pairs.dynamics, fused, paths, mean, most, levels)
    compared = paths // stride_of_compared(pairs)
    return _SET_UP + stepping + _FEATURES * compared * pairs.dynamics.model.d
