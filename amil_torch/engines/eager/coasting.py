"""Several fixed steps at once, while all paths run side by side.

Their mesh is then known in advance. So the times are Python floats, the noise of all the steps is
made together, and the device is asked only once whether all went well.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import torch
from torch import Tensor

from ...noise.source import MeshSource
from ...rows import all_finite
from ...schedule import Place
from ...solvers import FixedStep
from ...stepping.dynamics import Dynamics
from ...stepping.probe import PROBE_FIRST, PROBE_PERIOD
from ...stepping.state import Move, Point, State
from .normals import NormalsAhead

# Runs of either length end where a probe is due.
SHORT_RUN, LONG_RUN = PROBE_FIRST, PROBE_PERIOD
_MOST_NUMBERS = 2**18  # In the noise of a long run. A step with more hides a short run's cost.


class Position(NamedTuple):
    """Where all paths are."""

    t: float
    slot: int
    step: int


class Run(NamedTuple):
    state: State
    position: Position
    times: dict[int, Tensor]  # By step.
    outputs: list[tuple[int, Tensor]]  # By slot.


def can_coast(dynamics: Dynamics) -> bool:
    solver = dynamics.solver
    return (
        type(solver) is FixedStep
        and isinstance(dynamics.noise, MeshSource)
        and not dynamics.schedule.per_path
        and not any(rule.needs_own_times for rule in dynamics.rules)
    )


class Coaster:
    """With `short_runs` it stops at every multiple of SHORT_RUN."""

    def __init__(self, dynamics: Dynamics, normals: NormalsAhead, short_runs: bool) -> None:
        assert isinstance(dynamics.noise, MeshSource)
        self.dynamics, self.noise, self.normals = dynamics, dynamics.noise, normals
        self.stops: list[float] = dynamics.schedule.times[:, 0].tolist()
        self.short_runs = short_runs

    def _mesh(self, first: Position, batch: int) -> list[Position]:
        """Of the next run, with both its ends."""
        model, solver, mesh = self.dynamics.model, self.dynamics.solver, [first]
        is_large = LONG_RUN * batch * max(model.d, model.m) > _MOST_NUMBERS
        length = SHORT_RUN if self.short_runs or is_large else LONG_RUN
        (t, slot, step), h, stretch = first, solver.h_max, solver.stretch
        for _ in range(length - (step - PROBE_FIRST) % length):
            lands = self.noise.lands(t, h, stretch, self.stops[slot])
            t, slot, step = self.stops[slot] if lands else t + h, slot + lands, step + 1
            mesh.append(Position(t, slot, step))
            if slot == len(self.stops):
                break
        return mesh

    def _places(self, place: Place, mesh: list[Position]) -> tuple[Place, list[Place]]:
        """With the steps as a first axis, and one by one."""
        times, slots, steps = zip(*mesh, strict=True)
        targets = [self.stops[slot] for slot in slots[:-1]]
        shape = 2, len(mesh), *place.t.shape
        (t, target), (slot, step) = (
            like.new_tensor(pair)[:, :, None, None].expand(shape).unbind()
            for like, pair in (
                (place.t, (times, [*targets, targets[-1]])),
                (place.slot, (slots, steps)),
            )
        )
        row, path = place.row, place.path
        places: list[Place] = []
        for k, (own_t, own_step) in enumerate(zip(t.unbind(), step.unbind(), strict=True)):
            if k == 0 or slots[k] > slots[k - 1]:
                goal = target[k], slot[k]
            places.append(Place(own_t, *goal, own_step, row, path))
        return Place(t, target, slot, step, row.expand_as(t), path.expand_as(t)), places

    def run(self, state: State, position: Position) -> Run | None:
        """None if a step failed. The general loop then takes these steps, and finds the culprit."""
        dynamics, mesh = self.dynamics, self._mesh(position, len(state.y))
        stacked, places = self._places(state.place, mesh)
        normals = self.normals.of_steps(position.step, len(mesh) - 1)
        increments = self.noise.increments(stacked, [x.t for x in mesh], normals)
        dynamics.model.expect([place.t for place in places], stacked.t[:, 0, 0])
        no, zero = torch.zeros_like(state.status, dtype=torch.bool), torch.zeros_like(state.status)

        _, y, memory = state.point
        outputs, total, taken = [], torch.zeros_like(y), False
        # The model may refuse a state that is not finite, which it would not be shown otherwise.
        with contextlib.suppress(Exception):
            for k, inc in enumerate(increments):
                y, memory = dynamics.take_fixed(
                    Point(places[k], y, memory), inc, places[k + 1].t, no, zero
                )
                total += y.detach() if y.requires_grad else y
                if mesh[k + 1].slot > mesh[k].slot:
                    outputs.append((mesh[k].slot, y))
            taken = True
        if not (taken and all_finite(total)):
            return None

        # The last step is committed as any other is. The earlier ones left nothing to count.
        move = Move(places[-1].t, y, memory, no, zero, no, no)
        commit = dynamics.settle if mesh[-1].slot > mesh[-2].slot else dynamics.commit
        state = commit(state._replace(point=state.point._replace(place=places[-2])), move)
        times = {x.step: place.t for x, place in zip(mesh, places, strict=True)}
        return Run(state, mesh[-1], times, outputs)
