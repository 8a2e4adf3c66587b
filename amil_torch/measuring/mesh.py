"""The cells on which both solves of a pair step, and the times at which they are compared."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..noise.grid import Grid
from ..schedule import Schedule

_COMPARED, _WATCHED = 32, 8  # Times: for averages along the paths, and one by one.
_MOST_STOPS = 256  # More would fill the memory with states that nobody reads.


class Mesh(NamedTuple):
    """The slots are those of `schedule`, and have its columns."""

    schedule: Schedule
    grid: Grid
    slots: Tensor  # Of the states that are kept, from the first on.
    watched: list[int]  # The indices of some `slots` that the user asked for, and of the last.


def at_the_outputs(schedule: Schedule, counts: Tensor, most: float = math.inf) -> Mesh:
    """Keeps the states at the user's own times, or at `most` of them."""
    slots = _output_slots(schedule)
    slots = slots if len(slots) <= most + 1 else slots[[0, *_spread(len(slots), int(most))]]
    return Mesh(schedule, Grid.of(schedule.times, counts), slots, watched(len(slots)))


def along_the_way(schedule: Schedule, counts: Tensor, share: float) -> Mesh:
    """Keeps states all along the first `share` of the cells. Each lies on a cell's end, so the
    steps fall as they do in the user's solve."""
    if schedule.per_path:
        return at_the_outputs(schedule, counts, _COMPARED)
    times, stops = schedule.times[:, 0], Grid.of(schedule.times, counts).marks[:, 0]
    last = stops.new_tensor([math.ceil(share * int(stops[-1]))])
    outputs = stops[_output_slots(schedule)[:, 0]]
    outputs = torch.cat([outputs[outputs < last], last])
    asked_for = outputs[watched(len(outputs))]
    even = torch.arange(_COMPARED + 1, device=last.device) * last // _COMPARED
    kept = marks = torch.cat([even, asked_for]).unique()
    if schedule.has_breakpoints or len(stops) <= _MOST_STOPS:
        marks = torch.cat([kept, stops[stops < last]]).unique()

    before = torch.searchsorted(stops, marks, right=True) - 1
    widths = torch.cat([times.diff() / counts[:, 0], times.new_zeros(1)])
    new_times = (times[before] + (marks - stops[before]) * widths[before])[:, None]
    slots, margins = torch.searchsorted(marks, kept)[:, None], schedule.margins
    if margins is not None:
        margins = margins[before] * (marks == stops[before])[:, None]
    given_as, returned = schedule.given_as, slots if schedule.has_breakpoints else None
    return Mesh(
        Schedule(new_times, given_as, returned, margins),
        Grid.of(new_times, marks.diff()[:, None]),
        slots,
        torch.searchsorted(kept, asked_for).tolist(),
    )


def evenly(steps: int) -> list[int]:
    """After how many of these steps the states are kept."""
    return [0, *_spread(steps + 1, _COMPARED)]


def watched(count: int) -> list[int]:
    return _spread(count, _WATCHED)


def _output_slots(schedule: Schedule) -> Tensor:
    if schedule.outputs is not None:
        return schedule.outputs
    return torch.arange(len(schedule.times), device=schedule.times.device)[:, None]


def _spread(count: int, wanted: int) -> list[int]:
    """Indices below `count`, evenly apart. They leave out the first, and end with the last."""
    return sorted({-(-k * (count - 1) // wanted) for k in range(1, wanted + 1)})
