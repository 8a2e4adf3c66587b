"""Running sums of samples, and the estimate that they add up to."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from torch import Tensor

Array: TypeAlias = "np.ndarray[Any, np.dtype[np.float64]]"

_MOST_SHOWN = 50


class Tally(NamedTuple):
    """The moments of some samples. In NumPy, whose sums do not depend on the number of threads."""

    paths: int = 0
    mean: Any = 0.0
    squares: Any = 0.0  # The sum of squared deviations from the mean.
    failed: int = 0
    steps: int = 0
    warnings: tuple[str, ...] = ()
    groups: int = 0  # The independent samples: single paths, or groups that give only their mean.
    slopes: Tally | None = None  # Of the gradient, as (numbers of the statistic, those of wrt).

    @staticmethod
    def of(samples: Array, failed: int = 0, steps: int = 0, warnings: Iterable[str] = ()) -> Tally:
        mean = samples.sum(0) / max(len(samples), 1)
        squares = np.square(abs(samples - mean)).sum(0)
        return Tally(len(samples), mean, squares, failed, steps, tuple(warnings), len(samples))

    def merge(self, other: Tally) -> Tally:
        """By the update of Chan, Golub and LeVeque, which subtracts no large sums."""
        paths, gap = self.paths + other.paths, other.mean - self.mean
        share = other.paths / max(paths, 1)
        both = self.slopes and other.slopes and self.slopes.merge(other.slopes)
        return Tally(
            paths,
            self.mean + gap * share,
            self.squares + other.squares + np.square(abs(gap)) * (self.paths * share),
            self.failed + other.failed,
            self.steps + other.steps,
            self.warnings or other.warnings,
            self.groups + other.groups,
            both or self.slopes or other.slopes,
        )

    def as_one_group(self) -> Tally:
        slopes = self.slopes and self.slopes.as_one_group()
        return self._replace(squares=0 * self.squares, groups=min(self.paths, 1), slopes=slopes)

    @property
    def attempted(self) -> int:
        return self.paths + self.failed

    @property
    def variance(self) -> Any:
        """As of one path, so that the mean's is this over `paths`."""
        return self.squares / (self.groups - 1)

    @property
    def cost(self) -> float:
        return self.steps / self.attempted


class Level(NamedTuple):
    """Above level 0, a sample is the statistic at the step `h` minus that at the step 2 `h`."""

    h: float
    paths: int
    mean: Tensor
    variance: Tensor
    cost: float
    """Steps per sample."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """`mean` and `stderr` are float64 tensors, of the shape that the statistic has for one path.

    A complex statistic has a complex128 `mean`, and `stderr` covers both of its parts.
    """

    mean: Tensor
    stderr: Tensor
    paths: int
    """The samples in the mean, over all levels."""
    n_failed: int
    """The samples left out of it."""
    cost: int
    """Steps, over all paths."""
    bias: float | None
    """The largest error that the steps leave in an entry of the mean, or None if not measured."""
    levels: tuple[Level, ...]
    seed: int
    gradients: tuple[Tensor, ...] = ()
    """Of the mean, by each tensor of `wrt`. Each has the shape of the mean and then its own."""
    gradient_stderr: tuple[Tensor, ...] = ()
    """Their standard errors."""
    _notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        mean, stderr = map(_text, (self.mean, self.stderr))
        counts = f"paths={self.paths}, n_failed={self.n_failed}, cost={self.cost:.3g}"
        bias = "" if self.bias is None else f" bias={self.bias:.2g},"
        lines = [f"Estimate(mean={mean}, stderr={stderr},{bias} {counts})"]
        pairs = enumerate(zip(self.gradients, self.gradient_stderr, strict=True))
        slopes = [f"by wrt[{k}]: {_text(x)} ± {_text(error)}" for k, (x, error) in pairs]
        lines += [f"  {line}" for line in (*self._notes, *slopes)]
        if len(self.levels) == 1:
            return "\n".join(lines)
        lines.append(f"{'h':>10} {'paths':>11} {'|mean|':>10} {'variance':>10} {'cost':>10}")
        lines += [
            f"{x.h:10.3g} {x.paths:11} {x.mean.abs().max():10.3g} {x.variance.max():10.3g} "
            f"{x.cost:10.1f}"
            for x in self.levels
        ]
        return "\n".join(lines)


def _text(x: Tensor) -> str:
    return np.array2string(x.numpy(force=True), precision=6, threshold=_MOST_SHOWN)
