"""`prepare`: a solve that keeps its set-up for as long as nothing it was made from changes."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..adapter import identity_of, method_of
from ..advice import front_end
from ..engines.choice import Choice
from ..engines.fused.identity import step_identity
from ..engines.fused.solve import FusedSolve
from ..errors import ReplayFailed
from ..interfaces import Scheme
from ..model.analysis.python_state import Snapshot
from ..model.analysis.recording import Recording, same_values
from ..model.user import UserModel, autocast_dtypes
from ..noise.philox import round_keys
from ..rows import tensors_in
from ..schedule import Schedule
from ..solution import Solution
from ..solvers import Solver
from ..stepping.state import State
from ..transforms import untransformed
from . import accuracy, packing, validation
from .defaults import chosen_solver
from .integrate import carry_out, engine_for, with_problem
from .options import Options, Problem
from .set_up import SetUp, set_up


def prepare(
    sde: Any,
    y0: Tensor,
    ts: Any,
    solver: Solver | None = None,
    *,
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    backstop: Scheme | str | None = None,
    **options: Any,
) -> Callable[..., Solution]:
    """Returns a function `(y0=y0, *, seed=seed, first_path=first_path)` for many small solves.

    The arguments are those of `solve`, and so is the result of each call. The first call compiles
    the model, however short the solve. Later ones skip the set-up, unless they need gradients or
    the model or the shape of y0 has changed. With `accuracy`, only the first call searches.
    """

    @functools.lru_cache(maxsize=1)
    def solver_for(span: float | None) -> Solver:
        """The default one depends on the span, and `ts` may be changed in place."""
        return chosen_solver(solver, ts, y0, dt, rtol, atol, backstop, options.get("accuracy"))

    validation.check_state(y0)
    solver_for(None)  # So that a mistake shows here.
    first, core = Options(**options), _Core()

    @untransformed
    @front_end()
    def prepared_solve(
        y0: Tensor = y0, *, seed: int | None = first.seed, first_path: int | None = first.first_path
    ) -> Solution:
        chosen = solver_for(validation.schedule_of(ts, y0).span if solver is None else None)
        options = dataclasses.replace(first, seed=seed, first_path=first_path)
        return with_problem(core, sde, y0, ts, chosen, options)

    return prepared_solve


@dataclasses.dataclass(frozen=True)
class _Kept:
    """A set-up, and what it holds for. No call changes it, so threads can share it.

    A model can depend on anything that Python can reach, so no search of its objects would do.
    Each call records it again instead. A tape with equal inputs is the same function everywhere.
    """

    setting: tuple[Any, ...]
    summary: tuple[Any, ...]
    copies: list[Tensor]  # Of its `_tensors`. A write through `.data` or NumPy leaves no mark.
    ready: SetUp
    fused: FusedSolve | None  # None if only a trace shows what the solver does.
    start: State

    def holds_for(self, problem: Problem) -> bool:
        if self.setting != _setting(problem):
            return False
        user, y0, schedule, _ = problem
        inspection = self.ready.dynamics.model.inspection
        y0 = y0.detach()
        try:
            recording = inspection.record_again(user, y0.new_tensor(schedule.start), y0)
        except Exception:  # A new set-up will report it.
            return False
        # The kernel reads the first run's tensors, which the model may since have let go of.
        return recording.summary() == self.summary and all(
            _same_tensors(_tensors(x, user, schedule), self.copies)
            for x in (recording, inspection.recording)
        )

    def solve(self, y0: Tensor, options: Options) -> Solution:
        old = self.ready.dynamics
        noise = old.noise.with_keys(round_keys(options.seed or 0, y0.device))
        method = old.method if self.fused else method_of(old.solver)  # A plugin may have new hooks.
        dynamics = dataclasses.replace(old, method=method, noise=noise)
        ready = self.ready._replace(dynamics=dynamics, first_path=int(options.first_path or 0))

        def choose(start: State, _: bool) -> Choice:
            if self.fused:
                return Choice(self.fused.again(dynamics))
            return engine_for(options, ready, start, many_steps=True)

        # A rule may draw its first numbers, and a plugin's first memory may read anything.
        same_start = self.fused and not old.rule_types and ready.first_path == self.ready.first_path
        start = self.start if same_start and torch.equal(y0, self.start.y) else None
        with torch.no_grad():
            return carry_out(y0, options, ready, choose, start=start)


class _Core:
    def __init__(self) -> None:
        self._kept: _Kept | None = None
        self._searched: tuple[Solver, Solver] | None = None  # From which solver, and to which.

    def __call__(self, problem: Problem, options: Options, distrust: str | None) -> Solution:
        user, y0, schedule, _ = problem
        if not len(y0):
            return packing.empty(problem, options)
        verdict = None
        if options.accuracy is not None:
            if self._searched is None or self._searched[0] is not problem.solver:
                found = accuracy.search(problem, options, distrust)
                self._searched, verdict = (problem.solver, found.solver), found.verdict
            problem = problem._replace(solver=self._searched[1])
        kept = self._kept
        if kept and not distrust and kept.holds_for(problem):
            with contextlib.suppress(ReplayFailed):
                return kept.solve(y0, options)
        self._kept, setting = None, _setting(problem)
        ready = set_up(problem, options, distrust)
        dynamics = ready.dynamics

        def choose(start: State, _: bool) -> Choice:
            choice, model = engine_for(options, ready, start, many_steps=True), dynamics.model
            # A backward pass frees the graph that leads to the kernel's inputs.
            if choice.fused and not model.differentiable and options.noise is None:
                recording = model.inspection.recording
                copies = [x.detach().clone() for x in _tensors(recording, user, schedule)]
                is_plain = step_identity(dataclasses.replace(dynamics, rule_types=())) is not None
                fused = choice.fused if is_plain else None
                self._kept = _Kept(setting, recording.summary(), copies, ready, fused, start)
            return choice

        return carry_out(y0, options, ready, choose, verdict)


def _setting(problem: Problem) -> tuple[Any, ...]:
    """What a set-up is made from, apart from the model's functions and `_tensors`."""
    user, y0, schedule, solver = problem
    return (
        (user.shape, y0.shape, y0.dtype, y0.device, y0.requires_grad),
        (user.noise_type, user.sde_type, user.marks, user.direction, user.domain is None),
        (schedule.given_as, schedule.has_breakpoints),
        identity_of(solver) or _contents(solver),
        (torch.is_grad_enabled(), torch.get_default_dtype(), autocast_dtypes()),
    )


def _contents(solver: Solver) -> tuple[Any, ...]:
    held, limits = Snapshot(solver), (solver.h_max, solver.h_min)
    return (
        held.values,
        [x.requires_grad for x in held.tensors],
        limits,
        *map(type, solver.modules()),
    )


def _tensors(recording: Recording, user: UserModel, schedule: Schedule) -> list[Tensor]:
    parts = [schedule, user.domain] if user.domain else [schedule]
    held = tuple(value for part in parts for value in vars(part).values())
    return [*recording.analysis.bindings.tensors, *tensors_in(held)]


def _same_tensors(ours: list[Tensor], theirs: list[Tensor]) -> bool:
    return len(ours) == len(theirs) and all(map(same_values, ours, theirs))
