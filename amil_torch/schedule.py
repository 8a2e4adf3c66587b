"""The output times, and where each path stands among them."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .rows import Table

_IRRATIONAL = 2**0.5


class Place(NamedTuple):
    """Each field has shape (batch, 1). Times are float64 and the rest int64."""

    t: Tensor
    target: Tensor  # The next output time,
    slot: Tensor  # and its index.
    step: Tensor
    row: Tensor
    path: Tensor  # The row's number in the whole experiment, which keys its noise.


class Schedule:
    """`times` is float64, of shape (T, batch), or (T, 1) if all paths share them.

    If some of them are breakpoints, `outputs` has the indices of those that the user asked for.
    """

    def __init__(self, times: Tensor, given_as: torch.dtype, outputs: Tensor | None = None) -> None:
        self.times, self.given_as, self.outputs = times, given_as, outputs
        self.has_breakpoints = outputs is not None
        self.per_path = times.shape[1] > 1
        self.start, self.end = float(times[0].min()), float(times[-1].max())
        self.span = float((times[-1] - times[0]).max())
        self.largest = max(abs(self.start), abs(self.end))
        self._times = Table("times", times, often=True)
        self._sizes = Table("schedule", torch.tensor(times.shape, device=times.device))
        self.tables = [self._times, self._sizes]

    @property
    def rounding(self) -> float:
        """How far the given times may be from those that the user meant."""
        return 2 * torch.finfo(self.given_as).eps * self.largest

    @property
    def resolution(self) -> float:
        """A shorter step would be lost in the rounding of the times."""
        return 16 * math.ulp(self.largest)

    def with_breakpoints(self, breakpoints: Tensor) -> Schedule:
        """Also stops at these sorted times, where they lie within the span."""
        times, points = self.times, breakpoints[:, None]
        near = (times[:, None] - points).abs() <= self.rounding  # (T, breakpoints, batch)
        # An inner output time that was meant to be a breakpoint moves onto it.
        onto = near.any(1) & (times > times[0]) & (times < times[-1])
        times = torch.where(onto, breakpoints[near.byte().argmax(1)], times)
        new = ~near.any(0) & (points > times[0]) & (points < times[-1])
        points, new = points[new.any(1)], new[new.any(1)]
        # All paths have as many stops, so one that does not need a breakpoint gets a spare.
        shares = (
            (torch.arange(len(points), device=times.device).double()[:, None] + 1) * _IRRATIONAL % 1
        )
        spare = times[0] + shares * (times[1] - times[0])
        merged, order = torch.cat([times, torch.where(new, points, spare)]).sort(0)
        return Schedule(merged, self.given_as, order.argsort(0)[: len(times)])

    def returned(self, ys: Tensor) -> Tensor:
        """Of the states at all stops, those at the output times."""
        if self.outputs is None or len(self.outputs) == len(ys):
            return ys
        return ys.take_along_dim(self.outputs[:, :, None], 0)

    def slack(self, h_min: float) -> float:
        """A step that ends this close before an output time has reached it, but for rounding."""
        longest = float(self.times.diff(dim=0).max()) if len(self.times) > 1 else 0.0
        accumulated = torch.finfo(torch.float64).eps * self.largest * longest / h_min
        return min(self.rounding + accumulated, h_min / 16)

    def count(self) -> Tensor:
        return self._sizes[0]

    def look_up(self, table: Table, slot: Tensor, row: Tensor) -> Tensor:
        """An entry of a table that has the shape of `times`."""
        return table[slot * self._sizes[1] + row if self.per_path else slot]

    def time(self, slot: Tensor, row: Tensor) -> Tensor:
        return self.look_up(self._times, torch.minimum(slot, self.count() - 1), row)

    def first_place(self, batch: int, first_path: int) -> Place:
        row = torch.arange(batch, device=self.times.device)[:, None]
        t, target = (
            self.times[k, :, None].expand(batch, 1) for k in (0, min(1, len(self.times) - 1))
        )
        return Place(t, target, torch.ones_like(row), torch.zeros_like(row), row, row + first_path)
