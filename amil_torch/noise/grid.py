"""Noise that comes in cells: a step is rounded down to whole cells, and joins them."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..rows import Table, fold
from ..schedule import MeshPlace, Schedule
from .cells import Cells
from .increment import Increment, space_time_part, without_area
from .source import Source


class Grid(NamedTuple):
    """For each output time: how many cells lie before it, and the width of those just before."""

    marks: Tensor
    widths: Tensor
    quantum: int = 1  # Steps are whole multiples of this many cells.

    @staticmethod
    def of(times: Tensor, counts: Tensor) -> Grid:
        """With so many equal cells between each two `times`."""
        widths = times.diff(dim=0) / counts.clamp(min=1)
        widths = torch.where(counts > 0, widths, widths.max())
        marks = torch.cat([torch.zeros_like(counts[:1]), counts.cumsum(0)])
        return Grid(marks, torch.cat([widths[:1], widths]))


class Lattice:
    """Cells that cover the span of a solve."""

    size: tuple[int, int]
    seed: int
    depth = 0  # How often a cell can be halved.

    def grid(self, schedule: Schedule) -> Grid:
        raise NotImplementedError

    def cells_on(self, device: torch.device) -> Cells:
        raise NotImplementedError

    def first_path(self, batch: int, first_path: int | None) -> int:
        """The lattice's number for the path in row 0."""
        return first_path or 0


class LatticeSource(Source):
    """Rounds each step down to whole cells, and joins them."""

    def __init__(
        self,
        grid: Grid,
        cells: Cells,
        keys: Table,
        schedule: Schedule,
        dtype: torch.dtype,
        area: bool,
    ) -> None:
        self.shortest_step = grid.quantum * float(grid.widths.max())
        slack = min(schedule.slack(math.inf) + schedule.rounding, float(grid.widths.min()) / 4)
        super().__init__(keys, dtype, slack)
        self.cells, self.area, self.schedule = cells, area, schedule
        self.marks, self.widths = Table("marks", grid.marks), Table("widths", grid.widths)
        self.quantum, self.uniform = grid.quantum, bool((grid.widths == grid.widths[0, 0]).all())
        self.tables += [*self.cells.tables, self.marks, self.widths]
        self.draws_per_path = int((grid.marks[-1] - grid.marks[0]).max()) * self.cells.m

    def cell_width(self, place: MeshPlace) -> Tensor:
        if self.uniform:
            return self.widths[0].expand_as(place.t)
        return self.schedule.look_up(self.widths, place.slot, place.row)

    def reach(self, place: MeshPlace, h: Tensor, stretch: float = 0) -> Tensor:
        unit = self.cell_width(place) * float(self.quantum)
        # The factor keeps a step of exactly n cells from being rounded down to n - 1.
        taken = (h / unit * (1 + 1e-12)).floor().clamp(min=1)
        left = ((place.target - place.t) / unit).round()
        return place.target - (left - taken).clamp(min=0) * unit

    def _cells(self, place: MeshPlace, end: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The first cell of a step, how many it has, and their width."""
        width = self.cell_width(place)
        before, after = (((place.target - t) / width).round().long() for t in (place.t, end))
        mark = self.schedule.look_up(self.marks, place.slot, place.row)
        return mark - before, before - after, width

    def increment(self, place: MeshPlace, end: Tensor, normals: Tensor) -> Increment:
        first, count, width = self._cells(place, end)
        dW, area = self.cells.join(place.path, first, count, width, self.area)
        h, dW = (count * width).to(self.dtype), dW.to(self.dtype)
        return without_area(h, dW) if area is None else Increment(h, dW, area.to(self.dtype))

    def space_time_area(self, place: MeshPlace, inc: Increment) -> Tensor:
        def part(k: Tensor, path: Tensor, first: Tensor, count: Tensor, width: Tensor) -> Tensor:
            dW, _ = self.cells.join(path, first + k, torch.ones_like(k), width, area=False)
            own = self.cells.space_time_area(path, first + k, width)
            return space_time_part(k, count.clamp(min=1), dW, own)

        first, count, width = self._cells(place, place.t + inc.h)
        return fold(count, part, place.path, first, count, width).to(self.dtype)
