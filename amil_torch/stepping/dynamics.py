"""The pure functions from state to state that both engines run."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.coefficients import Coefficients
from ..model.ito import ItoSDE
from ..noise.source import Source
from ..rows import Table, where_rows
from ..schedule import Place, Schedule
from ..solution import Status, Steps
from ..solvers import Solver

RUNNING, STOPPED = -1, -2

# Stiffness is probed after step 8, when a large start has died down, and then every 32 steps.
PROBE_FIRST, PROBE_PERIOD = 8, 32
# At this product of step and rate, an explicit step's stationary variance is 60% too large.
STIFF = 0.75


class State(NamedTuple):
    """Of each path. `y` has one more column than the model, if the solve integrates a rate."""

    place: Place
    y: Tensor
    status: Tensor
    n_backstop: Tensor
    n_forced: Tensor  # Backstop steps that no output time had cut short.
    n_stiff: Tensor  # Probes that found the step too long,
    stiff_rate: Tensor  # and the rate at the last of them.


class Move(NamedTuple):
    """A step's outcome. It is `notable` if more than the time and the state need updating."""

    t: Tensor
    y: Tensor
    backstop: Tensor
    stopped: Tensor
    failed: Tensor
    notable: Tensor


class Outcome(NamedTuple):
    """`ys` is valid before each path's last slot only."""

    ys: Tensor
    state: State
    steps: Steps | None = None


@dataclasses.dataclass(frozen=True)
class Dynamics:
    model: Coefficients
    solver: Solver
    noise: Source
    schedule: Schedule
    shared_clock: bool

    @property
    def tables(self) -> list[Table]:
        return [*self.model.tables, *self.noise.tables, *self.schedule.tables]

    def sde(self, place: Place, y: Tensor) -> ItoSDE:
        return ItoSDE(self.model, self.noise.keys, place, y)

    def own_columns(self, y: Tensor) -> Tensor:
        return y[:, :-1] if self.model.has("integrand") else y

    def _has_stopped(self, t: Tensor, y: Tensor, row: Tensor) -> Tensor:
        if not self.model.has("event"):
            return torch.zeros_like(t, dtype=torch.bool)
        return self.model.evaluate("event", t, y.detach(), row) <= 0

    def start(self, y0: Tensor, first_path: int) -> State:
        place = self.schedule.first_place(len(y0), first_path)
        status = torch.full_like(place.row, RUNNING if len(self.schedule.times) > 1 else 0)
        status = status.masked_fill(self._has_stopped(place.t, y0, place.row), STOPPED)
        y = torch.nn.functional.pad(y0, (0, 1)) if self.model.has("integrand") else y0
        zero = torch.zeros_like(place.row)
        return State(place, y, status, zero, zero, zero, y.new_zeros(zero.shape))

    def advance(
        self, place: Place, state: Tensor, normals: Tensor, live: Tensor | None = None
    ) -> Move:
        """One step. On the shared clock, only the `live` rows have a say in its size."""
        solver, noise, y = self.solver, self.noise, self.own_columns(state)
        sde = self.sde(place, y)
        h = solver.propose(sde, place.t, y)
        if self.shared_clock:
            h = _smallest(h, live)
        t = noise.reach(place, h)
        if self.shared_clock and self.schedule.per_path:
            t = _smallest(t, live)
        backstop = self._is_smallest(t - place.t, h)
        inc = noise.increment(place, t, normals)
        after = solver(sde, place.t, y, inc, backstop)
        if not isinstance(after, Tensor) or after.shape != y.shape:
            raise TypeError(f"A scheme must return a tensor of the shape of y, in {solver}.")
        after = after.to(y.dtype)
        stopped = self._has_stopped(t, after, place.row)
        if self.model.has("integrand"):
            rate = self.model.evaluate("integrand", place.t, y, place.row)
            after = torch.cat([after, state[:, -1:] + inc.h * rate], 1)
        failed = ~(after.detach().abs().sum(1, keepdim=True) < math.inf)
        notable = backstop | failed | (t >= place.target)
        notable = notable | stopped if self.model.has("event") else notable
        return Move(t, after, backstop, stopped, failed, notable)

    @functools.cached_property
    def _backstop_limit(self) -> float:
        """h_min, with room for rounding. A fixed step has no backstop."""
        h_min, h_max = self.solver.h_min, self.solver.h_max
        return h_min + min(self.noise.slack, (h_max - h_min) / 2) if h_min < h_max else -1.0

    def _is_smallest(self, taken: Tensor, proposed: Tensor) -> Tensor:
        if self.noise.shortest_step > self._backstop_limit > 0:  # No step can be h_min.
            taken = torch.minimum(taken, proposed)
        return taken <= self._backstop_limit

    def settle(self, state: State, move: Move) -> State:
        """The state after a notable move. A path that failed keeps its last finite state."""
        place, landed = state.place, move.t >= state.place.target
        slot = place.slot + landed
        status = torch.where(slot == self.schedule.count(), int(Status.SUCCESS), state.status)
        target = self.schedule.time(slot, place.row)
        moved = state._replace(
            place=place._replace(t=move.t, target=target, slot=slot, step=place.step + 1),
            y=move.y,
            status=status.masked_fill(move.stopped, STOPPED),
            n_backstop=state.n_backstop + move.backstop,
            n_forced=state.n_forced + (move.backstop & ~landed),
        )
        cause = torch.where(move.backstop, int(Status.NOT_CONVERGED), int(Status.BLOW_UP))
        return where_rows(move.failed, state._replace(status=cause), moved)

    def probe(self, place: Place, y: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        """Whether steps of length `h` are too long for the drift here, and the drift's rate."""
        y = self.own_columns(y).detach()
        rate = self.sde(place, y).drift_rate(place.t, y)
        return h * rate > STIFF, rate

    def probed(self, state: State, earlier: Tensor) -> State:
        """`earlier` is the time PROBE_FIRST steps ago."""
        h = (state.place.t - earlier) / PROBE_FIRST
        stiff, rate = self.probe(state.place, state.y, h)
        return state._replace(
            n_stiff=state.n_stiff + stiff, stiff_rate=torch.where(stiff, rate, state.stiff_rate)
        )

    def share_done(self, state: State) -> float:
        times = self.schedule.times
        done = (state.place.t[:, 0] - times[0]) / (times[-1] - times[0])
        return float(torch.where(state.status[:, 0] == RUNNING, done, 1).mean())


def _smallest(x: Tensor, live: Tensor | None) -> Tensor:
    return (x if live is None else torch.where(live, x, math.inf)).min().expand_as(x)
