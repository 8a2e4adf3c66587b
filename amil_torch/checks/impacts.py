"""Whether the guard has taken energy from paths that should have bounced.

A path that runs into a steep wall within a step gets the backstop. That is right if the wall
absorbs it, and wrong if the wall is a spring. The eigenvalues there tell the two apart.

The measured error shows this too. So this speaks only where that did not cover the span: in most
solves of a loop, and for a model in the eager engine, whose budget may end before the first bounce.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..rows import where_rows
from ..stepping.dynamics import Dynamics
from ..stepping.observer import Observer
from ..stepping.state import Move, StepInput
from .finished import Finished
from .sampled_states import STIFF
from .stiffness import affords_jacobians, jacobians

_TOLERATED_LOSS = 0.03  # Of the energy, on average over the paths, at their ends.
_SAMPLES = 16


class _Impact(NamedTuple):
    h: Tensor  # 0 if there was none.
    t: Tensor
    y: Tensor


class LastBackstop(Observer):
    """Keeps the backstop's last step, where it is a guard and the model can oscillate."""

    def start(self, dynamics: Dynamics, first: StepInput) -> _Impact | None:
        if not dynamics.method.backstop_is_a_guard or dynamics.model.d == 1:
            return None
        t = first.place.t
        return _Impact(torch.zeros_like(t), t, dynamics.coordinates(first.y).detach())

    def settled(self, dynamics: Dynamics, last: _Impact, before: StepInput, move: Move) -> _Impact:
        impact = _Impact(move.t - before.place.t, move.t, dynamics.coordinates(move.y).detach())
        return where_rows(move.backstop, impact, last)


@torch.no_grad()
def doubts(solve: Finished) -> Iterator[str]:
    dynamics, start, state = solve.dynamics, solve.start, solve.state
    impact = solve.observed(LastBackstop)
    if solve.distorted or impact is None or solve.verdict.is_conclusive:
        return
    h, t, y = impact
    # Steps at the floor are planned, and the check for stiffness judges them.
    hit = (h[:, 0] > 2 * dynamics.solver.h_min).nonzero()[:, 0]
    share = len(hit) / len(h)
    if share <= _TOLERATED_LOSS or not affords_jacobians(dynamics, int(state.place.step.max())):
        return
    rows = hit[:: -(-len(hit) // _SAMPLES)].tolist()
    h, since = h[rows].cpu(), (state.place.t - t)[rows].cpu()
    t = t - 0.5 * impact.h  # The model is never evaluated at the last time.
    t = t[rows[0]].expand_as(t) if dynamics.model.in_lockstep else t
    try:
        sde = dynamics.sde(start.place._replace(t=t), y)
        rates = torch.linalg.eigvals(jacobians(sde, t, y, rows))
    except Exception:  # A look at the result must not make the solve fail.
        return
    z = h * rates
    bounces = z.imag.abs() > z.real.abs().clamp(min=2 * STIFF)  # A slower mode is no wall.
    # What an implicit step takes beyond the true damping, which also makes the path forget it.
    taken = (2 * z.real.clamp(max=0)).exp() - (1 - z).abs() ** -2
    lost = taken * (2 * rates.real.clamp(max=0) * since).exp() * bounces
    if share * float(lost.amax(1).mean()) <= _TOLERATED_LOSS:
        return
    frequency = float(rates.imag.abs().amax(1).quantile(0.9))
    yield (
        "Paths ran into a much steeper region within one step, and lost energy where they should "
        f"have bounced, so the result may be far off. The drift oscillates there at a rate of "
        f"about {frequency:.3g}. Use dt (h_max) <= {STIFF / frequency:.1g}."
    )
