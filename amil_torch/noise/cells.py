"""The cells of a lattice: drawn on demand, or looked up. They join by Chen's relation."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..rows import Table, fold
from .areas import LevyArea, drawn
from .increment import chen
from .philox import BLOCK, Normals

Joined = tuple[Tensor, Tensor | None]


class DrawnCells(NamedTuple):
    m: int
    keys: Table
    area: LevyArea
    terms: int

    @property
    def tables(self) -> list[Table]:
        return [self.keys]

    def join(self, path: Tensor, first: Tensor, count: Tensor, width: Tensor, area: bool) -> Joined:
        """Cells are drawn with width 1, and Brownian scaling does the rest."""
        if self.m == 1:  # One block of normal numbers serves four cells.
            blocks = ((first + count - 1) >> 2) - (first >> 2) + 1
            return width.sqrt() * fold(blocks, self._block, path, first, first + count), None
        if not area:
            return width.sqrt() * fold(count, self._increment, path, first), None
        dW, areas = fold(count, self._cell, path, first, join=chen)
        return width.sqrt() * dW, width[:, :, None] * areas

    def space_time_area(self, path: Tensor, cell: Tensor, width: Tensor) -> Tensor:
        return self._normals(path, cell).space_time_areas(width, self.m)

    def _normals(self, path: Tensor, cell: Tensor) -> Normals:
        return Normals(self.keys, path, cell, torch.float64)

    def _block(self, k: Tensor, path: Tensor, first: Tensor, end: Tensor) -> Tensor:
        block = (first >> 2) + k
        cell = (block << 2) + torch.arange(BLOCK, device=k.device)
        numbers = self._normals(path, block).with_increments(0, BLOCK)
        return torch.where((first <= cell) & (cell < end), numbers, 0).sum(1, keepdim=True)

    def _increment(self, k: Tensor, path: Tensor, first: Tensor) -> Tensor:
        return self._normals(path, first + k).with_increments(0, self.m)

    def _cell(self, k: Tensor, path: Tensor, first: Tensor) -> tuple[Tensor, Tensor]:
        dW = self._increment(k, path, first)
        one = torch.ones_like(dW[:, :1])
        return dW, drawn(self.area, one, dW, self._normals(path, first + k), self.terms)


class StoredCells(NamedTuple):
    """The tables have the path as their first axis, and then the cell."""

    m: int
    cells: Table  # How many a path has.
    increments: Table
    areas: Table | None

    @property
    def tables(self) -> list[Table]:
        return [table for table in self[1:] if isinstance(table, Table)]

    def join(self, path: Tensor, first: Tensor, count: Tensor, width: Tensor, area: bool) -> Joined:
        start = path * self.cells[0] + first
        if not area or self.m == 1:
            return fold(count, self._increment, start), None
        return fold(count, self._cell, start, join=chen)

    def space_time_area(self, path: Tensor, cell: Tensor, width: Tensor) -> Tensor:
        """Nothing is known of the path within a given cell, so it counts as straight."""
        return torch.zeros_like(width)

    def _increment(self, k: Tensor, start: Tensor) -> Tensor:
        return self.increments[(start + k) * self.m + torch.arange(self.m, device=k.device)]

    def _cell(self, k: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
        dW, size = self._increment(k, start), self.m * self.m
        if self.areas is None:
            return dW, dW.new_zeros((len(dW), self.m, self.m))
        entries = self.areas[(start + k) * size + torch.arange(size, device=k.device)]
        return dW, entries.view(-1, self.m, self.m)


Cells = DrawnCells | StoredCells
