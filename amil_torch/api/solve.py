"""`solve`: from the user's arguments to an engine, and from its outcome to a Solution."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..arguments import one_of, whole_number
from ..engines import choice
from ..engines.eager import adjoint, loop
from ..errors import NotFusable
from ..model.analysis.python_state import Snapshot
from ..model.user import Function, UserModel
from ..noise.philox import MOST_PATHS, choose_seed
from ..progress import share_bar
from ..schedule import Schedule
from ..solution import Solution, Steps
from ..solvers import AdaptiveMilstein, Solver
from ..stepping.dynamics import STOPPED, Outcome, State
from ..transforms import untransformed
from . import diagnosis, validation
from .preparation import make_dynamics


@untransformed
def solve(
    sde: Any,
    y0: Tensor,
    ts: Any,
    solver: Solver | None = None,
    noise: Any = None,
    seed: int | None = None,
    first_path: int | None = None,
    engine: str = "auto",
    clock: str = "auto",
    event: Function | None = None,
    gradient: str = "auto",
    on_failure: str = "raise",
    record_steps: bool = False,
    progress: bool = False,
) -> Solution:
    """Solves an SDE from the states `y0` at `ts[0]`, and returns the states at all of `ts`.

    Args:
        sde: A model by torchsde's conventions: f, g, noise_type and sde_type.
        y0: Of shape (batch, d), or (batch, ...) with diagonal noise. float32 or float64.
        ts: Increasing times, of shape (T,), or (T, batch) for each path's own.
        solver: By default `AdaptiveMilstein(GrowthBounded(1e-3))`.
        noise: A BrownianLattice or a torchsde Brownian object. By default, fresh increments.
        seed: Of fresh increments. None draws one from torch's generator.
        first_path: The path number of row 0, by default 0. A batch that is solved in parts with
            the right numbers gives the same paths.
        engine: "auto", "eager" or "fused". "fused" raises, with the reason, where it cannot run.
        clock: "auto", "path" for a mesh for each path, or "shared" for one mesh.
        event: `event(t, y)` of shape (batch,). A path freezes once this is <= 0.
        gradient: "auto", "backprop", or "adjoint" for memory that grows as √steps.
        on_failure: "raise" a SolveError, or "mask" the path with NaN and set its `status`.
        record_steps: Whether to keep every step in `Solution.steps`.
        progress: Whether to show a progress bar.
    """
    return integrate(
        sde, y0, ts, solver, noise, seed, first_path, engine, clock, event, gradient, on_failure,
        record_steps, progress,
    )  # fmt: skip


def solve_repeatedly(*args: Any, **options: Any) -> Solution:
    """For one of many solves. Compiling then always pays, and they all get the same engine."""
    if options["engine"] == "auto":
        options["engine"] = "fused"
        with contextlib.suppress(NotFusable):
            return solve(*args, **options)
        options["engine"] = "eager"
    return solve(*args, **options)


def integrate(
    sde: Any,
    y0: Tensor,
    ts: Any,
    solver: Solver | None,
    noise: Any,
    seed: int | None = None,
    first_path: int | None = None,
    engine: str = "auto",
    clock: str = "auto",
    event: Function | None = None,
    gradient: str = "auto",
    on_failure: str = "raise",
    record_steps: bool = False,
    progress: bool = False,
    names: Mapping[str, str] | None = None,
    logqp: bool = False,
    adjoint_params: tuple[Tensor, ...] = (),
) -> Solution:
    """With `logqp`, `ys` has one more column: the integral of the rate of divergence."""
    one_of("engine", engine, "auto", "eager", "fused")
    one_of("clock", clock, "auto", "path", "shared")
    one_of("gradient", gradient, "auto", "backprop", "adjoint")
    stop_at_failure = one_of("on_failure", on_failure, "raise", "mask") == "raise"
    validation.check_state(y0)
    if first_path is not None:
        first_path = whole_number("first_path", first_path, 0, MOST_PATHS - len(y0))
    seed = choose_seed(seed) if noise is None or seed is not None else getattr(noise, "seed", 0)
    wants_gradient = torch.is_grad_enabled()

    # Milstein needs autograd, which inference mode forbids.
    with torch.inference_mode(False), torch.set_grad_enabled(wants_gradient):
        schedule = validation.schedule_of(ts, y0)
        solver = AdaptiveMilstein() if solver is None else solver
        validation.check_solver(solver, schedule)
        validation.check_finite(y0)
        size = validation.noise_size(noise)
        user = UserModel(sde, y0.shape, event, names, logqp, size[1] if size else None)
        shape = (y0.shape[0], y0.shape[1] + 1) if logqp else y0.shape
        if not len(y0):
            return _empty(y0, shape, schedule, seed, record_steps)
        flat = y0.flatten(1).clone()
        dynamics, first, why_shared = make_dynamics(
            user, flat, schedule, solver, noise, seed, first_path, clock
        )

        model = dynamics.model
        held = (*model.inspection.trainable, *Snapshot(solver).tensors, *adjoint_params)
        trainable = list({id(x): x for x in held if x.requires_grad}.values())
        model.differentiable = wants_gradient and bool(y0.requires_grad or trainable)
        # A model that runs Python may reach for a parameter late, so its graph is always kept.
        torch.set_grad_enabled(
            model.differentiable or (wants_gradient and not model.inspection.traceable)
        )
        start = dynamics.start(flat, first)
        distorted = diagnosis.check_schemes(dynamics, start.place, start.y)
        fused = choice.fused_solve(
            engine, dynamics, start, record_steps, model.differentiable, gradient
        )
        began = time.perf_counter()
        with share_bar(progress) as report:
            if not isinstance(fused, str):
                outcome = fused.run(start, stop_at_failure, report)
            elif gradient == "adjoint" and model.differentiable:
                outcome = adjoint.run(
                    dynamics, start, trainable, stop_at_failure, record_steps, report
                )
            else:
                outcome = loop.run(dynamics, start, stop_at_failure, record_steps, report)

        state, seconds = outcome.state, time.perf_counter() - began
        status = diagnosis.final_status(dynamics, start, state)
        if stop_at_failure and status.any():
            raise diagnosis.failure(dynamics, state, status, first_path or 0)
        if not distorted:
            diagnosis.warn_of_stiffness(dynamics, start, state)
            diagnosis.check_schemes(dynamics, start.place, diagnosis.last_states(start, state))
        diagnosis.warn_of_backstop(dynamics, state)
        notes = [f"not the path clock: {why_shared}"] if why_shared else []
        notes += [f"not fused: {fused}"] if fused and isinstance(fused, str) else []
        return Solution(
            ys=_completed(outcome).view(-1, *shape),
            n_steps=state.place.step[:, 0],
            n_backstop=state.n_backstop[:, 0],
            status=status,
            t_event=torch.where(state.status == STOPPED, state.place.t, math.nan)[:, 0],
            engine="eager" if isinstance(fused, str) else "fused",
            clock="shared" if why_shared else "path",
            seed=seed,
            seconds=seconds,
            steps=_steps(outcome.steps, state, y0) if record_steps else None,
            notes=tuple(notes),
        )


def _completed(outcome: Outcome) -> Tensor:
    """Fills the outputs that a path did not reach: with its last state, or NaN if it failed."""
    ys, state = outcome.ys, outcome.state
    if int(state.place.slot.min()) >= len(ys):
        return ys
    reached = torch.arange(len(ys), device=ys.device)[:, None, None] < state.place.slot
    return torch.where(reached, ys, state.y.masked_fill(state.status > 0, math.nan))


def _steps(steps: Steps | None, state: State | None, y0: Tensor) -> Steps:
    if steps is None or state is None:
        none = y0.new_empty((0, len(y0)), dtype=torch.float64)
        return Steps(none, none, y0.new_empty((0, *y0.shape)), none.bool())
    t, h, y, backstop = (x[: int(state.place.step.max())] for x in steps)
    return Steps(t, h, y.reshape(len(y), *y0.shape), backstop)


def _empty(y0: Tensor, shape: Any, schedule: Schedule, seed: int, record_steps: bool) -> Solution:
    counts = y0.new_zeros(0, dtype=torch.int64)
    ys = y0.reshape(len(schedule.times), *shape)
    steps = _steps(None, None, y0) if record_steps else None
    return Solution(ys, counts, counts, counts, counts.double(), "eager", "path", seed, 0.0, steps)
