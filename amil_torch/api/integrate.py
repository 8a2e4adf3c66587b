"""The way of one solve: from its arguments to an engine, and from the outcome to a Solution."""

from __future__ import annotations

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..arguments import whole_number
from ..checks import Finished, error, judge
from ..checks.failures import final_status
from ..checks.finished import Verdict
from ..checks.hooks import of_schemes_at
from ..engines.choice import Choice, choose_engine
from ..engines.eager import adjoint, loop
from ..engines.pace import WorthCompiling, limited_to
from ..errors import ReplayFailed, warn
from ..measuring.stretches import Trail
from ..model.user import UserModel
from ..noise.external import seed_beside
from ..noise.philox import MOST_PATHS, choose_seed
from ..progress import share_bar
from ..solution import Solution
from ..solvers import Solver
from ..stepping.state import Outcome, State
from ..transforms import without_autocast
from . import accuracy, packing, sizes, validation
from .complex_states import in_real_parts
from .options import Options, Problem
from .reverse_time import reverse
from .set_up import SetUp, derivative_free_for, set_up

Result = TypeVar("Result")


def integrate(sde: Any, y0: Tensor, ts: Any, solver: Solver, options: Options) -> Solution:
    """With `logqp`, `ys` has one more column: the integral of the rate of divergence."""
    return with_problem(_solve, sde, y0, ts, solver, options)


def with_problem(
    use: Callable[[Problem, Options, str | None], Result],
    sde: Any,
    y0: Tensor,
    ts: Any,
    solver: Solver,
    options: Options,
) -> Result:
    """Checks the arguments, and calls `use(problem, options, distrust)`. If a tape fails it, it is
    called again, with that reason to distrust them."""
    noise, event, seed = options.noise, options.event, options.seed
    seed = choose_seed(seed) if noise is None or seed is not None else getattr(noise, "seed", 0)
    wants_gradient = torch.is_grad_enabled()

    # Milstein needs autograd, which inference mode forbids.
    with torch.inference_mode(False), torch.set_grad_enabled(wants_gradient):
        schedule = validation.schedule_of(ts, y0, options.breakpoints)
        if options.first_path is not None:
            whole_number("first_path", options.first_path, 0, MOST_PATHS - len(y0))
        validation.check_solver(solver, schedule)
        validation.check_finite(y0)
        size = validation.noise_size(noise)
        model = UserModel(
            sde,
            y0,
            event,
            options.names,
            options.logqp,
            size[1] if size else None,
            options.substitution,
            together=derivative_free_for(solver) == "stratonovich",
        )
        if noise is not None and options.seed is None and (model.marks or model.domain or event):
            seed = seed_beside(noise)
        drawn = noise is None and options.seed is None
        seeded = dataclasses.replace(options, seed=seed, seed_is_drawn=drawn)
        y0 = y0.flatten(1)
        if y0.is_complex():
            model, y0 = in_real_parts(model, y0)
        if schedule.direction < 0:
            reverse(model, noise)
        problem = Problem(model, y0, schedule, solver)
        # The user's functions restore the caller's autocast. The solver's sums are never cast.
        with without_autocast(y0.device.type):
            try:
                return use(problem, seeded, None)
            except ReplayFailed as failure:
                distrust = str(failure)
            torch.set_grad_enabled(wants_gradient)  # A set-up may have switched it off.
            return use(problem, seeded, distrust)


def _solve(problem: Problem, options: Options, distrust: str | None) -> Solution:
    if not len(problem.y0):
        return packing.empty(problem, options)
    verdict = ready = None
    if options.accuracy is not None:
        found = accuracy.search(problem, options, distrust)
        problem, verdict, ready = problem._replace(solver=found.solver), found.verdict, found.ready
    ready = ready or set_up(problem, options, distrust)
    choose = functools.partial(engine_for, options, ready)
    return carry_out(problem.y0, options, ready, choose, verdict)


def engine_for(options: Options, ready: SetUp, start: State, many_steps: bool) -> Choice:
    wishes = options.record_steps, options.gradient, many_steps
    drawn_seed = options.seed if options.seed_is_drawn else None
    choice = choose_engine(options.engine, ready.dynamics, start, *wishes, drawn_seed)
    sizes.check_steps(options, ready.dynamics, start, eager=not choice.fused)
    return choice


def carry_out(
    y0: Tensor,
    options: Options,
    ready: SetUp,
    choose: Callable[[State, bool], Choice],
    verdict: Verdict | None = None,
    start: State | None = None,
) -> Solution:
    """`choose` gets the first state, and whether the steps are known to be many. A `verdict`
    is that of an earlier search for this solver, and a `start` that of an equal solve."""
    dynamics = ready.dynamics
    start = start or dynamics.start(y0.clone(), ready.first_path)
    for doubt in (distorted := of_schemes_at(dynamics, start.place, dynamics.coordinates(start.y))):
        warn(doubt)
    choice, began = choose(start, False), time.perf_counter()
    trail = None if verdict else error.trail_for(options.check, dynamics, len(y0))
    try:
        outcome = _run(options, ready, choice, start, trail)
    except WorthCompiling:
        choice, began = choose(start, True), time.perf_counter()
        outcome = _run(options, ready, choice, start, None)
    seconds = time.perf_counter() - began

    finished = Finished(
        dynamics,
        start,
        outcome.state,
        bool(choice.fused),
        trail,
        outcome.ys,
        final_status(dynamics, start, outcome.state),
        seconds,
        first_path=int(options.first_path or 0),
        raises=options.on_failure == "raise",
        as_torchsde=options.as_torchsde,
        distorted=bool(distorted),
        measure=lambda solved: verdict or error.verdict(options.check, options.engine, solved),
    )
    with dynamics.model.inspection.undisturbed():
        judge(finished)
    if not (choice.fused or choice.may_change):
        dynamics.model.stays_eager(choice.why_eager or 'engine="eager" was given')
    notes = {"not the path clock": ready.why_shared, "not fused": choice.why_eager}
    return Solution(
        **packing.fields(options, dynamics, outcome),
        status=finished.status,
        engine="fused" if choice.fused else "eager",
        clock="shared" if ready.why_shared else "path",
        seconds=seconds,
        error=finished.verdict.found and finished.verdict.found.error,
        solver=dynamics.solver,
        _about_error=str(finished.verdict),
        notes=tuple(f"{what}: {why}" for what, why in notes.items() if why),
    )


def _run(
    options: Options, ready: SetUp, choice: Choice, start: State, trail: Trail | None
) -> Outcome:
    dynamics, stop, record = ready.dynamics, options.on_failure == "raise", options.record_steps
    with share_bar(options.progress) as report:
        if choice.fused:
            return choice.fused.run(start, stop, report)
        report = limited_to(choice.patience, report)
        if options.gradient == "adjoint" and dynamics.model.differentiable:
            return adjoint.run(dynamics, start, ready.trainable, stop, record, report)
        return loop.run(dynamics, start, stop, record, report, trail.before_step if trail else None)
