"""Cells that split in halves on demand, so that a short step costs only a few draws."""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch import Tensor

from ..rows import while_loop
from ..schedule import MeshPlace
from .areas import drawn
from .cells import DrawnCells
from .grid import LatticeSource
from .increment import Increment, chen, space_time_part, without_area
from .philox import Normals


class TreeSource(LatticeSource):
    """Each cell is the root of a tree of Brownian bridges, `depth` levels deep.

    A step is one node, or two neighbours if the grid's quantum is 2. A node draws its own area, so
    every mesh sees an exact Brownian path. Two meshes share the increments throughout, and the
    areas wherever one takes as a pair the nodes that the other takes singly.
    """

    def __init__(self, *lattice: Any, depth: int) -> None:
        super().__init__(*lattice)
        self.leaves = 2**depth  # In a cell. Positions and sizes count these.
        self.shortest_step /= self.leaves
        self.slack = min(self.slack, self.shortest_step / 4)

    def _left(self, place: MeshPlace, t: Tensor) -> tuple[Tensor, Tensor]:
        """How many of the shortest steps lie between `t` and the target, and their length."""
        unit = self.cell_width(place) * (self.quantum / self.leaves)
        return ((place.target - t) / unit).round().long(), unit

    def reach(self, place: MeshPlace, h: Tensor, stretch: float = 0) -> Tensor:
        left, unit = self._left(place, place.t)
        wanted, aligned = h / unit * (1 + 1e-9), (left & -left).clamp(1, self.leaves)
        (size,) = while_loop(lambda n: (n > 1) & (n > wanted), lambda n: (n >> 1,), (aligned,))
        return place.target - (left - size).clamp(min=0) * unit

    def _nodes(self, place: MeshPlace, end: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The first leaf of a step, the size of each of its nodes, and the shortest step."""
        (before, unit), (after, _) = self._left(place, place.t), self._left(place, end)
        mark = self.schedule.look_up(self.marks, place.slot, place.row)
        return mark * self.leaves - self.quantum * before, (before - after).clamp(min=1), unit

    def increment(self, place: MeshPlace, end: Tensor, normals: Tensor) -> Increment:
        first, size, unit = self._nodes(place, end)
        dW, area = self._node(place.path, first, size)
        if self.quantum == 2:
            dW, area = chen((dW, area), self._node(place.path, first + size, size))
        leaf = unit / self.quantum
        dW, area = leaf.sqrt() * dW, leaf[:, :, None] * area
        return Increment(*(x.to(self.dtype) for x in (size * unit, dW, area)))

    def space_time_area(self, place: MeshPlace, inc: Increment) -> Tensor:
        first, size, unit = self._nodes(place, place.t + inc.h)

        def part(k: int) -> Tensor:
            start = first + k * size
            dW, _ = self._node(place.path, start, size)
            normals = self._normals(place.path, size, start)
            own = normals.space_time_areas(size.double(), self.cells.m)
            return space_time_part(k, self.quantum, dW, own)

        return ((unit / self.quantum).sqrt() * sum(map(part, range(self.quantum)))).to(self.dtype)

    def _normals(self, path: Tensor, size: Tensor, first: Tensor) -> Normals:
        """A node is known by its midpoint."""
        return Normals(self.keys, path, 2 * first + size, torch.float64)

    def _node(self, path: Tensor, first: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        """The increment and the area of `size` leaves of length 1, from the leaf `first` on."""
        cells = self.cells
        assert isinstance(cells, DrawnCells)

        normals = functools.partial(self._normals, path)

        def halve(length: Tensor, dW: Tensor) -> tuple[Tensor, Tensor]:
            half = length >> 1
            bridge = normals(half, first & -length).with_increments(0, cells.m)
            bridge = length.double().sqrt() * torch.where((first & half) == 0, bridge, -bridge)
            return half, 0.5 * (dW + bridge)

        whole = torch.full_like(size, self.leaves)
        root = self.leaves**0.5 * normals(whole, first & -whole).with_increments(0, cells.m)
        _, dW = while_loop(lambda length, dW: length > size, halve, (whole, root))
        h = size.double()
        if not self.area or cells.m == 1:
            return dW, without_area(h, dW).area
        return dW, drawn(cells.area, h, dW, normals(size, first), cells.terms)
