"""The eager engine: a Python loop that passes the model the whole batch, and masks idle rows."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ... import internals
from ...progress import Progress
from ...rows import copy_of_one_row, only_rows, where_rows
from ...solution import Steps
from ...stepping.dynamics import Dynamics
from ...stepping.observer import PROBE_FIRST, PROBE_PERIOD
from ...stepping.state import RUNNING, Move, Outcome, State, StepInput
from .fixed_steps import FixedStepRun, SharedTime, mesh_is_known
from .idle import IdleRows
from .normals import NormalsAhead

Sink = Callable[[Tensor, Tensor], None]
"""Takes states that reached an output time, after their rows in ys.flatten(0, 1)."""


class LoopCarry(NamedTuple):
    """All that the loop carries from step to step."""

    state: State
    # What the model last saw. Idle rows go on showing that, since it is known to be harmless.
    safe_input: StepInput
    earlier: Tensor  # The time that the next probe looks back to.
    step: int
    live: Tensor | None  # None while every path runs.
    done: bool
    shared_time: SharedTime | None = None  # Of all paths, while their mesh is known.


def first_carry(dynamics: Dynamics, state: State) -> LoopCarry:
    live, safe_input = state.status == RUNNING, state.step_input
    if live.all() or not live.any():
        shared_time = SharedTime(dynamics.schedule.start, 1, 0) if mesh_is_known(dynamics) else None
        return LoopCarry(state, safe_input, state.place.t, 0, None, not live.any(), shared_time)
    # Paths that start beyond their event have no harmless state of their own.
    safe_input = safe_input._replace(y=where_rows(live, state.y, copy_of_one_row(live, state.y)))
    return LoopCarry(state, safe_input, state.place.t, 0, live, False)


class Stepper:
    """With `short_runs`, it stops at every multiple of fixed_steps.SHORT_RUN."""

    def __init__(
        self,
        dynamics: Dynamics,
        path: Tensor,
        sink: Sink,
        stop_at_failure: bool,
        short_runs: bool,
        probing: bool = True,
    ) -> None:
        self.dynamics, self.sink = dynamics, sink
        self.stop_at_failure, self.probing = stop_at_failure, probing
        self.recorded: list[Steps] | None = None
        self.idle = IdleRows()
        self._normals, self._short_runs = NormalsAhead(dynamics.noise, path), short_runs

    @functools.cached_property
    def _fixed_steps(self) -> FixedStepRun:
        return FixedStepRun(self.dynamics, self._normals, self._short_runs)

    def step(self, carry: LoopCarry) -> LoopCarry:
        """One step, or a run of fixed ones."""
        live, safe_input = carry.live, self._safe_input(carry, carry.live)
        state, earlier = self._probe_if_due(
            carry.step, carry.state, carry.earlier, safe_input, live
        )
        shared_time = carry.shared_time if self.recorded is None else None
        if shared_time and (run := self._fixed_steps.run(state, shared_time)):
            for slot, y in run.outputs:
                self.sink(state.place.row[:, 0] + slot * len(y), self.dynamics.outputs(y))
            (_, slot, step), after = run.shared_time, run.state
            for passed, step_input in run.passed:
                after, earlier = self._probe_if_due(passed, after, earlier, step_input, None)
            done = slot == len(self._fixed_steps.stops)
            return LoopCarry(after, after.step_input, earlier, step, None, done, run.shared_time)
        normals = self._normals.of_steps(carry.step, 1)[0]
        move = self._advance(safe_input, normals, live)
        if not (move.notable if live is None else move.notable & live).any():
            after = self._accept(state, self.dynamics.commit(state, move), move, live)
            return LoopCarry(after, safe_input, earlier, carry.step + 1, live, False)

        failed = move.failed if live is None else move.failed & live
        any_failed = bool(failed.any())
        halt = any_failed and self.stop_at_failure
        if any_failed and not halt:
            safe_input, move = self._without_failed(carry, safe_input, move, failed, normals)
        after = self._accept(state, self.dynamics.settle(state, move), move, live)
        rows = (after.place.slot > state.place.slot)[:, 0].nonzero()[:, 0]
        if len(rows):
            self.sink(
                state.place.slot[rows, 0] * len(after.y) + rows,
                self.dynamics.outputs(after.y)[rows],
            )
        live = after.status == RUNNING
        running = int(live.sum())
        live = None if running == len(live) else live
        return LoopCarry(after, safe_input, earlier, carry.step + 1, live, halt or not running)

    def _safe_input(self, carry: LoopCarry, live: Tensor | None) -> StepInput:
        if live is None:
            return carry.state.step_input
        place, y, memory = where_rows(live, carry.state.step_input, carry.safe_input)
        if self.dynamics.model.in_lockstep:
            t, target, slot = copy_of_one_row(live, (place.t, place.target, place.slot))
            own = self.dynamics.schedule.per_path
            target, slot = where_rows(live, place[1:3], (target, slot)) if own else (target, slot)
            place = place._replace(t=t, target=target, slot=slot)
        return StepInput(place, y, memory)

    def _advance(self, safe_input: StepInput, normals: Tensor, live: Tensor | None) -> Move:
        # Rows that may be coupled have to take every branch and iteration together.
        model, first_node = self.dynamics.model, internals.next_node_number()
        with only_rows(live if model.inspection.obstacle is None else None):
            move = self.dynamics.advance(safe_input, normals, live)
        if live is not None and move.y.requires_grad:
            # An idle row's state is harmless at its own time, but it may be shown the others'.
            timed = model.in_lockstep and (model.inspection.timed or model.inspection.reads_time)
            if timed or (move.failed & ~live).any():
                self.idle.note(first_node, ~live)
        return move

    def _without_failed(
        self,
        carry: LoopCarry,
        safe_input: StepInput,
        move: Move,
        failed: Tensor,
        normals: Tensor,
    ) -> tuple[StepInput, Move]:
        """Takes the step again with harmless inputs in the failed rows, whose NaN would spread."""
        healthy = ~failed if carry.live is None else carry.live & ~failed
        if not healthy.any():
            return safe_input, move._replace(y=move.y.detach())
        if carry.step == 0 or carry.shared_time:  # No earlier state was kept.
            harmless = where_rows(failed, copy_of_one_row(healthy, safe_input.y), safe_input.y)
            carry = carry._replace(safe_input=safe_input._replace(y=harmless))
        safe_input = self._safe_input(carry, healthy)
        return safe_input, where_rows(
            failed, move._replace(y=safe_input.y), self._advance(safe_input, normals, healthy)
        )

    def _probe_if_due(
        self, step: int, state: State, earlier: Tensor, safe_input: StepInput, live: Tensor | None
    ) -> tuple[State, Tensor]:
        """Probes `safe_input` if that is due, or notes the time that a probe looks back to."""
        if step % PROBE_PERIOD != PROBE_FIRST or not self.probing:
            return state, earlier if step % PROBE_PERIOD else safe_input.place.t
        with torch.no_grad():
            found = self.dynamics.probed(state._replace(step_input=safe_input), earlier).observed
            found = found if live is None else where_rows(live, found, state.observed)
        return state._replace(observed=found), earlier

    def _accept(self, before: State, after: State, move: Move, live: Tensor | None) -> State:
        after = after if live is None else where_rows(live, after, before)
        if self.recorded is not None:
            skipped = after.place.step == before.place.step
            y = self.dynamics.coordinates(before.y)
            numbers = (before.place.t, after.place.t - before.place.t, y.detach())
            t, h, y = (x.masked_fill(skipped, math.nan) for x in numbers)
            self.recorded.append(Steps(t[:, 0], h[:, 0], y, (move.backstop & ~skipped)[:, 0]))
        return after


class Outputs:
    """Collects the states at the output times."""

    def __init__(self, count: int, y0: Tensor) -> None:
        self._rows = y0.new_zeros((count * len(y0), y0.shape[1]))
        self._shape = (count, *y0.shape)
        self._attached: list[tuple[Tensor, Tensor]] = []
        self.add(torch.arange(len(y0), device=y0.device), y0)

    def add(self, rows: Tensor, y: Tensor) -> None:
        # Autograd would copy all of ys for each write in place, so those writes wait.
        if y.requires_grad and torch.is_grad_enabled():
            self._attached.append((rows, y))
        else:
            self._rows[rows] = y.detach()

    def ys(self) -> Tensor:
        if self._attached:
            rows, values = map(torch.cat, zip(*self._attached, strict=True))
            self._rows.index_copy_(0, rows, values)
        return self._rows.view(self._shape)


def run(
    dynamics: Dynamics,
    start: State,
    stop_at_failure: bool,
    record: bool = False,
    progress: Progress | None = None,
    before_step: Callable[[LoopCarry], None] | None = None,
) -> Outcome:
    outputs = Outputs(len(dynamics.schedule.times), dynamics.outputs(start.y))
    short_runs = bool(before_step or progress)
    stepper = Stepper(dynamics, start.place.path, outputs.add, stop_at_failure, short_runs)
    carry = first_carry(dynamics, start)
    stepper.recorded = [] if record else None
    while not carry.done:
        if before_step:
            before_step(carry)
        carry = stepper.step(carry)
        if progress and carry.step % PROBE_FIRST == 0:
            progress(dynamics.share_done(carry.state))
    recorded = stepper.recorded
    steps = Steps(*map(torch.stack, zip(*recorded, strict=True))) if recorded else None
    ys = outputs.ys()
    if ys.requires_grad or carry.state.y.requires_grad:
        stepper.idle.mend([ys, carry.state.y], carry.state.status > 0)
    return Outcome(ys, carry.state, steps)
