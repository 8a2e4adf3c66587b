"""The output times, and where each path stands among them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .rows import Table


class MeshPlace(NamedTuple):
    """Each field has shape (batch, 1). Times are float64 and the rest int64."""

    t: Tensor
    target: Tensor  # The next output time,
    slot: Tensor  # and its index.
    step: Tensor
    row: Tensor
    path: Tensor  # The row's number in the whole experiment, which keys its noise.


class Schedule:
    """`times` is float64, of shape (T, batch), or (T, 1) if all paths share them.

    If some of them are breakpoints, `outputs` has the indices of those that the user asked for. A
    path with fewer stops than others repeats its first time, and starts after the repeats.
    `margins`, of the same shape, say how far from each stop the model's jump may truly be.
    """

    direction = 1  # The times increase. Those that the user gave are they times this.

    def __init__(
        self,
        times: Tensor,
        given_as: torch.dtype,
        outputs: Tensor | None = None,
        margins: Tensor | None = None,
    ) -> None:
        self.times, self.given_as, self.outputs = times, given_as, outputs
        self.margins = margins
        self.has_breakpoints = outputs is not None
        self.per_path = times.shape[1] > 1
        on_cpu = times.detach().cpu().numpy()  # So that a device is asked only once.
        first, last, self._gaps = on_cpu[0], on_cpu[-1], on_cpu[1:] - on_cpu[:-1]
        self.start, self.end = float(first.min()), float(last.max())
        self.first_end, self.span = float(last.min()), float((last - first).max())
        self.largest = max(abs(self.start), abs(self.end))
        self._times = Table("times", times, often=True)
        self._sizes = Table("schedule", torch.tensor(times.shape, device=times.device))
        self.tables = [self._times, self._sizes]
        if margins is not None:
            half = times.diff(dim=0) / 2
            self._earliest = Table("earliest", times[:-1] + margins[:-1].minimum(half))
            self._latest = Table("latest inside", times[1:] - margins[1:].minimum(half))
            self.tables += [self._earliest, self._latest]

    @property
    def rounding(self) -> float:
        """How far the given times may be from those that the user meant."""
        return 2 * torch.finfo(self.given_as).eps * self.largest

    @property
    def resolution(self) -> float:
        """A shorter step would be lost in the rounding of the times."""
        return 16 * math.ulp(self.largest)

    def with_breakpoints(self, breakpoints: Tensor, given_as: torch.dtype) -> Schedule:
        """Also stops at these sorted float64 times, where they lie within a path's span."""
        times = self.times.T.contiguous()  # Searches and sorts run along the last axis.
        points, exists = _around_each_span(breakpoints, times)
        eps, own_eps = torch.finfo(given_as).eps, torch.finfo(self.given_as).eps
        error = points.abs() * (0 if given_as == torch.float64 else eps)

        # A time near zero that was computed from a negative one has the error of that one.
        size = self.largest if self.start < 0 < self.end else points.abs()
        nearest = torch.searchsorted(times[:, :-1] + times.diff() / 2, points)
        same = exists & ((times.gather(1, nearest) - points).abs() <= 2 * own_eps * size + error)
        if eps <= own_eps:  # An inner output time that was meant to be a breakpoint moves onto it.
            inner = same & (nearest > 0) & (nearest < times.shape[1] - 1)
            onto = torch.full_like(times, math.inf)
            onto = onto.scatter_reduce(1, nearest, points.where(inner, math.inf), "amin")
            times = onto.where(onto.isfinite(), times)
        distance = ((times.gather(1, nearest) - points).abs() + error) * same
        margins = torch.zeros_like(times).scatter_reduce(1, nearest, distance, "amax")

        new = exists & ~same & (points > times[:, :1]) & (points < times[:, -1:])
        stops, order = torch.cat([times, points.where(new, times[:, :1])], 1).sort(stable=True)
        margins = torch.cat([margins, error.where(new, margins[:, :1])], 1).gather(1, order)
        spare = int((~new).sum(1).min())  # Repeats of the first time that no path needs.
        outputs = (order.argsort()[:, : times.shape[1]] - spare).clamp(min=0)
        stops, margins = stops.T[spare:].contiguous(), margins.T[spare:].contiguous()
        other = Schedule(stops, self.given_as, outputs.T, margins if margins.any() else None)
        other.direction = self.direction
        return other

    def of_rows(self, rows: Tensor) -> Schedule:
        if not self.per_path:
            return self
        outputs, margins = (x if x is None else x[:, rows] for x in (self.outputs, self.margins))
        return Schedule(self.times[:, rows], self.given_as, outputs, margins)

    def inside(self, t: Tensor, place: MeshPlace) -> Tensor:
        """The nearest time that is surely between the breakpoints on either side of a place."""
        if self.margins is None:
            return t
        interval = torch.minimum(place.slot, self.count() - 1) - 1
        t = torch.maximum(t, self.look_up(self._earliest, interval, place.row))
        return torch.minimum(t, self.look_up(self._latest, interval, place.row))

    def returned(self, ys: Tensor) -> Tensor:
        """Of the states at all stops, those at the output times."""
        if self.outputs is None or len(self.outputs) == len(ys):
            return ys
        return ys.take_along_dim(self.outputs[:, :, None], 0)

    @property
    def longest_gap(self) -> float:
        return float(self._gaps.max(initial=0))

    def slack(self, h_min: float) -> float:
        """A step that ends this close before an output time has reached it, but for rounding."""
        accumulated = torch.finfo(torch.float64).eps * self.largest * self.longest_gap / h_min
        return min(self.rounding + accumulated, h_min / 16)

    def step_counts(self, h: float, stretch: float, spread: float) -> Tensor:
        """How many steps of about `h` lie between each two stops. The last may grow by the share
        `stretch`, or all of them by the share `spread`."""
        counts, factors = self._steps(h, stretch, spread)
        return torch.from_numpy(counts - (factors > 1)).long().to(self.times.device)

    def stretches(self, h: float, stretch: float, spread: float) -> Tensor | None:
        """By slot: the factor on `h` that saves an interval a step. None if none needs one."""
        _, factors = self._steps(h, stretch, spread)
        if not (factors > 1).any():
            return None
        return self.times.new_tensor(np.concatenate([factors[:1], factors, factors[-1:]]))

    def steps_by_slot(self, h: float, stretches: Tensor | None) -> list[float]:
        """For times that all paths share."""
        return [h] * len(self.times) if stretches is None else (h * stretches.flatten()).tolist()

    def _steps(self, h: float, stretch: float, spread: float) -> tuple[np.ndarray, np.ndarray]:
        steps, rounding = self._gaps / h, min(self.rounding / h, 1 / 16) + 1e-9
        counts = np.ceil(steps - rounding - stretch).clip(min=1) * (steps > 0)
        saves_one = (steps + rounding < counts) & (steps <= (counts - 1) * (1 + spread))
        return counts, np.where(saves_one, steps / (counts - 1).clip(min=1), 1)

    def count(self) -> Tensor:
        return self._sizes[0]

    def look_up(self, table: Table, slot: Tensor, row: Tensor) -> Tensor:
        """An entry of a table that has the shape of `times`."""
        return table[slot * self._sizes[1] + row if self.per_path else slot]

    def time(self, slot: Tensor, row: Tensor) -> Tensor:
        return self.look_up(self._times, torch.minimum(slot, self.count() - 1), row)

    def first_place(self, batch: int, first_path: int) -> MeshPlace:
        row = torch.arange(batch, device=self.times.device)[:, None]
        t = self.times[:1].T.expand(batch, 1)
        if self.per_path:
            slot = (self.times == self.times[0]).sum(0)[:, None]
            target = self.time(slot, row)
        else:
            first = 1 + int(np.count_nonzero(self._gaps == 0))
            slot = torch.full_like(row, first)
            target = self.times[min(first, len(self._gaps))].expand_as(t)
        return MeshPlace(t, target, slot, torch.zeros_like(row), row, row + first_path)


def _around_each_span(points: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """For each row of `times`, the sorted points within it and the next on either side.

    The rows are padded to one length, and the mask says which entries are not padding.
    """
    first, last = torch.searchsorted(points, times[:, [0, -1]].contiguous()).split(1, 1)
    first, last = (first - 1).clamp(min=0), last.clamp(max=len(points) - 1)
    index = first + torch.arange(int((last - first).max()) + 1, device=points.device)
    return points[index.minimum(last)], index <= last
