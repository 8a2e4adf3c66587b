"""The noise of all the steps of a known mesh, in tables that a kernel reads."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor

from ..rows import Table
from ..schedule import MeshPlace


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
        parts = {name: like.new_zeros((count, len(like), *x)) for name, x in shapes.items()}
        for k, step in enumerate(steps):
            for name, x in step.items():
                parts[name][k] = x
        self._shapes = shapes
        self._parts = {name: Table(f"drawn {name}", x) for name, x in parts.items()}
        self._ends = Table("drawn ends", like.new_tensor(times[-count:], dtype=torch.float64))
        self._sizes = Table("drawn sizes", like.new_tensor([count, len(like)], dtype=torch.int64))
        self.tables = [self._ends, self._sizes, *self._parts.values()]

    def _step(self, place: MeshPlace) -> Tensor:
        """A lane whose path has ended goes on reading."""
        return torch.minimum(place.step, self._sizes[0] - 1)

    def end(self, place: MeshPlace) -> Tensor:
        """It is looked up, so that no rounding can part a step from its noise."""
        return self._ends[self._step(place)]

    def read(self, name: str, place: MeshPlace) -> Tensor:
        size = math.prod(shape := self._shapes[name])
        first = (self._step(place) * self._sizes[1] + place.row) * size
        return self._parts[name][first + torch.arange(size, device=first.device)].view(-1, *shape)
