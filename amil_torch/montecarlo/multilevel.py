"""Chooses the levels and their sample counts, as in Giles, Acta Numerica 24 (2015), section 3.1.

Half of the squared error goes to the variance and half to the bias. For a statistic with several
components, the worst one decides.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..errors import SolveError, warn
from .executors import Sampler
from .results import Tally

_FIRST_LEVELS = 3
_FIRST_SAMPLES = 2000
_FEWEST_SAMPLES = 256
_MOST_LEVELS = 24


def run(sampler: Sampler, rmse: float, budget: float) -> float:
    """Samples until the error is `rmse` or the steps are spent. Returns the estimated bias."""
    wanted = dict.fromkeys(range(_FIRST_LEVELS), _FIRST_SAMPLES)
    while True:
        sampler.add(wanted)
        levels = list(sampler.tallies.values())
        check_survivors(levels)
        bias, left = _bias(levels), budget - sum(level.steps for level in levels)
        # The depth comes first, since each new level changes what the others need.
        excess = bias / (rmse / math.sqrt(2))
        shortfall = _shortfall(levels, rmse)
        wanted = _new_levels(levels, excess, left) if _is_clear(levels[-1]) or not shortfall else {}
        if wanted:
            continue
        wanted, needed = shortfall, sum(count * levels[k].cost for k, count in shortfall.items())
        if not wanted and excess <= 1:
            return bias
        if not wanted or needed > left:
            sampler.add({k: int(count * max(left, 0) / needed) for k, count in wanted.items()})
            return _give_up(list(sampler.tallies.values()), rmse, budget)


def _is_clear(level: Tally) -> bool:
    """Whether its mean stands out from its noise, and so says something of the bias."""
    return bool(np.max(abs(level.mean) ** 2) > 9 * np.max(level.variance) / level.paths)


def _new_levels(levels: Sequence[Tally], excess: float, steps_left: float) -> dict[int, int]:
    """As many as order 1 needs to cut the bias by `excess`, within a share of the budget."""
    wanted: dict[int, int] = {}
    cost = levels[-1].cost
    for k in range(len(levels), _MOST_LEVELS):
        count, cost = max(_FIRST_SAMPLES >> (k - _FIRST_LEVELS + 1), _FEWEST_SAMPLES), 2 * cost
        steps_left -= 4 * count * cost
        if excess <= 2 ** len(wanted) or steps_left < 0:
            break
        wanted[k] = count
    return wanted


def check_survivors(levels: Sequence[Tally]) -> None:
    for level in levels:
        if level.groups < 2:
            raise SolveError(
                f"{level.failed} of {level.attempted} paths failed, which leaves no estimate. "
                'Pass on_failure="raise" to see the cause.'
            )


def _shortfall(levels: Sequence[Tally], rmse: float) -> dict[int, int]:
    """The samples missing from the cheapest allocation, in which N is proportional to √(V/C)."""
    variances = [float(np.max(level.variance)) for level in levels]
    for k in range(2, len(levels)):  # Few samples can miss the rare large differences.
        variances[k] = max(variances[k], variances[k - 1] / 8)
    costs = [max(level.cost, 1) for level in levels]
    scale = 2 / rmse**2 * sum(math.sqrt(v * c) for v, c in zip(variances, costs, strict=True))
    optimal = (math.ceil(scale * math.sqrt(v / c)) for v, c in zip(variances, costs, strict=True))
    missing = {k: count - levels[k].paths for k, count in enumerate(optimal)}
    # A little extra spares another round of small solves.
    return {
        k: math.ceil(1.05 * count) for k, count in missing.items() if count > 0.02 * levels[k].paths
    }


def _bias(levels: Sequence[Tally]) -> float:
    """The sum of the levels left out, if their means go on falling as the last few did."""
    means = np.array([float(np.max(np.abs(level.mean))) for level in levels[1:]][-3:])
    if not means.all():
        return float(means[-1])
    order = np.clip(-np.polyfit(range(len(means)), np.log2(means), 1)[0], 0.5, 1)
    # One mean may be small by chance, so each of them predicts the last.
    last = max(mean / 2 ** (order * k) for k, mean in enumerate(means[::-1]))
    return float(last / (2**order - 1))


def _give_up(levels: Sequence[Tally], rmse: float, budget: float) -> float:
    bias = _bias(levels)
    reached = math.sqrt(bias**2 + np.max(sum(level.variance / level.paths for level in levels)))
    if reached > rmse:
        warn(
            f"The estimate could not reach rmse={rmse:g} within the budget of {budget:g} steps. "
            f"Its error is about {reached:.2g}. Raise budget or rmse."
        )
    return bias
