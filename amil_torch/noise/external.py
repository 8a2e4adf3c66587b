"""A torchsde Brownian object as the noise. It answers for one interval at a time, for all paths."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..rows import Table
from ..schedule import MeshPlace, Schedule
from .increment import Increment, without_area
from .philox import choose_seed
from .source import MeshSource

_STEPS_IN_A_PIECE = 2**12


def span_of(bm: Any) -> tuple[float, float]:
    """torchsde has no public word for it, and clamps times outside it."""
    interval = getattr(bm, "_interval", bm)
    return float(getattr(interval, "_start", -math.inf)), float(getattr(interval, "_end", math.inf))


def seed_beside(noise: Any) -> int:
    """For the jumps and the bridges that go with this noise: they are new where it is."""
    seed = getattr(noise, "seed", getattr(noise, "entropy", None))
    return int(seed) % 2**64 if isinstance(seed, numbers.Integral) else choose_seed(None)


def has_area(bm: Any) -> bool:
    return getattr(bm, "levy_area_approximation", None) in ("davie", "foster")


class ExternalSource(MeshSource):
    def __init__(
        self,
        keys: Table,
        dtype: torch.dtype,
        slack: float,
        bm: Any,
        m: int,
        area: bool,
        schedule: Schedule,
        fixed_step: float | None,
    ) -> None:
        super().__init__(keys, dtype, slack)
        self.bm, self.m, self.area = bm, m, area and has_area(bm)
        self.schedule, self.fixed_step, self.span = schedule, fixed_step, span_of(bm)
        self._no_area: Tensor | None = None
        self._dtype_of_ts = np.float32 if schedule.given_as == torch.float32 else np.float64
        self._piece_starts = [schedule.start]
        self._piece: tuple[int, Any] = -1, None

    def _torchsde_time(self, steps: int) -> float:
        """Its running sum of dt, made a piece at a time, since all of it may not fit in memory."""
        wanted, offset = divmod(steps, _STEPS_IN_A_PIECE)
        while self._piece[0] != wanted:
            index = min(wanted, len(self._piece_starts) - 1)
            terms = np.full(_STEPS_IN_A_PIECE + 1, self.fixed_step, self._dtype_of_ts)
            terms[0] = self._piece_starts[index]
            self._piece = index, terms.cumsum()
            if index + 1 == len(self._piece_starts):
                self._piece_starts.append(self._piece[1].item(-1))
        return float(self._piece[1].item(offset))

    def _query_time(self, t: float) -> float:
        # A shift of ε in time moves W by √ε. So where torchsde's running sum of dt means the same
        # time as ours, its value is the one to ask for.
        if self.fixed_step and t < self.schedule.end:
            steps = round((t - self.schedule.start) / self.fixed_step)
            theirs = self._torchsde_time(steps)
            on_mesh = abs(self.schedule.start + steps * self.fixed_step - t) <= self.slack
            t = theirs if on_mesh and abs(theirs - t) < self.fixed_step / 16 else t
        return min(max(t, self.span[0]), self.span[1])

    def increment(self, place: MeshPlace, end: Tensor, normals: Tensor) -> Increment:
        first, last = map(self._query_time, torch.cat([place.t[0], end[0]]).tolist())
        return self._between(first, last, (end - place.t).to(self.dtype))

    def space_time_area(self, place: MeshPlace, inc: Increment) -> Tensor:
        if getattr(self.bm, "levy_area_approximation", "none") == "none":
            raise ValueError(
                "This scheme needs the integral of W over each step. "
                'Make bm with levy_area_approximation="space-time".'
            )
        t, h = float(place.t[0]), float(inc.h[0])
        dW, integral = self.bm(self._query_time(t), self._query_time(t + h), return_U=True)
        area: Tensor = integral / h - 0.5 * dW
        return area[:, : self.m].to(inc.h)

    def increments(
        self, first: MeshPlace, times: Sequence[float], normals: Tensor
    ) -> list[Increment]:
        asked = list(map(self._query_time, times))
        # All at once, since the object is a fifth faster while its code stays in the caches.
        return list(map(self._between, asked, asked[1:], self._lengths(first.t, times)[1]))

    def _between(self, start: float, end: float, h: Tensor) -> Increment:
        interval = (start, end) if start <= end else (end, start)
        if not self.area:
            dW = self.bm(*interval)
            if (dW.shape[1], dW.dtype, dW.device) != (self.m, h.dtype, h.device):
                dW = dW[:, : self.m].to(h)
            self._no_area = without_area(h, dW).area if self._no_area is None else self._no_area
            return Increment(h, dW, self._no_area)
        dW, area = self.bm(*interval, return_A=True)
        return Increment(h, dW[:, : self.m].to(h), area[:, : self.m, : self.m].to(h))
