"""Whether the backstop should take a step whose correction is larger than the step itself."""

from __future__ import annotations

import torch
from torch import Tensor

from ..interfaces import Attempt
from ..model.ito import ItoSDE
from ..rows import largest, where_rows, while_loop

_GROWING = 0.5  # Of the fastest rate. A correction that grows at this belongs to a growing mode.
_FAR_BEYOND = 8  # Times the recent moves: no model that the steps resolve is corrected by so much.
_NUDGE = 1 / 64  # Of the correction: small enough for a derivative, and far above rounding.


def overshoots(sde: ItoSDE, step: Attempt, units: Tensor) -> Tensor:
    """`units` are the coordinates' recent moves.

    A coordinate that starts from rest has such a correction too, and that does no harm.
    """
    rate = _rate_at_either_end(sde, step, units)
    # An implicit step has no root near a mode that grows so fast. An explicit one copes.
    steep = (step.h * rate > 1) & ~(_growth_of_error(sde, step, units) > _GROWING * rate)
    move, error = largest(units), largest(step.error)
    moving = move > 8 * torch.finfo(move.dtype).tiny
    return steep | (moving & (error > _FAR_BEYOND * move)) | ~(error < torch.inf)


def _rate_at_either_end(sde: ItoSDE, step: Attempt, units: Tensor) -> Tensor:
    """The last step may have ended just inside a steep region, without looking there."""
    end = sde.end_of_step(step.t, step.h)

    def look(k: Tensor, fastest: Tensor) -> tuple[Tensor, Tensor]:
        t, y = where_rows(k == 0, (step.t, step.y), (end, step.predicted))
        return k + 1, torch.maximum(fastest, sde.drift_rate(t, y, units))

    zero = torch.zeros_like(step.y[:, :1])
    return while_loop(lambda k, _: k < 2, look, (zero, zero))[1]  # A loop is compiled only once.


def _growth_of_error(sde: ItoSDE, step: Attempt, units: Tensor) -> Tensor:
    """The rate at which the drift makes the correction grow, as a Rayleigh quotient of Df.

    It is 0 if the correction opposes the move, as after an overshoot.
    """
    end, nudge = sde.end_of_step(step.t, step.h), step.error * _NUDGE
    change = sde.drift(end, step.predicted + nudge) - sde.drift(end, step.predicted)

    def along_nudge(x: Tensor) -> Tensor:
        return (x.detach() / units * (nudge / units)).sum(1, keepdim=True)

    onwards = along_nudge(step.predicted - step.y) > 0
    return torch.where(onwards, along_nudge(change) / along_nudge(nudge), 0)
