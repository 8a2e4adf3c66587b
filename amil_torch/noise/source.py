"""What the engines ask of a source of noise, and the source that draws fresh increments."""

from __future__ import annotations

import copy
import functools
import itertools
import math
import operator
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import internals
from ..rows import Table, shortcut
from ..schedule import MeshPlace
from .areas import LevyArea, drawn
from .increment import Increment
from .philox import Normals


class Source:
    """`slack` is the rounding error that the times of a mesh may have."""

    # How many normal numbers the engine draws ahead for each step. A group of four steps takes as
    # many blocks of draw 0, step by step in order.
    width = 0
    cost_of_area = 0  # In more normal numbers, for the usual step.
    area: Any = None  # False or None if they are zero.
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

    def lands(self, end: Any, h: Any, stretch: float, target: Any) -> Any:
        """Whether a step to `end`, or `stretch` h beyond, gets to the target. Also for floats."""
        return (end + stretch * h if stretch else end) >= target - self.slack

    def reach(self, place: MeshPlace, h: Tensor, stretch: float = 0) -> Tensor:
        """When a step of about `h` ends: exactly at the target, if it gets there."""
        end = place.t + h
        return torch.where(self.lands(end, h, stretch, place.target), place.target, end)

    def increment(self, place: MeshPlace, end: Tensor, normals: Tensor) -> Increment:
        raise NotImplementedError

    def space_time_area(self, place: MeshPlace, inc: Increment) -> Tensor:
        """Of the step from `place` whose increment is `inc`."""
        draws = Normals(self.keys, place.path, place.step, self.dtype)
        return draws.space_time_areas(inc.h, inc.dW.shape[1])

    def extended(self, path: Tensor, first_step: int, normals: Tensor) -> Tensor:
        """The `normals` (steps, batch, width), with more columns for whatever else `increment`
        can have made ahead. In torch, many steps cost hardly more operations than one."""
        return normals


class MeshSource(Source):
    """A source that serves any mesh."""

    def increments(
        self, first: MeshPlace, times: Sequence[float], normals: Tensor
    ) -> list[Increment]:
        """Of the steps between `times`, which all paths take. `normals` are by step."""
        raise NotImplementedError

    def fixed_mesh(
        self, stops: Sequence[float], steps: Sequence[float], stretch: float, t: float, slot: int
    ) -> Iterator[tuple[float, int]]:
        """The times and slots from these on, for `steps` that are given by slot."""
        yield t, slot
        while slot < len(stops):
            h = steps[slot]
            lands = self.lands(t + h, h, stretch, stops[slot])
            t, slot = stops[slot] if lands else t + h, slot + lands
            yield t, slot

    def _lengths(self, like: Tensor, times: Sequence[float]) -> tuple[Tensor, list[Tensor]]:
        """Of shape (steps, 1, 1), and as columns. Most are equal, and can share one."""
        lengths = list(map(operator.sub, times[1:], times))
        stacked = like.new_tensor(lengths, dtype=self.dtype)[:, None, None]
        indices = dict(zip(lengths, itertools.count(), strict=False))
        columns = {h: stacked[k].expand_as(like) for h, k in indices.items()}
        return stacked, [columns[h] for h in lengths]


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
        defers_area: bool = False,
    ) -> None:
        """With `defers_area` only the backstop reads areas, and it asks for them."""
        super().__init__(keys, dtype, slack)
        self.width, self.area, self.terms = m, area, terms
        self.h_max, self.defers_area = h_max, defers_area
        self.cost_of_area = area.cost(m, terms) if area and not defers_area else 0
        self._no_area = functools.lru_cache(1)(
            lambda row: row.new_zeros((), dtype=dtype).expand(len(row), m, m)
        )

    def extended(self, path: Tensor, first_step: int, normals: Tensor) -> Tensor:
        """By Brownian scaling, a step's area is h times that of a unit step with the same normals.
        The library's generators keep to that, but a user's may do anything with h."""
        if self.defers_area or not (self.area and internals.is_own(self.area)):
            return normals
        areas = self._areas(path, first_step, normals.new_ones(()), normals)
        return torch.cat([normals, areas.flatten(2)], 2)

    def increment(self, place: MeshPlace, end: Tensor, normals: Tensor) -> Increment:
        h, m = (end - place.t).to(self.dtype), self.width
        if normals.shape[1] > m:
            area = (h * normals[:, m:]).unflatten(1, (m, m))
            return Increment(h, self._root(h) * normals[:, :m], area)
        inc = Increment(h, self._root(h) * normals, self._no_area(place.row))
        return inc if self.defers_area else self.with_area(place, inc)

    def with_area(self, place: MeshPlace, inc: Increment) -> Increment:
        if self.area is None:
            return inc
        draws = Normals(self.keys, place.path, place.step, self.dtype)
        return inc._replace(area=drawn(self.area, inc.h, inc.dW, draws, self.terms))

    def increments(
        self, first: MeshPlace, times: Sequence[float], normals: Tensor
    ) -> list[Increment]:
        h, lengths = self._lengths(first.t, times)
        m = self.width
        dW = h.sqrt() * normals[:, :, :m]
        if normals.shape[2] > m:
            areas = (h * normals[:, :, m:]).unflatten(2, (m, m)).unbind()
        elif self.area:
            areas = self._areas(first.path, first.step, h, dW).unbind()
        else:
            areas = (self._no_area(first.row),) * len(h)
        return list(map(Increment, lengths, dW.unbind(), areas))

    def _areas(self, path: Tensor, first_step: Tensor | int, h: Tensor, dW: Tensor) -> Tensor:
        """Of the steps along the first axis of `dW`, which the generator sees as more rows."""
        assert self.area is not None
        shape = dW.shape[:2]
        step = first_step + torch.arange(len(dW), device=dW.device)[:, None, None]
        h, path, step = (x.expand(*shape, 1).reshape(-1, 1) for x in (h, path, step))
        draws = Normals(self.keys, path, step, self.dtype)
        areas = drawn(self.area, h, dW.flatten(0, 1), draws, self.terms)
        return areas.reshape(*shape, *areas.shape[1:])

    def _root(self, h: Tensor) -> Tensor:
        # Most steps are h_max, but for the rounding of the times, and a square root is slow.
        h_max = self.h_max
        return shortcut(lambda: (h - h_max).abs() > 1e-12 * h_max, h.sqrt, h, math.sqrt(h_max))
