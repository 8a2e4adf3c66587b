"""Solves the same paths twice on one Brownian tree: in the solver's steps, and in quarters."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import registry
from ..adapter import Method, method_of
from ..engines.choice import choose_engine
from ..engines.eager import loop
from ..errors import collecting_warnings
from ..model.analysis.findings import saves_through_hooks
from ..noise.areas import LevyArea
from ..noise.cells import DrawnCells
from ..noise.philox import MOST_STEPS, round_keys
from ..noise.tree import TreeSource
from ..rows import Table
from ..schedule import MeshPlace
from ..solvers import areas_for
from ..stepping.dynamics import Dynamics
from ..stepping.state import Move, State, StepInput
from . import mesh
from .mesh import Mesh

REFINEMENT = 4  # Halved steps show only two thirds as much of an error.

SEED = 0x5EED_C4EC  # Its own, so that a sample's noise does not depend on the user's.
# The tree rounds a step down to a power of two. This brings it to about the true one on average.
_ROUNDED_UP = 1.3
_RUNAWAY = 3  # Times the steps that refinement explains. So many mean that the solves have parted.
_SPARE_STEPS = 64  # A few steps say nothing of a ratio.
_DEPTH_FOR_RULES = 12  # Halvings of a cell. A jump or a wall may need short steps of any solver.
_DEEPEST = 26
_OUT_OF_STEPS = 99  # A status.
GOLDEN = (math.sqrt(5) - 1) / 2


class Plan(NamedTuple):
    """Of one pair of solves."""

    fused: bool
    paths: int
    share: float  # Of the span.
    seconds: float
    most_steps: float  # Then a fine path is cut off.


class Paths(NamedTuple):
    ys: Tensor  # (kept times, paths, d), and NaN where a path has failed or was cut off.
    totals: dict[str, Tensor]  # What the rules report of each path, counted from 0.
    cut_off: Tensor  # (paths,): whether it ran out of steps.
    steps: Tensor

    @staticmethod
    def of(dynamics: Dynamics, ys: Tensor, first: MeshPlace, state: State) -> Paths:
        totals, last = dynamics.reports(state), state.place
        if "t_event" in totals:  # A path that never stops lasts for the whole span.
            totals["t_event"] = (last.t - first.t)[:, 0]
        return Paths(
            ys, totals, state.status[:, 0] == _OUT_OF_STEPS, (last.step - first.step)[:, 0]
        )


class Pair(NamedTuple):
    coarse: Paths
    fine: Paths
    ran_away: Tensor  # (paths,): whether the fine one needed vastly more steps than it should.
    times: Tensor | None  # Of the kept states, if all paths share them.
    watched: list[int]  # The indices of some that the user asked for, and of the last.
    refinement: int

    def of_every(self, stride: int) -> Pair:
        def thinned(x: Paths) -> Paths:
            totals = {name: total[::stride] for name, total in x.totals.items()}
            return Paths(x.ys[:, ::stride], totals, x.cut_off[::stride], x.steps[::stride])

        return Pair(thinned(self.coarse), thinned(self.fine), self.ran_away[::stride], *self[3:])


@dataclasses.dataclass(frozen=True)
class _Refined(Dynamics):
    """Its settings are in a table, so one trace and one kernel serve a pair."""

    longer: float = 1.0  # Times each step that the solver plans,
    share: float = 1.0  # and the share of that which is taken.
    most_steps: float = math.inf

    @functools.cached_property
    def _settings(self) -> Table:
        values = [_ROUNDED_UP * self.share, self.most_steps, self.longer]
        return Table("refinement", self.schedule.times.new_tensor(values))

    @property
    def tables(self) -> list[Table]:
        return [*super().tables, self._settings]

    def reach(self, place: MeshPlace, h: Tensor) -> Tensor:
        assert isinstance(self.noise, TreeSource)
        h = torch.minimum(h * self._settings[2], self.noise.cell_width(place))
        return self.noise.reach(place, h * self._settings[0])

    def is_smallest(self, taken: Tensor, proposed: Tensor) -> Tensor:
        """The backstop acts where it does in the user's solve, however the step is rounded."""
        floor = max(self.solver.h_min * (1 + 1e-9), self.noise.shortest_step)
        return proposed <= (floor if self.solver.adaptive else 0.0)

    def advance(self, step_input: StepInput, normals: Tensor, live: Tensor | None = None) -> Move:
        move = super().advance(step_input, normals, live)
        over = step_input.place.step.double() >= self._settings[1]
        verdict = move.verdict.masked_fill(over, _OUT_OF_STEPS)
        return move._replace(
            verdict=verdict, failed=move.failed | over, notable=move.notable | over
        )


