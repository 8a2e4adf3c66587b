"""Compares the law of the coarse paths with that of the fine ones.

Single paths are never compared: in a chaotic or bistable model they part, however right both are.
Instead each path gets a set of features, and the paired differences of their means are tested.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .pairs import Pair

_CLIP = 4  # Spreads. No outlier counts for more, and a failed path counts for this.
_STANDARD_ERRORS = 4.5  # Of 50 features, one in 3000 checks goes further by chance.
_FEATURES_AT_THAT = 50
# Where noise is slight, a share of the mean's move stands in for the spread: at least of that much
# of its largest move, once the path has come to rest at zero.
SHARE_OF_A_MOVE, _REMAINDER = 0.25, 1e-3
_ROUNDING = 1000  # Spacings of the numbers. A smaller spread is none.
_SHARE_OF_A_VALUE = 0.05  # Without noise, a thousandth of the value itself is no error.
_JITTER = 1e-6  # Of a move. Paths that an event has stopped differ by less.
_SETTLED = 0.3  # Spreads. Between two times, neither the mean nor the spread changes by more.
_SLIGHTEST_MOVE = 0.01  # Spreads, between two times.
_ASPECTS = "mean", "spread", "spread", *["distribution"] * 5
_LEVELS, _REACH = (0.15, 0.5, 0.85), 0.1  # Of quantiles, and of the two that tell each one's scale.
# On a probability. So 5% of the paths must be misplaced, which a smooth statistic may hardly feel.
_WEIGHT_OF_RANKS = 0.4
_NARROWEST = 0.005  # Spreads. Paths that are misplaced by less, as in a pile at zero, are in place.


class Moments:
    """Of paired differences, which have the paths as their first axis. Paths that interact are one
    sample, so for them the batches' own scatter counts too."""

    def __init__(self, interacting: bool = False) -> None:
        self.paths, self._interacting = 0, interacting
        self._means: list[Tensor] = []
        self._sum: Tensor | float = 0.0
        self._squares: Tensor | float = 0.0

    def add(self, differences: Tensor) -> None:
        self.paths += len(differences)
        self._sum = self._sum + differences.sum(0)
        self._squares = self._squares + differences.abs().square().sum(0)
        self._means += [differences.mean(0)] * self._interacting

    @property
    def mean(self) -> Tensor:
        return torch.as_tensor(self._sum) / self.paths

    @property
    def stderr(self) -> Tensor:
        scatter = (self._squares / self.paths - self.mean.abs().square()).clamp(min=0)
        stderr = (scatter / max(self.paths - 1, 1)).sqrt()
        if len(self._means) < 2:
            return stderr
        return stderr.maximum(torch.stack(self._means).std(0) / len(self._means) ** 0.5)

    @property
    def noise(self) -> Tensor:
        """No entry of the mean is so far off by chance, however many there are (Bonferroni), or
        however few paths (Student)."""
        many = 2 * math.log(max(1, self.mean.numel() / _FEATURES_AT_THAT))
        square = _STANDARD_ERRORS**2 + many
        return math.sqrt(square) * (1 + square / (4 * self.paths)) * self.stderr


class Feature(NamedTuple):
    aspect: str
    subject: int | str | None = None  # A coordinate, a rule's total, or all coordinates.
    time: int | None = None  # An index into the kept times, or None for an average over them.


class _Scale(NamedTuple):
    """Of a series (times, paths, k) whose first time is the start, from its fine paths."""

    centre: Tensor
    spread: Tensor
    unit: Tensor
    waves: Tensor  # A narrow law feels the full slope of sin 2z, and must not count twice for it.
    # Once a narrow law has settled, as at a set point, its spread counts against itself. Each solve
    # has its own centre for that, or a slight shift would pass for a wider law.
    own_centres: tuple[Tensor, Tensor]
    own_unit: Tensor  # 0 where it has not.

    @staticmethod
    def of(coarse: Tensor, series: Tensor, eps: float) -> _Scale:
        """`series` is the fine one."""
        coarse_mean, mean = (x.nanmean(1, keepdim=True).nan_to_num(0.0) for x in (coarse, series))
        spread = (series - mean).square().nanmean(1, keepdim=True).sqrt().nan_to_num(0.0)
        # The mean of a wide law moves by chance, which must not hide an error once it has narrowed.
        chance: Tensor = _STANDARD_ERRORS * spread / series.shape[1] ** 0.5
        highest, lowest = (mean - chance).flip(0).cummax(0)[0], (mean + chance).flip(0).cummin(0)[0]
        since = len(mean) - 1 - torch.arange(len(mean), device=mean.device) // 2
        # How far each mean is from the others since half its time. A large start that has long died
        # down must not hide an error in what is left.
        latest = torch.maximum(highest[since] - mean, mean - lowest[since]).clamp(min=0)
        largest = (latest[0] - chance[0]).clamp(min=0)
        move = latest.maximum(mean.abs()).minimum(largest).maximum(_REMAINDER * largest)
        least = _ROUNDING * eps * mean.abs()
        least = least.maximum(_SHARE_OF_A_VALUE * mean.abs() * (spread <= least))
        unit = spread.maximum(SHARE_OF_A_MOVE * move).maximum(least)
        unit = unit.clamp(min=torch.finfo(unit.dtype).tiny)
        change = sum(x.diff(dim=0, prepend=x[:1]).abs() for x in (mean, spread))
        settled = (change < _SETTLED * spread) & (spread > least.maximum(_JITTER * largest))
        waves = (spread / unit).clamp(min=0.5)
        return _Scale(mean, spread, unit, waves, (coarse_mean, mean), spread * settled)

    def features(self, series: Tensor, is_fine: bool) -> Tensor:
        """(aspects, times, paths, k). Each answers a change of one spread by about 1."""
        z = (series - self.centre) / self.unit
        own = (series - self.own_centres[is_fine]) / self.own_unit
        width = torch.where((self.own_unit > 0) & (self.own_unit < self.unit), own, z)
        z, width = (x.nan_to_num(_CLIP).clamp(-_CLIP, _CLIP) for x in (z, width))
        waves = self.waves * (2 * z).cos(), self.waves * (2 * z).sin()
        return torch.stack([z, 0.5 * width * width, 1.25 * width.abs(), *waves])[:, 1:]


