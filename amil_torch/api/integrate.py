"""The way of one solve: from a request to an engine, and from its outcome to a Solution."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable

import torch
from torch import Tensor

from ..engines.choice import Choice, WorthCompiling, choose_engine
from ..engines.eager import adjoint, loop
from ..errors import ReplayFailed, warn
from ..model.user import UserModel
from ..noise.external import seed_beside
from ..noise.philox import choose_seed
from ..progress import share_bar
from ..schedule import Schedule
from ..solution import Solution
from ..stepping.dynamics import Dynamics
from ..stepping.state import Outcome, State
from ..transforms import without_autocast
from . import diagnosis, packing, validation
from .complex_states import in_real_parts
from .impacts import warn_of_impacts
from .request import Request, Solve
from .reverse_time import in_reverse
from .rounding import warn_of_rounding
from .set_up import SetUp, set_up
from .stiffness import warn_of_stiffness


def integrate(request: Request, core: Callable[..., Solution] | None = None) -> Solution:
    """With `logqp`, `ys` has one more column: the integral of the rate of divergence.

    `core` takes the place of the solve itself, once the request is checked and is real and forward.
    """
    y0, noise, seed = request.y0, request.noise, request.seed
    seed = choose_seed(seed) if noise is None or seed is not None else getattr(noise, "seed", 0)
    wants_gradient = torch.is_grad_enabled()

    # Milstein needs autograd, which inference mode forbids.
    with torch.inference_mode(False):
        schedule = validation.schedule_of(request.ts, y0, request.breakpoints)
        validation.check_solver(request.solver, schedule)
        validation.check_finite(y0)
        size = validation.noise_size(noise)
        channels = size[1] if size else None
        user = UserModel(request.sde, y0, request.event, request.names, request.logqp, channels)

        if (
            noise is not None
            and request.seed is None
            and (user.marks or user.domain or request.event)
        ):
            seed = seed_beside(noise)

        def attempt(distrust: str | None) -> Solution:
            solve: Solve = functools.partial(
                core or _solve, schedule=schedule, seed=seed, distrust=distrust
            )
            if validation.direction_of(request.ts) < 0:
                solve = functools.partial(in_reverse, solve)
            if y0.is_complex():
                solve = functools.partial(in_real_parts, solve)
            # The user's functions restore the caller's autocast. The solver's sums are never cast.
            with torch.set_grad_enabled(wants_gradient), without_autocast(y0.device.type):
                return solve(request, user)

        try:
            return attempt(None)
        except ReplayFailed as failure:
            distrust = failure.reason
        return attempt(distrust)


def _solve(
    request: Request, user: UserModel, schedule: Schedule, seed: int, distrust: str | None
) -> Solution:
    if not len(request.y0):
        return packing.empty(request, schedule, seed)
    prepared = set_up(request, user, schedule, seed, distrust)
    return carry_out(request, prepared, seed, functools.partial(engine_for, request, prepared))


def engine_for(request: Request, prepared: SetUp, start: State, many_steps: bool) -> Choice:
    return choose_engine(
        request.engine, prepared.dynamics, start, request.record_steps, request.gradient, many_steps
    )


def carry_out(
    request: Request, prepared: SetUp, seed: int, choose: Callable[[State, bool], Choice]
) -> Solution:
    """`choose` gets the first state, and whether the steps are known to be many."""
    dynamics, first_path, why_shared, trainable, reused = prepared
    start = dynamics.start(request.y0.flatten(1).clone(), first_path)
    distorted = diagnosis.check_schemes(dynamics, start.place, start.y)
    choice, began = choose(start, False), time.perf_counter()
    try:
        outcome = _run(request, dynamics, choice, start, trainable)
    except WorthCompiling:
        choice, began = choose(start, True), time.perf_counter()
        outcome = _run(request, dynamics, choice, start, trainable)
    state, seconds = outcome.state, time.perf_counter() - began

    diagnosis.check_tapes(dynamics, start, state, reused)
    if request.as_torchsde and dynamics.model.inspection.writes_state:
        warn(
            "The model writes to y in place. In torchsde that changes the path, but here the "
            "model gets a copy, so the results differ. Compute a new tensor instead, as in "
            "y = y.clamp(min=0)."
        )
    status = diagnosis.final_status(dynamics, start, state)
    if request.stop_at_failure and status.any():
        raise diagnosis.failure(dynamics, state, status, int(request.first_path or 0))
    if not distorted:
        diagnosis.check_schemes(dynamics, start.place, diagnosis.last_states(start, state))
    checks = warn_of_impacts, warn_of_stiffness
    if distorted or not any(warned(dynamics, start, state) for warned in checks):
        diagnosis.warn_of_steps(dynamics, state)
    diagnosis.warn_of_rules(dynamics, state)
    warn_of_rounding(dynamics, start, state)
    diagnosis.hint_at_speed(dynamics, seconds)

    notes = {"not the path clock": why_shared, "not fused": choice.why_eager}
    return Solution(
        **packing.fields(request, dynamics, outcome),
        status=status,
        engine="fused" if choice.fused else "eager",
        clock="shared" if why_shared else "path",
        seed=seed,
        seconds=seconds,
        notes=tuple(f"{what}: {why}" for what, why in notes.items() if why),
    )


def _run(
    request: Request, dynamics: Dynamics, choice: Choice, start: State, trainable: list[Tensor]
) -> Outcome:
    stop, record = request.stop_at_failure, request.record_steps
    with share_bar(request.progress) as report:
        if choice.fused:
            return choice.fused.run(start, stop, report)
        report = choice.watching(report)
        if request.gradient == "adjoint" and dynamics.model.differentiable:
            return adjoint.run(dynamics, start, trainable, stop, record, report)
        return loop.run(dynamics, start, stop, record, report)
