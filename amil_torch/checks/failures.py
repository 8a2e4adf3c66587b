"""Why paths failed."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

from ..advice import advise
from ..errors import SolveError
from ..rows import copy_of_one_row, where_rows
from ..solution import Status
from ..stepping.dynamics import Dynamics
from ..stepping.jumps import MOST_JUMPS_IN_A_STEP
from ..stepping.state import State
from .finished import Finished

_NUMBERS_SHOWN = 8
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


def first_failure(solve: Finished) -> Iterable[str]:
    dynamics, state, status = solve.dynamics, solve.state, solve.status
    if not (solve.raises and status.any()):
        return ()
    row = int(torch.where(status > 0, state.place.t[:, 0], torch.inf).argmin())
    user, path = dynamics.model.user, solve.first_path + row
    time = user.time(float(state.place.t[row]))
    y = user.joined(dynamics.coordinates(state.y)[row].detach().clone())
    most = _NUMBERS_SHOWN // (1 + user.in_parts)
    shown = ", ".join(f"{x:.6g}" for x in y[:most].tolist()) + ", ..." * (len(y) > most)
    cause = Status(int(status[row]))
    remedy = advise("Or stop the path with {}.", "event") if cause == Status.LEFT_DOMAIN else ""
    remedy += advise("To keep the other paths, pass {}.", "on_failure", "mask")
    what = "became non-finite" if _not_finite(status[row]) else "failed"
    raise SolveError(
        f"Path {path} {what} in the step from t = {time:.6g}. Its last "
        f"finite state was [{shown}]. {_CAUSES[cause]}{remedy}",
        path,
        time,
        y,
    )
