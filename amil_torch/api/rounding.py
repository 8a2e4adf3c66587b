"""Whether a coordinate's steps were too small to be added to it."""

from __future__ import annotations

import torch
from torch import Tensor

from ..errors import warn
from ..stepping.dynamics import Dynamics
from ..stepping.state import State

# In spacings of the numbers around the state.
_COARSE = 4  # A move this small is changed by a tenth or so when it is rounded.
_NOTABLE = 64


@torch.no_grad()
def warn_of_rounding(dynamics: Dynamics, start: State, state: State) -> None:
    """A coordinate that hardly moved may be at rest. The model at the start tells if it was not."""
    if not dynamics.solver.remote_floor:
        return
    t, y, steps = start.place.t, dynamics.coordinates(start.y).detach(), state.place.step
    spacing = torch.finfo(y.dtype).eps * y.abs()
    still = (dynamics.coordinates(state.y) - y).abs() < _COARSE * spacing * steps
    still = still & (steps > _NOTABLE // _COARSE) & (state.status == 0)
    if not still.any():
        return
    sde, span = dynamics.sde(start.place, y), state.place.t - t
    f, g = sde.drift(t, y).abs(), sde.diffusion(t, y)
    g = g.abs() if g.dim() == 2 else g.norm(dim=2)

    def reach(time: Tensor) -> Tensor:
        return time * f + time.sqrt() * g

    lost = still & (reach(span / steps) < _COARSE * spacing) & (reach(span) > _NOTABLE * spacing)
    if not lost.all(0).any():  # Among many paths, one may start near a point of rest by chance.
        return
    lost = lost & (reach(torch.minimum(span, 1 / sde.drift_rate(t, y))) > _NOTABLE * spacing)
    if lost.all(0).any():
        column = int(lost.all(0).nonzero()[0])
        remedy = "Use float64" if y.dtype == torch.float32 else "Use a longer dt"
        warn(
            f"Coordinate {column} is about {float(y[0, column]):.3g}, and moves so little in a "
            f"step that rounding distorts it. {remedy}, or measure it from a nearer origin."
        )
