"""The noise of all the steps of a known mesh, in tables that a kernel reads."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor

from ..rows import Table
from ..schedule import MeshPlace

# A kernel takes a few neighbouring paths through all their steps, so their numbers lie together.
_TILE_BITS = 4
TILE = 1 << _TILE_BITS
_PATH_STEPS_AT_ONCE = 2**17  # Of a single step, each tile would be written to a page of its own.


class DrawnAhead:
    """Each of `steps` has a tensor (batch, *shape) for each of `shapes`. `like` is (batch,)."""

    def __init__(
        self,
        times: Sequence[float],
        shapes: Mapping[str, tuple[int, ...]],
        steps: Iterable[Mapping[str, Tensor]],
        like: Tensor,
    ) -> None:
        count = max(len(times) - 1, 1)
        tiles, rest = divmod(len(like), TILE)
        size = tiles + bool(rest), count, TILE
        parts = {name: like.new_empty((*size, *shape)) for name, shape in shapes.items()}
        remaining, done = iter(steps), 0
        while run := list(itertools.islice(remaining, 1 + _PATH_STEPS_AT_ONCE // len(like))):
            these, done = slice(done, done + len(run)), done + len(run)
            for name, part in parts.items():
                x = torch.stack([step[name] for step in run])
                whole = x[:, : tiles * TILE].unflatten(1, (tiles, TILE))
                part[:tiles, these] = whole.transpose(0, 1)
                if rest:
                    part[tiles, these, :rest] = x[:, -rest:]
        self._shapes = shapes
        self._parts = {name: Table(f"drawn {name}", x, often=True) for name, x in parts.items()}
        ends = like.new_tensor(times[-count:], dtype=torch.float64)
        self._ends = Table("drawn ends", ends, often=True)
        self._count = Table("drawn steps", like.new_tensor([count], dtype=torch.int64))
        self.tables = [self._ends, self._count, *self._parts.values()]

    def _step(self, place: MeshPlace) -> Tensor:
        """A lane whose path has ended goes on reading."""
        return torch.minimum(place.step, self._count[0] - 1)

    def end(self, place: MeshPlace) -> Tensor:
        """It is looked up, so that no rounding can part a step from its noise."""
        return self._ends[self._step(place)]

    def read(self, name: str, place: MeshPlace) -> Tensor:
        size = math.prod(shape := self._shapes[name])
        tile = (place.row >> _TILE_BITS) * self._count[0] + self._step(place)
        first = (tile * TILE + (place.row & (TILE - 1))) * size
        return self._parts[name][first + torch.arange(size, device=first.device)].view(-1, *shape)
