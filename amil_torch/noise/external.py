"""A torchsde Brownian object as the noise. It answers for one interval at a time, for all paths."""

from __future__ import annotations

import functools
import itertools
import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..rows import Table, tracing
from ..schedule import MeshPlace, Schedule
from .drawn_ahead import TILE, DrawnAhead
from .increment import Increment, without_area
from .philox import choose_seed
from .source import MeshSource

_STEPS_IN_A_PIECE = 2**12
_BYTES_OF_A_TIME = 40  # In a list and in a table.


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
    """The eager engine asks the object as it goes. For a kernel, all steps are drawn first."""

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
        stretch: float = 0,
        spread: float = 0,
    ) -> None:
        super().__init__(keys, dtype, slack)
        del self.tables  # They are drawn when a kernel first needs them.
        self.stretch, self.spread = stretch, spread
        self.bm, self.m, self.area = bm, m, area and has_area(bm)
        self.schedule, self.fixed_step, self.span = schedule, fixed_step, span_of(bm)
        has_integral = getattr(bm, "levy_area_approximation", "none") != "none"
        # Of one path's part of an answer, in torchsde's order. U is the integral of W over time.
        self._shapes: dict[str, tuple[int, ...]] = {"dW": (m,)}
        self._shapes |= {"U": (m,)} if has_integral else {}
        self._shapes |= {"A": (m, m)} if self.area else {}
        self._integrals: dict[float, Tensor] = {}  # Of the latest steps, by their first time.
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

    def reach(self, place: MeshPlace, h: Tensor, stretch: float = 0) -> Tensor:
        if tracing():
            return self._ahead.end(place)
        return super().reach(place, h, stretch)

    def increment(self, place: MeshPlace, end: Tensor, normals: Tensor) -> Increment:
        h = (end - place.t).to(self.dtype)
        if not tracing():
            return self._answered(torch.cat([place.t[0], end[0]]).tolist(), [h])[0]
        dW = self._ahead.read("dW", place)
        return Increment(h, dW, self._ahead.read("A", place)) if self.area else without_area(h, dW)

    def space_time_area(self, place: MeshPlace, inc: Increment) -> Tensor:
        if "U" not in self._shapes:
            raise ValueError(
                "This scheme needs the integral of W over each step. "
                'Make bm with levy_area_approximation="space-time".'
            )
        integral = self._ahead.read("U", place) if tracing() else self._integrals[place.t[0].item()]
        return integral / inc.h - 0.5 * inc.dW

    def increments(
        self, first: MeshPlace, times: Sequence[float], normals: Tensor
    ) -> list[Increment]:
        return self._answered(times, self._lengths(first.t, times)[1])

    def _answered(self, times: Sequence[float], lengths: Sequence[Tensor]) -> list[Increment]:
        # All at once, since the object is a fifth faster while its code stays in the caches.
        answers = list(self._answers(times))
        self._integrals = {t: x["U"] for t, x in zip(times, answers, strict=False) if "U" in x}
        zero = without_area(lengths[0], answers[0]["dW"]).area
        pairs = zip(lengths, answers, strict=True)
        return [Increment(h, x["dW"], x.get("A", zero)) for h, x in pairs]

    def _answers(self, times: Sequence[float]) -> Iterator[dict[str, Tensor]]:
        """The object is asked once for each step, and in their order, as torchsde asks it."""
        wanted = {f"return_{name}": True for name in self._shapes if name != "dW"}
        for interval in itertools.pairwise(map(self._query_time, times)):
            answer = self.bm(*sorted(interval), **wanted)
            parts = zip(self._shapes, answer if wanted else [answer], strict=True)
            yield {name: self._fitted(x) for name, x in parts}

    def _fitted(self, x: Tensor) -> Tensor:
        m, device = self.m, self.schedule.times.device
        if (x.shape[1], x.dtype, x.device) == (m, self.dtype, device):
            return x
        return (x[:, :m] if x.dim() == 2 else x[:, :m, :m]).to(device, self.dtype)

    @property
    def bytes_ahead(self) -> int:
        """About what a kernel's tables would take."""
        assert self.fixed_step
        steps = int(self.schedule.span / self.fixed_step) + len(self.schedule.times)
        numbers = (self.bm.shape[0] + TILE - 1) * sum(map(math.prod, self._shapes.values()))
        return steps * int(numbers * self.dtype.itemsize + _BYTES_OF_A_TIME)

    @functools.cached_property
    def _ahead(self) -> DrawnAhead:
        assert self.fixed_step
        schedule, stops = self.schedule, self.schedule.times[:, 0].tolist()
        factors = schedule.stretches(self.fixed_step, self.stretch, self.spread)
        steps = schedule.steps_by_slot(self.fixed_step, factors)
        times = [t for t, _ in self.fixed_mesh(stops, steps, self.stretch, stops[0], 1)]
        like = schedule.times.new_empty(self.bm.shape[0], dtype=self.dtype)
        return DrawnAhead(times, self._shapes, self._answers(times), like)

    @functools.cached_property
    def tables(self) -> list[Table]:  # type: ignore[override]
        return [self.keys, *self._ahead.tables]
