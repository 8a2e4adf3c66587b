"""Whether the guard has taken energy from paths that should have bounced.

A path that runs into a steep wall within a step gets the backstop. That is right if the wall
absorbs it, and wrong if the wall is a spring. The eigenvalues there tell the two apart.
"""

from __future__ import annotations

import torch

from ..errors import warn
from ..stepping.dynamics import Dynamics
from ..stepping.probe import STIFF
from ..stepping.state import State
from .stiffness import affords_jacobians, jacobians

_TOLERATED_LOSS = 0.03  # Of the energy, on average over the paths, at their ends.
_SAMPLES = 16


@torch.no_grad()
def warn_of_impacts(dynamics: Dynamics, start: State, state: State) -> bool:
    """Returns whether it warned."""
    if state.impact is None:
        return False
    h, t, y = state.impact
    # Steps at the floor are planned, and the check for stiffness judges them.
    hit = (h[:, 0] > 2 * dynamics.solver.h_min).nonzero()[:, 0]
    share = len(hit) / len(h)
    if share <= _TOLERATED_LOSS or not affords_jacobians(dynamics, int(state.place.step.max())):
        return False
    rows = hit[:: -(-len(hit) // _SAMPLES)].tolist()
    h, since = h[rows].cpu(), (state.place.t - t)[rows].cpu()
    t = t - 0.5 * state.impact.h  # The model is never evaluated at the last time.
    t = t[rows[0]].expand_as(t) if dynamics.model.in_lockstep else t
    try:
        sde = dynamics.sde(start.place._replace(t=t), y)
        rates = torch.linalg.eigvals(jacobians(sde, t, y, rows))
    except Exception:  # A look at the result must not make the solve fail.
        return False
    z = h * rates
    bounces = z.imag.abs() > z.real.abs().clamp(min=2 * STIFF)  # A slower mode is no wall.
    # What an implicit step takes beyond the true damping, which also makes the path forget it.
    taken = (2 * z.real.clamp(max=0)).exp() - (1 - z).abs() ** -2
    lost = taken * (2 * rates.real.clamp(max=0) * since).exp() * bounces
    if share * float(lost.amax(1).mean()) <= _TOLERATED_LOSS:
        return False
    frequency = float(rates.imag.abs().amax(1).quantile(0.9))
    warn(
        "Paths ran into a much steeper region within one step, and lost energy where they should "
        f"have bounced, so the result may be far off. The drift oscillates there at a rate of "
        f"about {frequency:.3g}. Use dt (h_max) <= {STIFF / frequency:.1g}."
    )
    return True
