"""The pure functions from state to state that both engines run."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import contracts, internals
from ..adapter import Method
from ..controllers import ErrorBounded
from ..model.coefficients import Coefficients
from ..model.ito import Fence, ItoSDE
from ..noise.increment import Increment
from ..noise.source import MeshSource, Source
from ..rows import Table, map_tensors, tensors_in, tracing, where_rows
from ..schedule import MeshPlace, Schedule
from ..solution import Status
from ..solvers import FixedStep, Solver
from .events import Event
from .observer import Observer
from .rule import Carried, End, Rule, Step
from .state import RUNNING, STOPPED, Move, State, StepInput


@dataclasses.dataclass(frozen=True)
class Dynamics:
    """`rule_types` make the rules that follow the solver's step, in their order."""

    model: Coefficients
    method: Method
    noise: Source
    schedule: Schedule
    shared_clock: bool
    rule_types: Sequence[type[Rule]]
    observers: Sequence[Observer] = ()

    @functools.cached_property
    def solver(self) -> Solver:
        return self.method.solver  # type: ignore[no-any-return]

    @functools.cached_property
    def rules(self) -> list[Rule]:
        controller = self.method.memory_owner
        tolerance = controller.relative_accuracy if isinstance(controller, ErrorBounded) else None
        return [
            rule_type(self.model, self.noise, self.solver.h_max, tolerance)
            for rule_type in self.rule_types
        ]

    @property
    def has_own_times(self) -> bool:
        return any(rule.needs_own_times(self.model) for rule in self.rule_types)

    @property
    def tables(self) -> list[Table]:
        own = [self.stretches] if self.stretches else []
        return [*self.model.tables, *self.noise.tables, *self.schedule.tables, *own]

    @functools.cached_property
    def stretches(self) -> Table | None:
        """By slot, the factor on each step. Cells of a lattice would round it away."""
        method = self.method
        if not (method.spread and isinstance(self.noise, MeshSource)):
            return None
        factors = self.schedule.stretches(self.solver.h_max, method.stretch, method.spread)
        return None if factors is None else Table("stretches", factors)

    @functools.cached_property
    def _beyond(self) -> Fence | None:
        return next((rule.beyond for rule in self.rules if isinstance(rule, Event)), None)

    @functools.cached_property
    def _zeros(self) -> Callable[[Tensor], Tensor]:
        return functools.lru_cache(maxsize=1)(torch.zeros_like)

    def sde(self, place: MeshPlace, y: Tensor) -> ItoSDE:
        return ItoSDE(self.model, self.noise.keys, place, y, self._beyond, self.noise)

    def coordinates(self, y: Tensor) -> Tensor:
        """The model's part of `StepInput.y`, which is on the last axis."""
        return y if y.shape[-1] == self.model.d else y[..., : self.model.d]

    def outputs(self, y: Any) -> Any:
        """Likewise what is kept at the output times: those, and the integral of `logqp`."""
        width = self.model.d + self.model.has("integrand")
        return y if y.shape[-1] == width else y[..., :width]

    def carried(self, step_input: StepInput) -> list[Carried]:
        """Each rule's part of it."""
        found, first = [], self.model.d
        for rule, memory in zip(self.rules, step_input.memory[1:], strict=True):
            columns = step_input.y[..., first : first + rule.columns] if rule.columns else None
            found.append(Carried(columns, memory))
            first += rule.columns
        return found

    def reports(self, state: State) -> dict[str, Tensor]:
        """The rules' fields of the Solution."""
        pairs = zip(self.rules, self.carried(state.step_input), strict=True)
        reports = (rule.report(own, state.place, state.status) for rule, own in pairs)
        return {name: x for report in reports for name, x in report.items()}

    def start(self, y0: Tensor, first_path: int) -> State:
        place = self.schedule.first_place(len(y0), first_path)
        status = torch.full_like(place.row, RUNNING if len(self.schedule.times) > 1 else 0)
        if self._beyond:
            status = status.masked_fill(self._beyond(place.t, y0, place.row), STOPPED)
        owner, carried = self.method.memory_owner, [rule.start(place, y0) for rule in self.rules]
        memory = contracts.first_memory(owner, owner.first_memory(y0), len(y0))
        first = StepInput(place, *_joined(y0, memory, carried))
        observed = tuple(observer.start(self, first) for observer in self.observers)
        return State(first, status, torch.zeros_like(place.row), observed)

    def advance(self, step_input: StepInput, normals: Tensor, live: Tensor | None = None) -> Move:
        """One step. On the shared clock, only the `live` rows have a say in its size."""
        method, place, y = self.method, step_input.place, self.coordinates(step_input.y)
        sde, carried = self.sde(place, y), self.carried(step_input)

        h, memory = method.plan(sde, place.t, y, step_input.memory[0])
        h = h.clamp(min=self._h_min) if self._floor_is_unresolved else h
        h = _smallest(h, live) if self.shared_clock else h
        t = self.reach(place, h)
        for rule, own in zip(self.rules, carried, strict=True):
            if (longest := rule.longest_step(place, y, own)) is not None:
                t = torch.minimum(t, self.noise.reach(place, longest))
        if self.shared_clock and (self.schedule.per_path or self.rules):
            t = _smallest(t, live)

        for rule, own in zip(self.rules, carried, strict=True):
            normals = rule.conditioned(place, t, normals, own)
            rule.begin(sde, own)
        inc = self.noise.increment(place, t, normals)
        smallest = self.is_smallest(t - place.t, h)
        after, backstop, memory = method.take(sde, place.t, y, inc, smallest, memory)
        after = contracts.state(self.solver, "forward", after, y)
        end = self._finish(Step(sde, place, y, inc), End(t, after, self._zeros(place.row)), carried)
        if end.jumped is not None:
            memory = self._outdated(memory, end.jumped)
        if end.jumped is not None and self._beyond:
            over = end.jumped & (end.verdict == 0) & self._beyond(end.t, end.y, place.row)
            end = end._replace(verdict=end.verdict.masked_fill(over, STOPPED))
        if self.schedule.has_breakpoints:
            memory = self._outdated(memory, end.t >= place.target)

        after, memories = _joined(end.y, memory, carried)
        failed = ~(after.detach().abs().sum(1, keepdim=True) < math.inf)
        notable = backstop | failed | (end.t >= place.target)
        if self.rules:
            failed, notable = failed | (end.verdict > 0), notable | (end.verdict != 0)
        return Move(end.t, after, memories, backstop, end.verdict, failed, notable)

    def take_fixed(
        self, place: MeshPlace, y: Tensor, memories: tuple[Any, ...], inc: Increment, t: Tensor
    ) -> tuple[Tensor, tuple[Any, ...]]:
        """The `y` and `memory` after a step to `t`, where neither the solver nor a rule has a
        say in the mesh."""
        if not self.rules:
            return self._fixed_step(self.sde(place, y), place.t, y, inc), memories
        start = self.coordinates(y)
        sde, carried = self.sde(place, start), self.carried(StepInput(place, y, memories))
        for rule, own in zip(self.rules, carried, strict=True):
            rule.begin(sde, own)
        end = End(t, self._fixed_step(sde, place.t, start, inc), self._zeros(place.row))
        end = self._finish(Step(sde, place, start, inc), end, carried)
        return _joined(end.y, memories[0], carried)

    @functools.cached_property
    def _fixed_step(self) -> Callable[[ItoSDE, Tensor, Tensor, Increment], Tensor]:
        """Calling the two modules would take a fifth of a small step, and only a hook needs it."""
        solver = self.solver
        assert isinstance(solver, FixedStep)
        scheme, forward = solver.scheme, solver.scheme.forward
        usual_call = type(scheme).__call__ is nn.Module.__call__
        if usual_call and not any(map(internals.holds_tensors_or_hooks, (solver, scheme))):
            return lambda sde, t, y, inc: contracts.state(
                scheme, "forward", forward(sde, t, y, inc), y
            )
        return lambda sde, t, y, inc: solver(sde, t, y, inc, torch.zeros_like(t, dtype=torch.bool))

    def reach(self, place: MeshPlace, h: Tensor) -> Tensor:
        """When a step ends that the solver planned as `h`."""
        if self.stretches:
            h = h * self.schedule.look_up(self.stretches, place.slot, place.row)
        return self.noise.reach(place, h, self.method.stretch)

    def _outdated(self, memory: Any, rows: Tensor) -> Any:
        owner = self.method.memory_owner
        return contracts.memory(owner, "outdated", owner.outdated(memory, rows), memory)

    def _finish(self, step: Step, end: End, carried: list[Carried]) -> End:
        """Each rule has its turn, and updates its entry of `carried`."""
        for i, rule in enumerate(self.rules):
            end, carried[i] = rule.finish(step, end, carried[i])
        return end

    @functools.cached_property
    def _h_min(self) -> float:
        """A remote floor may lie below what the times can resolve."""
        return max(self.solver.h_min, self.schedule.resolution)

    @functools.cached_property
    def _floor_is_unresolved(self) -> bool:
        return self._h_min > self.solver.h_min

    @functools.cached_property
    def _backstop_limit(self) -> float:
        """h_min, with room for rounding. A fixed step has no backstop."""
        h_min, h_max = self.solver.h_min, self.solver.h_max
        return h_min + min(self.noise.slack, (h_max - h_min) / 2) if h_min < h_max else -1.0

    def is_smallest(self, taken: Tensor, proposed: Tensor) -> Tensor:
        if self.method.cut_steps_stay_explicit:  # Only the wish counts, if cells can follow it.
            return proposed <= max(self._h_min, self.noise.shortest_step / 4)
        if self._backstop_limit < 0:  # A kernel then has nothing to test.
            return torch.zeros_like(taken, dtype=torch.bool)
        if self.noise.shortest_step > self._backstop_limit > 0:  # No step can be h_min.
            taken = torch.minimum(taken, proposed)
        return taken <= self._backstop_limit

    def commit(self, state: State, move: Move) -> State:
        """The state after a move that is not notable. Every accepted step passes through here."""
        place = state.place._replace(t=move.t, step=state.place.step + 1)
        return state._replace(step_input=StepInput(place, move.y, move.memory))

    def settle(self, state: State, move: Move) -> State:
        """The state after any move. A path that failed keeps its last finite state."""
        moved, landed = self.commit(state, move), move.t >= state.place.target
        slot = state.place.slot + landed
        place = moved.place._replace(slot=slot, target=self.schedule.time(slot, state.place.row))
        status = torch.where(slot == self.schedule.count(), int(Status.SUCCESS), state.status)
        moved = moved._replace(
            step_input=moved.step_input._replace(place=place),
            status=status.masked_fill(move.verdict == STOPPED, STOPPED),
            n_backstop=state.n_backstop + move.backstop,
            observed=self._observed("settled", state, move),
        )
        cause = torch.where(move.backstop, int(Status.NOT_CONVERGED), int(Status.BLOW_UP))
        cause = torch.where(move.verdict > 0, move.verdict, cause)
        return where_rows(move.failed, state._replace(status=cause), moved)

    def probed(self, state: State, earlier: Tensor) -> State:
        """`earlier` is the time PROBE_FIRST steps ago."""
        return state._replace(observed=self._observed("probed", state, earlier))

    def _observed(self, occasion: str, state: State, detail: Any) -> tuple[Any, ...]:
        return tuple(
            None if memory is None else getattr(x, occasion)(self, memory, state.step_input, detail)
            for x, memory in zip(self.observers, state.observed, strict=True)
        )

    def share_done(self, state: State) -> float:
        times = self.schedule.times
        done = (state.place.t[:, 0] - times[0]) / (times[-1] - times[0])
        return float(torch.where(state.status[:, 0] == RUNNING, done, 1).mean())


def _joined(y: Tensor, memory: Any, carried: Sequence[Carried]) -> tuple[Tensor, tuple[Any, ...]]:
    """A StepInput's `y` and `memory`, from the solver's part and the rules'."""
    columns = [own.columns for own in carried if own.columns is not None]
    memories = memory, *(own.memory for own in carried)
    if tracing() or (
        torch.is_grad_enabled() and any(x.requires_grad for x in tensors_in(memories))
    ):
        memories = map_tensors(Tensor.detach, memories)
    return torch.cat([y, *columns], 1) if columns else y, memories


def _smallest(x: Tensor, live: Tensor | None) -> Tensor:
    if tracing():  # A shared clock is compiled only where all paths have one mesh anyway.
        return x
    return (x if live is None else torch.where(live, x, math.inf)).min().expand_as(x)
