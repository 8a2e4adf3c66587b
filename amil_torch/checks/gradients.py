"""Warns in the backward pass if the mean of the paths' gradients is not that of their mean.

That is so where paths cross a jump of f or g, since no path's derivative feels it. And where paths
separate exponentially, or a root's slope has no bound, no sample of them shows the true mean.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable

import torch
from torch import Tensor

from .. import internals
from ..errors import USE_DIFFERENCES, warn
from ..measuring import history
from ..model.discontinuities import jumps_between
from ..stepping.sensitivity import FEWEST_PATHS, Sensitivity, has_roots
from ..transforms import graph_break
from .finished import Finished
from .sampled_states import SampledStates

_ROWS, _TIMES = 512, 4  # Of the states between which a jump is looked for.
_LOOK_AGAIN = (
    16  # Backward passes of one model. Its parameters may move a jump into the paths' way.
)
_FEW = 5
# Hill's index of the tail. Near 1 the mean hardly exists, and paths that hop over barriers have
# 0.8 to 1.2. A warm double well, whose gradient is right, has 2 or more.
_HEAVY, _TAIL_SHARE, _SHORTEST_TAIL = 1.5, 1 / 25, 16
_DOMINANT = 0.1  # The share of the few, in such a tail.
_DOMINANT_WITH_ROOTS = 0.04  # Heston's model with Bounds stays far below it, and a clamp is above.
_AMPLIFIED = 1e4  # Times the moves. Only chaos takes most paths so far, with either sign.
_SEPARATION = "nearby paths separate exponentially, as over a barrier or in chaos."
_NEAR_A_ROOT = "a square root's argument comes close to zero. Declare Bounds in place of a clamp."


def watch(solve: Finished) -> Iterable[str]:
    """Nothing is said until a backward pass comes."""
    if solve.ys.requires_grad:
        watcher = _Watcher(solve)
        if watcher.has_a_column or watcher.states is not None:
            solve.ys.register_hook(watcher.at_the_outputs)
        if watcher.has_a_column and solve.start.y.requires_grad:
            solve.start.y.register_hook(watcher.at_the_start)
    return ()


class _Watcher:
    """The graph holds it, so it holds no tensor of the graph."""

    def __init__(self, solve: Finished) -> None:
        dynamics = self._dynamics = solve.dynamics
        kinds = list(dynamics.rule_types)
        self.has_a_column, self._warned = Sensitivity in kinds, False
        self._effects: Tensor | None = None  # What each path's move is worth to the loss.
        before = kinds[: kinds.index(Sensitivity)] if self.has_a_column else []
        self._column = dynamics.model.d + sum(kind.columns for kind in before)
        self._ys = dynamics.coordinates(solve.ys).detach() if self.has_a_column else None
        known = dynamics.model.inspection
        may_jump = known.findings.of("may jump", lambda: known.recording.may_jump_with_the_state())
        self.states = _visited(solve) if may_jump else None

    @graph_break
    def at_the_outputs(self, by_ys: Tensor | None) -> None:
        if by_ys is None or not internals.has_storage(by_ys):  # As in a vectorised Jacobian.
            return
        if self._ys is not None:
            weights = self._dynamics.coordinates(by_ys.detach())[1:].abs()
            moves = (self._ys[1:] - self._ys[0]).abs().nan_to_num(0, 0, 0)
            self._effects = (weights * (moves + moves.mean(1, keepdim=True))).sum((0, 2))
        if name := self._jumping:
            self._warned = True
            warn(
                f"The gradient may be far off: {name} jumps in the state, on a surface that the "
                f"paths cross, and no path's derivative feels that. {USE_DIFFERENCES}"
            )

    @functools.cached_property
    def _jumping(self) -> str | None:
        """The name of a function that jumps."""
        if self.states is None or self._dynamics.model.inspection.habit:
            return None
        past = history.history_of(self._dynamics)
        inspection = self._dynamics.model.inspection
        model = id(inspection.sde), inspection.scalars
        if past.continuous[0] == model and past.continuous[1] < _LOOK_AGAIN:
            past.continuous = model, past.continuous[1] + 1
            return None
        with contextlib.suppress(Exception):  # The model may refuse a state between two others.
            name = self._search(*self.states)
            past.continuous = (None if name else model), 1
            return name
        return None

    def _search(self, rows: Tensor, times: Tensor, ys: Tensor) -> str | None:
        model, schedule = self._dynamics.model, self._dynamics.schedule
        # Each row tries one interval, unless the model must see its own batch.
        intervals = torch.arange(len(ys) - 1, device=ys.device)[:, None].expand(-1, len(rows))
        columns = torch.arange(len(rows), device=ys.device).expand_as(intervals)
        if model.takes_any_rows():
            intervals, columns = intervals.reshape(1, -1), columns.reshape(1, -1)
        for k, at in zip(intervals, columns, strict=True):
            sample = model.on_rows(rows[at], schedule.of_rows(rows[at]), fused=False)
            sample.in_lockstep = bool(model.inspection.obstacle)
            t = 0.5 * (times[k, at] + times[k + 1, at])[:, None]
            for name in "fg":
                if jumps_between(sample, name, t, ys[k, at], ys[k + 1, at]).any():
                    return name
        return None

    @graph_break
    def at_the_start(self, by_start: Tensor | None) -> None:
        if self._warned or by_start is None or not internals.has_storage(by_start):
            return
        own = by_start.detach()[:, self._column].nan_to_num(0, 0, 0)
        effects = torch.zeros_like(own) if self._effects is None else self._effects
        own, effects = own[own != 0], effects[own != 0]
        if len(own) < FEWEST_PATHS:
            return
        sizes, roots = own.abs(), has_roots(self._dynamics.model)
        share, by_chance = float(sizes.topk(_FEW).values.sum() / sizes.sum()), 3 / len(own) ** 0.5
        # A loss that rests on a few paths, or on a wide law, is no fault of their gradients.
        amplified = (sizes / effects)[effects > 0]
        heavy = share > min(_DOMINANT, by_chance) and _has_a_heavy_tail(amplified)
        huge = len(amplified) > 0 and amplified.median() > _AMPLIFIED
        if heavy or (roots and share > max(_DOMINANT_WITH_ROOTS, by_chance)):
            warn(
                f"The gradient is dominated by a few paths: {_FEW} of {len(own)} make up "
                f"{share:.0%} of it, so it may be far off. That happens where "
                f"{_NEAR_A_ROOT if roots else _SEPARATION} {USE_DIFFERENCES}"
            )
        elif huge and own.sum().abs() < 0.5 * sizes.sum():
            warn(f"The gradient is huge, and its mean is noise: {_SEPARATION} {USE_DIFFERENCES}")


def _has_a_heavy_tail(sizes: Tensor) -> bool:
    """With one standard error of the index to spare."""
    count = max(_SHORTEST_TAIL, int(_TAIL_SHARE * len(sizes)))
    if len(sizes) < FEWEST_PATHS:
        return False
    logs = sizes.topk(count + 1).values.log()
    return bool(1 + count**-0.5 < _HEAVY * (logs[:-1].mean() - logs[-1]))


def _visited(solve: Finished) -> tuple[Tensor, Tensor, Tensor]:
    """Some rows, and a few of their times and states, in order."""
    dynamics, state = solve.dynamics, solve.state
    batch, count = len(state.y), len(solve.ys)
    stride = -(-batch // _ROWS) if dynamics.model.takes_any_rows() else 1
    rows = torch.arange(0, batch, stride, device=state.y.device)
    slots = sorted({k * (count - 1) // _TIMES for k in range(_TIMES + 1)})
    reached = rows.new_tensor(slots)[:, None] < state.place.slot[rows, 0]
    times = dynamics.schedule.times.expand(-1, batch)[slots][:, rows]
    times = torch.where(reached, times, state.place.t[rows, 0])
    last = dynamics.outputs(state.y.detach())[rows]
    ys = torch.where(reached[:, :, None], solve.ys.detach()[slots][:, rows], last)
    sample = solve.observed(SampledStates)  # With only two output times, it shows an excursion.
    times = torch.cat([times, sample.t[None, rows, 0]])
    ys = torch.cat([dynamics.coordinates(ys), sample.y[None, rows]])
    times, order = times.sort(0)
    return rows, times, ys.take_along_dim(order[:, :, None], 0)
