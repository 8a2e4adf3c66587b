"""Many fixed steps at once, while all paths run side by side.

Their mesh is then known in advance. So the times are Python floats, the noise of all the steps is
made together, and the device is asked only once whether all went well. Each kind of work is done
for the whole run before the next begins, which keeps its code in the CPU's caches.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...noise.source import MeshSource
from ...schedule import MeshPlace
from ...solvers import FixedStep
from ...stepping.dynamics import Dynamics
from ...stepping.observer import PROBE_FIRST, PROBE_PERIOD
from ...stepping.state import Move, State, StepInput
from .normals import NormalsAhead

SHORT_RUN, _LONGEST_RUN = PROBE_FIRST, 512  # A run in which a step fails is taken again.
_MOST_NUMBERS = 2**20  # In the noise of a longer run. A step with more hides a short run's cost.


class SharedTime(NamedTuple):
    """Where all paths are."""

    t: float
    slot: int
    step: int


class RunResult(NamedTuple):
    state: State
    shared_time: SharedTime
    passed: list[tuple[int, StepInput]]  # By step: where a probe is due, or will look back to.
    outputs: list[tuple[int, Tensor]]  # By slot.


def mesh_is_known(dynamics: Dynamics) -> bool:
    solver = dynamics.solver
    return (
        type(solver) is FixedStep
        and isinstance(dynamics.noise, MeshSource)
        and not dynamics.schedule.per_path
        and not dynamics.has_own_times
    )


class FixedStepRun:
    """With `short_runs` it stops at every multiple of SHORT_RUN."""

    def __init__(self, dynamics: Dynamics, normals: NormalsAhead, short_runs: bool) -> None:
        assert isinstance(dynamics.noise, MeshSource)
        self.dynamics, self.noise, self.normals = dynamics, dynamics.noise, normals
        self.stops: list[float] = dynamics.schedule.times[:, 0].tolist()
        self.short_runs = short_runs
        factors = dynamics.stretches.values if dynamics.stretches else None
        self.steps = dynamics.schedule.steps_by_slot(dynamics.solver.h_max, factors)

    def _length(self, step: int, batch: int) -> int:
        """Of the run from this step, if the solve lasts."""
        model = self.dynamics.model
        numbers = batch * max(model.d, model.m**2 if self.noise.area else model.m)
        fitting = SHORT_RUN if self.short_runs else min(_MOST_NUMBERS // numbers, _LONGEST_RUN)
        if not model.inspection.traceable:  # The order of its calls may count, so no probe waits.
            fitting = min(fitting, PROBE_PERIOD - (step - PROBE_FIRST) % PROBE_PERIOD)
        return SHORT_RUN * max(1, fitting // SHORT_RUN)

    def _mesh(self, first: SharedTime, length: int) -> tuple[list[float], list[int]]:
        """The times and slots of the next run, with both its ends."""
        stretch = self.dynamics.method.stretch
        mesh = self.noise.fixed_mesh(self.stops, self.steps, stretch, first.t, first.slot)
        times, slots = zip(*itertools.islice(mesh, length + 1), strict=True)
        return list(times), list(slots)

    def _places(self, first: MeshPlace, t: Tensor, slots: list[int]) -> list[MeshPlace]:
        """`t` has the steps as a first axis."""
        steps = first.step[:1] + torch.arange(len(t), device=t.device)[:, None, None]
        goals = {slots[0]: (first.target, first.slot)}
        if later := range(slots[0] + 1, slots[-1] + 1):
            slot = torch.arange(later.start, later.stop, device=t.device)[:, None, None]
            pair = self.dynamics.schedule.time(slot, first.row), slot
            columns = (x.expand(-1, *first.t.shape).unbind() for x in pair)
            goals.update(zip(later, zip(*columns, strict=True), strict=True))
        row, path = first.row, first.path
        places = zip(t.unbind(), slots, steps.expand_as(t).unbind(), strict=True)
        return [MeshPlace(time, *goals[slot], step, row, path) for time, slot, step in places]

    def run(self, state: State, shared_time: SharedTime) -> RunResult | None:
        """None if a step failed. The general loop then takes these steps, and finds the culprit."""
        dynamics, place = self.dynamics, state.place
        times, slots = self._mesh(shared_time, self._length(shared_time.step, len(state.y)))
        scalars = place.t.new_tensor(times)
        places = self._places(place, scalars[:, None, None].expand(-1, *place.t.shape), slots)
        normals = self.normals.of_steps(shared_time.step, len(times) - 1)
        increments = self.noise.increments(place, times, normals)
        dynamics.model.expect([x.t for x in places], scalars)

        _, y, memory = state.step_input
        passed, outputs, total = [], [], torch.zeros_like(y)
        for k, inc in enumerate(increments):
            if k and (shared_time.step + k) % PROBE_PERIOD in (0, PROBE_FIRST):
                passed.append((shared_time.step + k, StepInput(places[k], y, memory)))
            try:
                y, memory = dynamics.take_fixed(places[k], y, memory, inc, places[k + 1].t)
            except Exception:
                if math.isfinite(total.sum()):
                    raise
                break  # The model may refuse such a state, which it would not be shown otherwise.
            total.add_(y.detach() if y.requires_grad else y)
            if slots[k + 1] > slots[k]:
                outputs.append((slots[k], y))
        if not math.isfinite(total.sum()):
            return None

        # The last step is committed as any other is. The earlier ones left nothing to count.
        no, zero = torch.zeros_like(state.status, dtype=torch.bool), torch.zeros_like(state.status)
        move = Move(places[-1].t, y, memory, no, zero, no, no)
        commit = dynamics.settle if slots[-1] > slots[-2] else dynamics.commit
        state = commit(state._replace(step_input=state.step_input._replace(place=places[-2])), move)
        end = SharedTime(times[-1], slots[-1], shared_time.step + len(increments))
        return RunResult(state, end, passed, outputs)
