"""What the engines ask of a source of noise, and the source that draws fresh increments."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..rows import Table, shortcut
from ..schedule import Place
from .areas import LevyArea
from .increment import Increment, without_area
from .philox import Normals, normal_blocks


class Source:
    """`slack` is the rounding error that the times of a mesh may have."""

    width = 0  # How many normal numbers the engine draws ahead for each step.
    shortest_step = 0.0
    draws_per_path = 0  # Normal numbers besides those, to judge the cost of a solve by.

    def __init__(self, keys: Table, dtype: torch.dtype, slack: float) -> None:
        self.keys, self.dtype, self.slack = keys, dtype, slack
        self.tables = [keys]

    @property
    def key(self) -> Hashable:
        return self.width

    def with_keys(self, keys: Table) -> Source:
        other = copy.copy(self)
        other.keys, other.tables = keys, [keys, *self.tables[1:]]
        return other

    def lands(self, t: Any, h: Any, stretch: float, target: Any) -> Any:
        """Whether a step of (1 + stretch) h gets to the target. For tensors and for floats."""
        return (t + h + stretch * h if stretch else t + h) >= target - self.slack

    def reach(self, place: Place, h: Tensor, stretch: float = 0) -> Tensor:
        """When a step of about `h` ends: exactly at the target, if it gets there."""
        return torch.where(self.lands(place.t, h, stretch, place.target), place.target, place.t + h)

    def increment(self, place: Place, end: Tensor, normals: Tensor) -> Increment:
        raise NotImplementedError

    def space_time_area(self, place: Place, inc: Increment) -> Tensor:
        """Of the step from `place` whose increment is `inc`."""
        draws = Normals(self.keys, place.path, place.step, self.dtype)
        return draws.space_time_areas(inc.h, inc.dW.shape[1])

    def draw_ahead(self, path: Tensor, group: Tensor, block: Tensor) -> Tensor:
        """A group of four steps takes `width` blocks of four numbers, step by step in order."""
        return normal_blocks(self.keys, path, group, 0, block, self.dtype)


class MeshSource(Source):
    """A source that serves any mesh."""

    def increments(
        self, places: Place, times: Sequence[float], normals: Tensor
    ) -> Iterable[Increment]:
        """Of the steps between `times`, which all paths take. The others are stacked likewise."""
        raise NotImplementedError


class FreshSource(MeshSource):
    """A step depends on the past alone, so √h times a new normal number is its increment."""

    def __init__(
        self,
        keys: Table,
        dtype: torch.dtype,
        slack: float,
        m: int,
        area: LevyArea | None,
        terms: int,
        h_max: float,
    ) -> None:
        super().__init__(keys, dtype, slack)
        self.width, self.area, self.terms = m, area, terms
        self.h_max = h_max

    def increment(self, place: Place, end: Tensor, normals: Tensor) -> Increment:
        h = (end - place.t).to(self.dtype)
        dW = self._root(h) * normals
        if self.area is None:
            return without_area(h, dW)
        draws = Normals(self.keys, place.path, place.step, self.dtype)
        return Increment(h, dW, self.area(h, dW, draws, self.terms))

    def increments(
        self, places: Place, times: Sequence[float], normals: Tensor
    ) -> Iterable[Increment]:
        starts = Place(*(x[:-1].reshape(-1, 1) for x in places))
        rows = self.increment(starts, places.t[1:].reshape(-1, 1), normals.flatten(0, 1))
        return map(Increment, *(x.chunk(len(normals)) for x in rows))

    def _root(self, h: Tensor) -> Tensor:
        # Most steps are h_max, but for the rounding of the times, and a square root is slow.
        h_max = self.h_max
        return shortcut(lambda: (h - h_max).abs() > 1e-12 * h_max, h.sqrt, h, math.sqrt(h_max))