class _Quantiles(NamedTuple):
    """Of a series, by level. A law that piles up at a bound, or has a long tail, has most of its
    paths within a small part of its spread, where no feature of z tells them apart."""

    places: Tensor
    widths: Tensor  # Infinite where noise is slight, and a shift by a spread is no error.

    @staticmethod
    def of(series: Tensor, scale: _Scale, times: list[int]) -> _Quantiles:
        series, spread, unit = series[times], scale.spread[times], scale.unit[times]
        levels = series.new_tensor(_LEVELS) + series.new_tensor([[-_REACH], [0], [_REACH]])
        ranks = (levels * (series.shape[1] - 1)).long()
        below, places, above = series.sort(1).values[:, ranks, None].movedim(0, 2)
        widths = ((above - below) / 8).maximum(_NARROWEST * unit)
        return _Quantiles(places, widths.masked_fill(spread < unit, math.inf))

    def features(self, series: Tensor) -> Tensor:
        return _WEIGHT_OF_RANKS * ((series - self.places) / self.widths).sigmoid().nan_to_num(0.5)


class Comparison:
    """The first pair sets the scales, and later ones add paths. `least_units` are for a part of the
    span: no coordinate's unit is below them, and a move that is small beside it does not count."""

    def __init__(self, first: Pair, interacting: bool, least_units: Tensor | None = None) -> None:
        self.first, self.moments = first, Moments(interacting)
        eps = torch.finfo(first.fine.ys.dtype).eps
        series = _series(first)
        self._scales = {name: _Scale.of(*both, eps) for name, both in series.items()}
        if least_units is not None:
            scale = self._scales["y"]
            self._scales["y"] = scale._replace(unit=scale.unit.maximum(least_units))
        self._quantiles = _Quantiles.of(series["y"][1], self._scales["y"], first.watched)
        slightest = _SLIGHTEST_MOVE if least_units is None else SHARE_OF_A_MOVE
        least_move = slightest * self._scales["y"].unit.mean(0)
        self._move = _squared_moves(series["y"][1]).nanmean(0) + least_move**2
        self._blocks: list[tuple[str, torch.Size]] = []
        self._pairs: list[Pair] = []
        self.add(first)

    def add(self, pair: Pair) -> None:
        self._pairs.append(pair)
        self.moments.add(self._differences(pair))

    def standard_errors_along(self, weights: Tensor) -> float:
        """How far this one combination of the features is above zero."""
        sums = torch.cat([self._differences(pair) @ weights for pair in self._pairs])
        return float(sums.mean() / sums.std() * len(sums) ** 0.5)

    def _differences(self, pair: Pair) -> Tensor:
        blocks, series = {}, _series(pair)
        for name, (coarse, fine) in series.items():
            scale = self._scales[name]
            features = scale.features(coarse, False) - scale.features(fine, True)
            if name == "y":
                watched = features[:, [k - 1 for k in pair.watched]]
                features = torch.cat([watched, features.mean(1, keepdim=True)], 1)
                a, b = (self._quantiles.features(x[pair.watched]) for x in (coarse, fine))
                ranks = torch.cat([a - b, (a - b).mean(1, keepdim=True)], 1)
                features = torch.cat([features, ranks])
            blocks[name] = features.movedim(2, 0)
        blocks["all"] = blocks["y"][:, 1].mean(2)
        coarse, fine = ((_squared_moves(x) / self._move).clamp(max=_CLIP**2) for x in series["y"])
        blocks["moves"] = 0.5 * (coarse - fine).nan_to_num(0.0)
        blocks["steps"] = pair.ran_away[:, None].double()
        self._blocks = [(name, x.shape[1:]) for name, x in blocks.items()]
        return torch.cat([x.flatten(1) for x in blocks.values()], 1)

    def feature(self, index: int) -> Feature:
        """What this entry of the moments stands for."""
        times = [*self.first.watched, None]
        for name, shape in self._blocks:
            if index >= shape.numel():
                index -= shape.numel()
            elif name in ("all", "moves", "steps"):
                spread = Feature("spread", None, times[index % len(times)])
                return {"all": spread, "moves": Feature("speed", index)}.get(name, Feature(name))
            else:
                aspect, time, k = map(int, torch.unravel_index(torch.tensor(index), shape))
                return Feature(
                    _ASPECTS[aspect], *((k, times[time]) if name == "y" else (name, None))
                )
        raise IndexError(index)


def _series(pair: Pair) -> dict[str, tuple[Tensor, Tensor]]:
    """Coarse and fine. Where one was cut off, nothing is known, and the other stands in."""
    coarse, fine = pair.coarse, pair.fine
    a, b = coarse.ys.double(), fine.ys.double()
    a, b = (
        torch.where(a.isnan() & coarse.cut_off[:, None], b, a),
        torch.where(b.isnan() & fine.cut_off[:, None], a, b),
    )
    series = {"y": (a, b)}
    for name, total in fine.totals.items():
        other = torch.where(coarse.cut_off | fine.cut_off, total, coarse.totals[name])
        a, b = (torch.stack([0 * x, x]).double()[:, :, None] for x in (other, total))
        series[name] = a, b
    return series


def _squared_moves(ys: Tensor) -> Tensor:
    return ys.diff(dim=0).square().mean(0)