class Pairs:
    """`dynamics` and `y0` (batch, d) are the user's. With `every_output`, a pair keeps the states
    at the user's times, and else at a few along the way."""

    is_a_stretch = False  # Of the user's own mesh. It has its own times, and needs no tree.
    share = 1.0  # Of the span, that its cells cover.

    def __init__(self, dynamics: Dynamics, y0: Tensor, every_output: bool = False) -> None:
        self.dynamics, self.y0, self.every_output = dynamics, y0.detach(), every_output
        solver, schedule = dynamics.solver, dynamics.schedule
        method = dynamics.method
        self.counts = schedule.step_counts(solver.h_max, method.stretch, method.spread)
        self.cells = int(self.counts.sum(0).max())
        self.shared_clock = dynamics.shared_clock and bool(dynamics.model.inspection.obstacle)
        halvings = math.ceil(math.log2(solver.h_max / solver.h_min) - 1e-9)
        halvings = max(halvings, _DEPTH_FOR_RULES * dynamics.has_own_times)
        # A node's number, which is twice its first leaf's, must fit the generator's counter.
        room = math.floor(math.log2(MOST_STEPS / 2 / max(self.cells, 1)))
        self.depth = min(halvings + int(math.log2(REFINEMENT)), _DEEPEST, room)

    @functools.cached_property
    def method(self) -> Method:
        """A plugin may keep state."""
        method = self.dynamics.method
        return method if method.identity else method_of(copy.deepcopy(method.solver))

    @property
    def areas(self) -> tuple[LevyArea | None, int]:
        """Their generator and its terms, if the user's solve has any."""
        user = self.dynamics
        return (
            areas_for(user.solver, user.schedule.span, user.model.m)
            if user.noise.area
            else (None, 0)
        )

    @functools.cached_property
    def fixed_batch(self) -> int | None:
        """The number of paths in each solve, if the model takes no other."""
        with self.undisturbed():
            return None if self.dynamics.model.takes_any_rows() else len(self.y0)

    @property
    def interacting(self) -> bool:
        """Then the paths of a solve are one sample, and it takes two pairs to know its scatter."""
        return bool(self.fixed_batch) and self.dynamics.model.couples_rows

    @property
    def timed(self) -> bool:
        """Whether the model was seen to read the time."""
        return bool(self.dynamics.model.inspection.timed)

    @contextlib.contextmanager
    def undisturbed(self) -> Iterator[None]:
        """Nothing in here shows in a gradient, a checkpoint, a generator or a warning."""
        own_hooks: Any = contextlib.nullcontext()  # torch.func, in a model, would refuse any.
        if saves_through_hooks():
            own_hooks = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x)
        draws = self.dynamics.model.inspection.random_state()
        with draws, torch.no_grad(), collecting_warnings(), own_hooks:
            yield

    def solve(self, first: int, plan: Plan, refinement: int = REFINEMENT, longer: int = 1) -> Pair:
        """Paths from the number `first` on. Coarse steps are so many times `longer` than usual."""
        with self.undisturbed():
            dynamics, y0, kept = self._sample(first, plan, longer)

            def run(share: float, most_steps: float) -> Paths:
                own = dataclasses.replace(dynamics, share=share, most_steps=most_steps)
                return _run(own, y0, first, plan.fused, kept)

            coarse = run(1, plan.most_steps / refinement)
            runaway = _RUNAWAY * refinement * float(coarse.steps.max()) + _SPARE_STEPS
            limit = plan.most_steps if coarse.cut_off.any() else runaway
            fine = run(1 / refinement, limit)
        times = None if kept.schedule.per_path else kept.schedule.times[kept.slots[:, 0], 0]
        ran_away = fine.cut_off & (limit == runaway)
        return Pair(coarse, fine, ran_away, times, kept.watched, refinement)

    def rows(self, first: int, paths: int) -> Tensor:
        """By the golden ratio, so that any run of paths is spread over y0, in no pattern."""
        numbers, batch = torch.arange(first, first + paths, device=self.y0.device), len(self.y0)
        return numbers % batch if batch <= paths else (numbers.double() * GOLDEN % 1 * batch).long()

    def _sample(self, first: int, plan: Plan, longer: int) -> tuple[_Refined, Tensor, Mesh]:
        user, rows = self.dynamics, self.rows(first, plan.paths)
        schedule, counts = user.schedule.of_rows(rows), -(-self.counts // longer)
        counts = counts[:, rows] if user.schedule.per_path else counts
        if self.every_output:
            kept = mesh.at_the_outputs(schedule, counts)
        else:
            kept = mesh.along_the_way(schedule, counts, plan.share)

        model = user.model.on_rows(rows, kept.schedule, plan.fused)
        model.in_lockstep, model.differentiable = self.shared_clock, False
        area, terms = self.areas
        keys = round_keys(SEED, rows.device)
        cells = DrawnCells(model.m, keys, area or registry.levy_area("auto"), terms)
        noise = TreeSource(
            kept.grid, cells, keys, kept.schedule, model.dtype, bool(area), depth=self.depth
        )
        noise.uniform = False  # Rounding decides that, and must not ask for another kernel.
        parts = model, self.method, noise, kept.schedule, self.shared_clock, user.rule_types
        return _Refined(*parts, longer=longer), self.y0[rows], kept


def _run(dynamics: _Refined, y0: Tensor, first: int, fused: bool, kept: Mesh) -> Paths:
    start = dynamics.start(y0, first)
    kernel = choose_engine("fused" if fused else "eager", dynamics, start, False, "", True).fused
    outcome = kernel.run(start, False, None) if kernel else loop.run(dynamics, start, False)
    ys = dynamics.coordinates(outcome.completed()).take_along_dim(kept.slots[:, :, None], 0)
    return Paths.of(dynamics, ys, start.place, outcome.state)
