"""Several fixed steps at once, while all paths run side by side.

Their mesh is then known in advance. So the times are Python floats, the noise of all the steps is
made together, and the device is asked only once whether all went well.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...noise.source import MeshSource
from ...rows import all_finite
from ...schedule import Place
from ...solvers import FixedStep
from ...stepping.dynamics import Dynamics
from ...stepping.state import Move, Point, State

MOST_STEPS = 8


class Position(NamedTuple):
    """Where all paths are."""

    t: float
    slot: int
    step: int


class Run(NamedTuple):
    state: State
    position: Position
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
    """`normals(path, step)` gives a step's normal numbers."""

    def __init__(self, dynamics: Dynamics, normals: Callable[[Tensor, int], Tensor]) -> None:
        assert isinstance(dynamics.noise, MeshSource)
        self.dynamics, self.noise, self.normals = dynamics, dynamics.noise, normals
        self.stops: list[float] = dynamics.schedule.times[:, 0].tolist()

    def _mesh(self, first: Position) -> list[Position]:
        """Up to the next multiple of MOST_STEPS, or to the end."""
        solver, mesh = self.dynamics.solver, [first]
        for step in range(first.step + 1, first.step + 1 + MOST_STEPS - first.step % MOST_STEPS):
            t, slot, _ = mesh[-1]
            if slot < len(self.stops):
                lands = self.noise.lands(t, solver.h_max, solver.stretch, self.stops[slot])
                mesh.append(
                    Position(self.stops[slot] if lands else t + solver.h_max, slot + lands, step)
                )
        return mesh

    def _places(self, place: Place, mesh: Sequence[Position]) -> Place:
        """With the steps as a first axis."""
        targets = [self.stops[min(x.slot, len(self.stops) - 1)] for x in mesh]
        times = place.t.new_tensor([[x.t for x in mesh], targets])
        counts = place.slot.new_tensor([[x.slot for x in mesh], [x.step for x in mesh]])
        shape = len(mesh), *place.t.shape
        common = (x.expand(shape) for pair in (times, counts) for x in pair[:, :, None, None])
        return Place._make([*common, place.row.expand(shape), place.path.expand(shape)])

    def run(self, state: State, position: Position) -> Run | None:
        """None if a step failed. The general loop then takes these steps, and finds the culprit."""
        dynamics, mesh, point = self.dynamics, self._mesh(position), state.point
        stacked = self._places(state.place, mesh)
        places = [Place(*fields) for fields in zip(*(x.unbind() for x in stacked), strict=True)]
        normals = [self.normals(state.place.path, x.step) for x in mesh[:-1] if self.noise.width]
        increments = self.noise.increments(stacked, [x.t for x in mesh], normals)
        no, zero = torch.zeros_like(state.status, dtype=torch.bool), torch.zeros_like(state.status)

        points = [point._replace(place=places[0])]
        # The model may refuse a state that is not finite, which it would not be shown otherwise.
        with contextlib.suppress(Exception):
            for place, inc in zip(places[1:], increments, strict=True):
                y, memory = dynamics.take_fixed(points[-1], inc, place.t, no, zero)
                points.append(Point(place, y, memory))
        if len(points) < len(mesh) or not all_finite(torch.stack([x.y.detach() for x in points])):
            return None

        # The last step is committed as any other is. The earlier ones left nothing to count.
        move = Move(places[-1].t, points[-1].y, points[-1].memory, no, zero, no, no)
        landed = [k for k in range(1, len(mesh)) if mesh[k].slot > mesh[k - 1].slot]
        commit = dynamics.settle if mesh[-1].slot > mesh[-2].slot else dynamics.commit
        outputs = [(mesh[k - 1].slot, points[k].y) for k in landed]
        return Run(commit(state._replace(point=points[-2]), move), mesh[-1], outputs)
