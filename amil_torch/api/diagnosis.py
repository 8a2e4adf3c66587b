"""Reads the end of a solve: why paths failed, and whether plausible numbers can be trusted."""

from __future__ import annotations

import functools
import logging

import torch
from torch import Tensor

from ..advice import advise
from ..errors import ReplayFailed, SolveError, warn
from ..interfaces import Scheme
from ..rows import copy_of_one_row, where_rows
from ..schedule import MeshPlace
from ..solution import Status
from ..solvers import AdaptiveMilstein
from ..stepping.dynamics import Dynamics
from ..stepping.jumps import MOST_JUMPS_IN_A_STEP
from ..stepping.probe import PROBE_FIRST
from ..stepping.state import State

_SLOW_SECONDS = 2
_CAUSES = {
    Status.BLOW_UP: "The state overflowed. The solution may blow up. If it should not, the step is "
    "too large for this scheme: use a smaller dt, or the default solver.",
    Status.NOT_CONVERGED: "The backstop did not converge to a finite state. The solution may blow "
    "up here, or the step may have left the model's domain. If neither, use a smaller dt.",
    Status.LEFT_DOMAIN: "f or g is NaN there, so the path has probably left the model's domain, as "
    "with the square root of a negative number. Declare the domain, as in "
    "SDE(..., bounds=Bounds(lower=0)).",
    Status.JUMPED_OUT: "A jump took it out of the bounds. Change the jump's effect, or make its "
    "rate zero wherever it would leave them.",
    Status.BAD_RATE: "The rate of its jumps became negative or NaN, or exploded beyond "
    f"{MOST_JUMPS_IN_A_STEP}/dt. Fix the rate, or lower dt if it is truly that high.",
}


@torch.no_grad()
def check_schemes(dynamics: Dynamics, place: MeshPlace, y: Tensor) -> bool:
    """Lets each scheme refuse these states, or warn of them. Returns whether one warned."""
    y, solver = dynamics.coordinates(y).detach(), dynamics.solver
    sde = dynamics.sde(place, y)
    schemes = (module for module in solver.children() if isinstance(module, Scheme))
    doubts = [scheme.check(sde, place.t, y, solver.h_min) for scheme in schemes]
    for doubt in filter(None, doubts):
        warn(doubt)
    return any(doubts)


def last_states(start: State, state: State) -> Tensor:
    """The model must not see where a path failed or stopped, so its start stands in."""
    return where_rows(state.status == 0, state.y.detach(), start.y.detach())


def check_tapes(dynamics: Dynamics, start: State, state: State, reused: bool) -> None:
    """Raises if real calls, at states that the paths visited, depart from the tapes.

    Tapes that are `reused` have passed this before, and each solve adds one more point.
    """
    first, last = dynamics.schedule.start, float(state.place.t.max())
    visited = {0.68: state.witness.y}
    if not reused:
        visited |= {0.31: state.witness.y, 0.999: dynamics.coordinates(last_states(start, state))}
    points = [(first + share * (last - first), visited[share]) for share in sorted(visited)]
    if reason := dynamics.model.mismatch(points):
        raise ReplayFailed(reason)


def _not_finite(status: Tensor) -> Tensor:
    return (status > 0) & (status <= Status.LEFT_DOMAIN)


@torch.no_grad()
def final_status(dynamics: Dynamics, start: State, state: State) -> Tensor:
    """A step knows only that its result was not finite. The model tells whether it is to blame."""
    status, failed = state.status.clamp(min=0), _not_finite(state.status)
    if not failed.any():
        return status[:, 0]
    place, y = where_rows(failed, (state.place, state.y), (start.place, start.y))
    y = dynamics.coordinates(y).detach()
    model, pending = dynamics.model, failed
    while pending.any():  # In lockstep the model takes one time, so each failure time has a turn.
        t = copy_of_one_row(pending, place.t) if model.in_lockstep else place.t
        rows = pending & (place.t == t)
        values = torch.cat([model.evaluate(name, t, y, place.row).flatten(1) for name in "fg"], 1)
        # A huge state makes NaN too, as inf - inf.
        huge = y.abs().amax(1, keepdim=True) > torch.finfo(y.dtype).max ** 0.25
        status[rows & values.isnan().any(1, keepdim=True) & ~huge] = Status.LEFT_DOMAIN
        status[rows & (values.isinf().any(1, keepdim=True) | huge)] = Status.BLOW_UP
        pending = pending & ~rows
    return status[:, 0]


def failure(dynamics: Dynamics, state: State, status: Tensor, first_path: int) -> SolveError:
    row = int(torch.where(status > 0, state.place.t[:, 0], torch.inf).argmin())
    time, y = float(state.place.t[row]), dynamics.coordinates(state.y)[row].detach().clone()
    shown = ", ".join(f"{x:.6g}" for x in y[:8].tolist()) + (", ..." if len(y) > 8 else "")
    cause = Status(int(status[row]))
    remedy = advise("Or stop the path with {}.", "event") if cause == Status.LEFT_DOMAIN else ""
    remedy += advise("To keep the other paths, pass {}.", "on_failure", "mask")
    what = "became non-finite" if _not_finite(status[row]) else "failed"
    return SolveError(
        f"Path {first_path + row} {what} in the step from t = {time:.6g}. Its last "
        f"finite state was [{shown}]. {_CAUSES[cause]}{remedy}",
        first_path + row,
        time,
        y,
    )


def hint_at_speed(dynamics: Dynamics, seconds: float) -> None:
    """Nothing is wrong with the result, so this is a line in the log and no warning."""
    inspection = dynamics.model.inspection
    if seconds > _SLOW_SECONDS and inspection.recording.analysis.leaks():
        _log_once(
            f"amil_torch: this solve is slow because {inspection.obstacle}. "
            "print(amil_torch.explain(sde, y0, ts)) shows the line, and a form that compiles."
        )


@functools.cache
def _log_once(message: str) -> None:
    logging.getLogger("amil_torch").warning(message)


def warn_of_rules(dynamics: Dynamics, state: State) -> None:
    for rule, own in zip(dynamics.rules, dynamics.carried(state.step_input), strict=True):
        if doubt := rule.doubt(own, state.place, state.status):
            warn(doubt)


def warn_of_steps(dynamics: Dynamics, state: State) -> None:
    solver = dynamics.solver
    if doubt := solver.keeper.doubt(state.step_input.memory[0]):
        return warn(doubt)
    if not isinstance(solver, AdaptiveMilstein) or not state.n_forced.any():
        return
    forced, steps = int(state.n_forced.sum()), int(state.place.step.sum())
    if forced > steps / 2 and forced > PROBE_FIRST:
        sizes = dynamics.coordinates(state.y).detach().norm(dim=1)
        advice = solver.controller.advice(float(sizes.max()))
        warn(f"The backstop took {forced / steps:.0%} of the steps, which is slow. {advice}")
