"""Sizes the nudge of a difference quotient by its effect, on a pilot sample.

A share of the parameter would not do, since that may be 0 or a temperature of 300. A long nudge is
biased by curvature, and a short one is noisy wherever the statistic or the model jumps.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..errors import SolveError
from .results import Array
from .sampling import Chunk, Experiment
from .stand_ins import Difference
from .wrt import Wrt

# The effect to aim for, in spreads of the statistic. It falls as the fifth root of the number of
# paths, which keeps the curvature's bias a fixed share of the noise.
_EFFECT, _AT_PATHS, _MOST_EFFECT = 0.1, 2e5, 0.2
_FIRST_SHARE, _MOST_SHARE = 0.02, 0.25  # Of a parameter. Its domain may end at 0.
_AS_GOOD_AS_ZERO = 0.01  # A parameter whose `_MOST_SHARE` has less than this of the effect wanted.
_MOST_TRIALS, _MOST_FACTOR = 10, 30
_SHORTER, _MOST_SHORTENINGS = 4, 3
_TOLERATED_BIAS, _NEGLIGIBLE = 0.4, 1e-4  # Of the standard error, and of the slope itself.
_NO_NOISIER = 1.3  # The growth of the variance that counts as none.
_LEAST_SPREAD = 1e3  # Times the cube root of the precision, as a share of the mean: see `_spread`.
_CLEAR_OF_ROUNDING = 1e4  # Spacings of the statistic.
_PILOT_SHARE, _PILOT_PATHS = 1 / 32, (2048, 2**15)
_FAILED = 0.01  # A greater share of new failures means that a nudge has left the domain.
_SLOWER = 3  # Times the steps. A tensor without effect must not be nudged until the model is stiff.
_WEIGHTS = {0: (-0.5, 0.5), 1: (2.0, -0.5)}  # Of a central difference, and of a one-sided one.


class Nudge(NamedTuple):
    """`side` is 0 for a central difference, and else the way to go, ±1."""

    size: float
    side: int = 0

    def difference(self, move: Array) -> Difference:
        """`move` is that of the tensors read, for a unit of the nudge."""
        multiples = (self.side, 2 * self.side) if self.side else (-1, 1)
        weights = (x * (self.side or 1) / self.size for x in _WEIGHTS[abs(self.side)])
        return Difference(tuple(k * self.size * move for k in multiples), tuple(weights))


class _Trial(NamedTuple):
    nudge: Nudge
    slopes: Array  # For each path and each number of the statistic.
    effect: float
    excess: float  # The bias that its curvature suggests, over the estimate's standard error.


class Pilot:
    def __init__(self, experiment: Experiment, wrt: Wrt, paths: int, chunk_size: int) -> None:
        fewest, most = _PILOT_PATHS
        size = min(max(int(_PILOT_SHARE * paths), fewest), most, chunk_size)
        self._experiment, self._wrt, self._paths = experiment, wrt, paths
        self._chunk = Chunk(None, 0, size)
        self._target = min(_EFFECT * (_AT_PATHS / paths) ** 0.2, _MOST_EFFECT)
        self._eps = experiment.precision
        self.base, self._steps = experiment.values(self._chunk, None)

    def difference(self, direction: Array, bounded: Array) -> Difference:
        """Along this direction in the user's tensors. The `bounded` entries keep their signs."""
        move, values = self._wrt.pushed_forward(direction), self._wrt.values
        limiting = bounded & (direction != 0) & (values != 0)
        reaches = np.where(limiting, values, np.inf) / np.where(limiting, direction, 1)
        reach = float(reaches[np.argmin(abs(reaches))])
        typical = abs(values[direction != 0]).mean() / abs(direction[direction != 0]).mean()
        nudge, trial = Nudge(_FIRST_SHARE * (min(abs(reach), typical) or 1)), None
        for _ in range(_MOST_TRIALS):
            if (found := self._any_side(nudge, move)) is None:
                nudge = nudge._replace(size=nudge.size / _MOST_FACTOR)
                if trial:
                    break
                continue
            trial, (size, side) = found, found.nudge
            wanted = self._target / (trial.effect or 1e-300)
            factor = min(max(wanted, 1 / _MOST_FACTOR), _MOST_FACTOR)
            limit = _MOST_SHARE * abs(reach) if side != math.copysign(1, reach) else math.inf
            if factor > 1 and size >= limit and trial.effect < _AS_GOOD_AS_ZERO * self._target:
                side, limit = int(math.copysign(1, reach)), math.inf
            nudge = Nudge(min(size * factor, limit), side)
            if 2 / 3 < nudge.size / size < 3 / 2:
                break
        if trial is None:
            raise SolveError("The solve fails on both sides of a tensor in wrt, however near.")
        return self._shortened(self._straightened(trial, move), move).nudge.difference(move)

    def _straightened(self, trial: _Trial, move: Array) -> _Trial:
        """A tensor with a weak effect gets a long nudge, over which that effect may multiply. The
        pilot is too small to show the bias of that, but it shows the curvature."""
        for _ in range(_MOST_SHORTENINGS):
            if trial.excess <= _TOLERATED_BIAS:
                break
            # The bias falls as the square of the nudge, and the noise of a jump grows as its root.
            factor = max((_TOLERATED_BIAS / trial.excess) ** 0.4, 1 / _SHORTER)
            shorter = self._trial(trial.nudge._replace(size=0.9 * factor * trial.nudge.size), move)
            if shorter is None or self._is_near_rounding(shorter):
                break
            trial = shorter
        return trial

    def _shortened(self, trial: _Trial, move: Array) -> _Trial:
        """A shorter nudge is taken if it is no noisier, or if the longer one's curvature shows."""
        for _ in range(_MOST_SHORTENINGS):
            shorter = self._trial(trial.nudge._replace(size=trial.nudge.size / _SHORTER), move)
            if shorter is None or self._is_near_rounding(shorter):
                break
            both = np.isfinite(trial.slopes + shorter.slopes).all(1)
            gap, variance = (trial.slopes - shorter.slopes)[both], trial.slopes[both].var(0)
            bias = abs(gap.mean(0))
            beyond_chance = bias > 2.5 * gap.std(0) / len(gap) ** 0.5
            shows = beyond_chance & (bias**2 > variance / self._paths / 10)
            free = np.all(gap.var(0) <= (_NO_NOISIER - 1) * variance)
            if not (free or shows.any()):
                break
            trial = shorter
        return trial

    def _is_near_rounding(self, trial: _Trial) -> bool:
        change = trial.nudge.size * np.nanmean(abs(trial.slopes), 0)
        return bool(np.all(change < _CLEAR_OF_ROUNDING * self._eps * np.nanmean(abs(self.base), 0)))

    def _any_side(self, nudge: Nudge, move: Array) -> _Trial | None:
        sides = [nudge.side] if nudge.side else [0, 1, -1]
        return next(filter(None, (self._trial(nudge._replace(side=x), move) for x in sides)), None)

    def _trial(self, nudge: Nudge, move: Array) -> _Trial | None:
        """None if the nudge leaves the model's domain, or makes it another model."""
        difference, base = nudge.difference(move), self.base
        try:
            solved = [self._experiment.values(self._chunk, shift) for shift in difference.shifts]
        except (SolveError, ValueError):
            return None
        if any(steps > _SLOWER * self._steps for _, steps in solved):
            return None
        sides = [values for values, _ in solved]
        valid = np.isfinite(base).all(1)
        good = valid & np.isfinite(sum(sides)).all(1)
        if good.sum() < max(2, (1 - _FAILED) * valid.sum()):
            return None
        slopes = difference.of(base, sides)
        base, sides = base[good], [x[good] for x in sides]
        # A statistic that does not vary, as at a rate of 0, takes its spread from the nudged paths.
        spread = np.maximum(self._spread(base), (base.std(0) == 0) * sides[-1].std(0))
        changes = [x - base for x in sides[: 1 if nudge.side else 2]]
        # The mean may be at an extreme, and then the spread or the curvature shows the effect.
        changes.append(abs(sides[0] - base.mean(0)) - abs(base - base.mean(0)))
        unit = np.where(spread > 0, spread, 1)
        effect = max(float(np.max(_mean_size(x) / unit)) for x in changes)

        # As for an exponential, whose third derivative follows from the first two.
        low, middle, high = (base, *sides) if nudge.side else (sides[0], base, sides[1])
        slope, bend = abs(slopes[good].mean(0)), _mean_size(low - 2 * middle + high) / nudge.size
        bias = np.minimum(bend**2 / np.maximum(slope, 1e-300), 4 * slope) / (3 if nudge.side else 6)
        stderr = np.maximum(slopes[good].std(0) / self._paths**0.5, _NEGLIGIBLE * slope)
        return _Trial(nudge, slopes, effect, float(np.max(bias / np.maximum(stderr, 1e-300))))

    def _spread(self, values: Array) -> Array:
        """The mean deviation, which for a rare event is about its chance. Without noise, a share of
        the mean stands in, so that the nudge is far above rounding."""
        least = min(_LEAST_SPREAD * self._eps ** (1 / 3), 0.3) * abs(values.mean(0))
        spread: Array = np.maximum(1.25 * abs(values - values.mean(0)).mean(0), least)
        return spread


def _mean_size(samples: Array) -> Array:
    """0 unless it is beyond two standard errors."""
    excess = samples.mean(0) ** 2 - 4 * samples.var(0) / len(samples)
    size: Array = np.sqrt(np.maximum(excess, 0))
    return size
