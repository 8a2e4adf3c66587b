"""Whether a coordinate's steps were too small to be added to it.

The measured error cannot show this: shorter steps lose the same moves, and so agree.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from ..noise.increment import variances
from ..stepping.dynamics import Dynamics
from ..stepping.state import State
from .finished import Finished

# In spacings of the numbers around the state.
_COARSE = 4  # A move this small is changed by a tenth or so when it is rounded.
_NOTABLE = 64  # Less than this over the whole span matters only if all of it is lost.

_EXACT = 0.01  # A steady move that came out within this share was not distorted.
_SHARES = 0.0, 0.31, 0.68, 0.97  # Of the span. They are uneven, so that no period hides a drift.
_MOST_SUSPECTS = 4  # Each costs a call of the model.


@torch.no_grad()
def doubts(solve: Finished) -> Iterator[str]:
    """A coordinate that hardly moved may be at rest. The model tells if it was not."""
    dynamics, start, state = solve.dynamics, solve.start, solve.state
    t, y, steps = start.place.t, dynamics.coordinates(start.y).detach(), state.place.step
    last = solve.last_states
    spacing, moved = torch.finfo(y.dtype).eps * y.abs(), last - y
    still = (moved.abs() < _COARSE * spacing * steps) & (steps > _COARSE) & (state.status == 0)
    if not still.any():
        return
    span = state.place.t - t

    def reach(time: Tensor, f: Tensor, g: Tensor) -> Tensor:
        return time * f.abs() + time.sqrt() * g

    samples = []
    for share in _SHARES:
        time = t + share * (span.max() if dynamics.model.in_lockstep else span) if share else t
        at = last if share > 0.5 else y
        sde = dynamics.sde(start.place, at)
        try:
            f, g = sde.drift(time, at).double(), variances(sde.diffusion(time, at).double()).sqrt()
        except Exception:  # No path need have been in this state at this time.
            continue
        still = still & (reach(span / steps, f, g) < _COARSE * spacing)
        if not still.any():
            return
        samples.append((f, g))
    if not samples:
        return
    drifts, noises = map(torch.stack, zip(*samples, strict=True))
    f, g = drifts.abs().mean(0), noises.mean(0)
    expected = reach(span, f, g)
    notable = torch.where(moved == 0, _COARSE, _NOTABLE) * spacing
    error = (moved - span * drifts).abs().amax(0) + span.sqrt() * g
    # Among many paths, one may be slow by chance, near a point of rest.
    typical = expected >= expected.nanmedian(0).values / 2
    lost = still & typical & (expected > notable) & (error > _EXACT * expected)

    for column in lost.any(0).nonzero()[:_MOST_SUSPECTS, 0].tolist():
        # A coordinate that is pulled back to rest gets only as far as it does in that time.
        rate = _own_rate(dynamics, start, y, column)
        pulled = (span * rate > 1) & (reach(1 / rate, f, g) <= _NOTABLE * spacing)
        if (rows := (lost & ~pulled)[:, column]).any():
            remedy = "Use float64" if y.dtype == torch.float32 else "Use a longer dt"
            yield (
                f"Coordinate {column} is about {float(y[rows, column][0]):.3g}, and moves so "
                f"little in a step that rounding distorts it. {remedy}, or measure it from a "
                "nearer origin."
            )
            return


def _own_rate(dynamics: Dynamics, start: State, y: Tensor, column: int) -> Tensor:
    """|∂f_i/∂y_i| (batch, 1). The rates of other coordinates, however fast, do not hold it back."""
    t, nearby = start.place.t, y.clone()
    nearby[:, column] *= 1 - _NOTABLE * torch.finfo(y.dtype).eps
    with contextlib.suppress(Exception):  # The model may refuse that state.
        before, after = (dynamics.sde(start.place, x).drift(t, x).double() for x in (y, nearby))
        return ((after - before) / (nearby - y))[:, column, None].abs()
    return torch.zeros_like(t)
