"""Near a bound that the model respects, takes a step that cannot cross it.

This is Andersen's quadratic-exponential step (2008). Its mean and variance come from f and g at the
step's midpoint, so it needs no knowledge of the model.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.bounds import BoundedCoordinates, on_the_bound
from ..noise.increment import along, variances, without_area
from ..rows import branch, largest
from .rule import Carried, End, Rule, Step

_MOST_FOR_QUADRATIC = 1.5  # Variance over squared mean.
_VANISHING = 1e-9  # An inflow below this share of the distance to the bound counts as none.
_MOST_STEERED = 8  # Coordinates, in one step.
_FURTHEST_STEERED = 10  # Standard deviations of a step.
_INDEPENDENT = 1e-3  # The least share of a coordinate's variance that counts as its own.


class _Midpoint(NamedTuple):
    """The model halfway along a step without noise."""

    t: Tensor
    y: Tensor
    f: Tensor
    g: Tensor
    mean: Tensor  # Of the step's end.
    f_at_mean: Tensor


class NaturalBounds(Rule):
    """`y` is a whole state, and `x` its bounded coordinates."""

    @property
    def bounded(self) -> BoundedCoordinates:
        assert self.model.domain and self.model.domain.natural
        return self.model.domain.natural

    def finish(self, step: Step, end: End, own: Carried) -> tuple[End, Carried]:
        sde, t, y, bounded = step.sde, step.place.t, step.y, self.bounded
        f = sde.drift(t, y)
        # Nearness is judged before the noise is seen, or the choice would bias it.
        near = bounded.near(y, step.inc.h * variances(sde.diffusion(t, y)))
        after = branch(_any(near), self._at_bounds, lambda after, *_: after, end.y, step, f, near)
        x = self._inside(bounded.take(after), f)
        # The drift may be singular on a bound, which the controller could not see coming.
        arrived = ((x == bounded.lower) | (x == bounded.upper)) & (x != bounded.take(y))
        return end._replace(y=bounded.put(after, x)).with_jumps(_any(arrived)), own

    def _inside(self, x: Tensor, f: Tensor) -> Tensor:
        """What still crosses is mirrored if the drift repels, for the bound may be singular."""
        bound, inwards = self.bounded.nearest(x)
        repelled = (inwards * (x - bound) < 0) & (inwards * self.bounded.take(f) > 0)
        inside = self.bounded.clamp(torch.where(repelled, 2 * bound - x, x))
        return torch.where(x.abs() < math.inf, inside, x)

    def _at_bounds(self, after: Tensor, step: Step, f: Tensor, near: Tensor) -> Tensor:
        """The model sees a bound from just inside, but that must not keep a path off it."""
        bounded, h, start = self.bounded, step.inc.h, self.bounded.take(step.y)
        after = self._near_step(after, step, f, near)
        x, (bound, inwards) = bounded.take(after), bounded.nearest(start)
        margin = torch.finfo(x.dtype).eps * bound.abs() + on_the_bound(x.dtype)

        def has_no_inflow(f: Tensor) -> Tensor:
            return inwards * bounded.take(h * f) <= margin

        resting = (start == bound) & has_no_inflow(f)
        if (g := step.sde.diffusion(step.place.t, step.y)).dim() == 3:
            # What is more than its own noise came from another coordinate, and must be conserved.
            own_noise = _FURTHEST_STEERED**2 * h * bounded.take(variances(g))
            resting = resting & ((x - bound) ** 2 <= own_noise)

        def at_rest(after: Tensor, step: Step, resting: Tensor, bound: Tensor) -> Tensor:
            held = bounded.put(after, torch.where(resting, bound, bounded.take(after)))
            return step.sde.drift(step.sde.end_of_step(step.place.t, step.inc.h), held)

        operands = after.detach(), step, resting, bound
        f_end = branch(_any(resting & (x != bound)), at_rest, lambda y, *_: 0 * y, *operands)
        stays = resting & has_no_inflow(f_end)
        absorbed = stays | (near & ((x - bound).abs() < on_the_bound(x.dtype)))
        return bounded.put(after, torch.where(absorbed & (x != bound), bound, x))

    def _near_step(self, after: Tensor, step: Step, f: Tensor, near: Tensor) -> Tensor:
        """In place of `after`, the solver's own result."""
        bounded, h, middle = self.bounded, step.inc.h, _midpoint(step, f)
        chosen = near & self._is_smooth(step, f, middle)

        mean, noise = bounded.take(middle.mean), bounded.take(along(middle.g, step.inc.dW))
        bound, inwards = bounded.nearest(mean)
        room, variance = inwards * (mean - bound), h * bounded.take(variances(middle.g))
        x = bound + inwards * _never_negative(room, variance, inwards * noise)
        y = self._following(step, middle, torch.where(chosen, x - mean - noise, 0))

        # The drift acts on the noise too, for half of the step. An absorbing bound keeps its hold.
        reached = bounded.put(y, torch.where(chosen, x, bounded.take(y)))
        f_reached = step.sde.drift(step.sde.end_of_step(step.place.t, h), reached)
        correction = 0.5 * h * (f_reached - middle.f_at_mean)
        absorbed = (x == bound) & (inwards * bounded.take(h * f_reached) <= _VANISHING * room)
        tame = bounded.take(correction).abs() <= (x - mean).abs() + room.abs()
        if middle.g.dim() == 2:  # The others have their own noise, so they keep the solver's step.
            x = x + torch.where(tame & ~absorbed, bounded.take(correction), 0)
            return bounded.put(after, torch.where(chosen, x, bounded.take(after)))

        correction = torch.where(_any(chosen & ~tame), 0, correction)
        x = x + torch.where(absorbed, 0, bounded.take(correction))
        y = torch.where(_any(chosen), y + correction, after)
        x = self._inside(torch.where(chosen, x, bounded.take(y)), f)
        rounding = 8 * torch.finfo(y.dtype).eps * (x.abs() + mean.abs() + noise.abs())
        conflict = _any((x - bounded.take(y)) ** 2 > rounding**2 + _negligible(y))
        operands = y, x, chosen, h.sqrt()[:, :, None] * middle.g, step.y
        return branch(conflict, self._steered, lambda y, x, *_: bounded.put(y, x), *operands)

    def _is_smooth(self, step: Step, f: Tensor, middle: _Midpoint) -> Tensor:
        """At a singularity or in a stiff mode the midpoint means nothing."""
        bounded, h, change = self.bounded, step.inc.h, middle.f - f
        bound, inwards = bounded.nearest(bounded.take(step.y))
        reach = torch.maximum((bounded.take(step.y) - bound).abs(), bounded.take(h * f.abs()))
        singular = -inwards * bounded.take(h * change) > 0.5 * reach
        curvature, size = (middle.f_at_mean - middle.f - change).abs(), change.abs() + f.abs()
        # A coordinate that starts from rest bends sharply too, but its drift does not turn round.
        turns = ~(torch.minimum(f * middle.f, f * middle.f_at_mean) >= -_negligible(f))
        return ~singular & ~_any(turns & ~(curvature <= size))

    def _following(self, step: Step, middle: _Midpoint, excess: Tensor) -> Tensor:
        """The step by the increment that would add `excess` to x, so that correlations survive."""
        bounded, g, (h, dW) = self.bounded, middle.g, (step.inc.h, step.inc.dW)
        if g.dim() == 2:
            return middle.mean + along(g, dW)
        rates = bounded.take(variances(g))
        usable = rates > _negligible(g)
        pull = torch.where(usable, excess, 0) / torch.where(usable, rates, 1)
        dW = dW + (bounded.take(g) * pull[:, :, None]).sum(1)
        return middle.mean + step.sde.noise_term(middle.t, middle.y, without_area(h, dW))

    def _steered(
        self, y: Tensor, x: Tensor, chosen: Tensor, spread: Tensor, start: Tensor
    ) -> Tensor:
        """Brings y to x, but only along the columns of g, which keeps every conservation law.

        The coordinate that is nearest to its bound goes first, and uses up its direction of the
        noise (Gram-Schmidt). One that has no direction left follows the others.
        """
        bounded, tiny = self.bounded, _negligible(y)
        whole = bounded.take(variances(spread))
        urgency = ((whole + tiny) / (whole + tiny + bounded.distance(x) ** 2)).detach()
        waiting, done = chosen | (x != bounded.take(y)), whole <= tiny

        def can_move(left: Tensor, miss: Tensor) -> Tensor:
            within_reach = miss * miss <= _FURTHEST_STEERED**2 * whole
            return waiting & within_reach & (left > _INDEPENDENT * whole + tiny)

        for _ in range(min(x.shape[1], spread.shape[2], _MOST_STEERED)):
            left, miss = bounded.take(variances(spread)), x - bounded.take(y)
            able = can_move(left, miss)
            first = able & (urgency == largest(torch.where(able, urgency, 0)))
            first = first & (first.long().cumsum(1) == 1)
            weight = first * torch.where(first, left, 1).rsqrt()
            direction = (weight[:, :, None] * bounded.take(spread)).sum(1)
            move = along(spread, direction)
            y = y + move * (weight * miss).sum(1, keepdim=True)
            spread, done = spread - move[:, :, None] * direction[:, None], done | first
        done = done | can_move(bounded.take(variances(spread)), x - bounded.take(y))
        return self._cut_short(start, bounded.put(y, torch.where(done, x, bounded.take(y))), whole)

    def _cut_short(self, start: Tensor, y: Tensor, variance: Tensor) -> Tensor:
        """Ends the way to y where the noise takes a coordinate across, by more than rounding."""
        x = self.bounded.take(y)
        beyond = x - self.bounded.clamp(x)
        crosses = beyond * beyond > torch.finfo(y.dtype).eps * variance
        crosses = crosses & (beyond * beyond <= _FURTHEST_STEERED**2 * variance)
        moves = torch.where(crosses, x - self.bounded.take(start), 1)
        shares = torch.where(crosses, beyond, 0) / moves
        return y - shares.amax(1, keepdim=True) * (y - start)


def _negligible(like: Tensor) -> float:
    """More than what is left of a variance on a bound, which the model sees just inside.

    Float64 has the range to keep it far from both that and a true variance, in any units.
    """
    return float(torch.finfo(like.dtype).tiny ** (0.3 if like.dtype == torch.float64 else 0.4))


def _any(mask: Tensor) -> Tensor:
    return mask.any(1, keepdim=True)


def _midpoint(step: Step, f: Tensor) -> _Midpoint:
    sde, h = step.sde, step.inc.h
    t, y = step.place.t + 0.5 * h, step.y + 0.5 * h * f
    f_middle = sde.drift(t, y)
    mean = step.y + h * f_middle
    f_at_mean = sde.drift(sde.end_of_step(step.place.t, h), mean)
    return _Midpoint(t, y, f_middle, sde.diffusion(t, y), mean, f_at_mean)


def _never_negative(mean: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
    """A number of this mean and variance, which grows with `noise`, a normal of that variance."""
    positive = mean > on_the_bound(mean.dtype)
    m = torch.where(positive, mean, 1)
    ratio = variance / (m * m)
    narrow = ratio <= _MOST_FOR_QUADRATIC

    # Andersen's m (b + Z)² / (1 + b²), multiplied out so that it holds without noise too.
    root = (1 - 0.5 * torch.where(narrow, ratio, 0)).sqrt()
    square = (noise * noise - variance) / (2 * m * (1 + root))
    quadratic = m + noise * (2 * root / (1 + root)).sqrt() + square

    # With probability q it is exponential, and otherwise zero.
    wide = torch.where(narrow, 1, variance)
    q = 2 * m * m / (wide + m * m)
    tail = 0.5 * torch.erfc(torch.where(narrow, 0, noise) * (2 * wide).rsqrt())
    exponential = (wide + m * m) / (2 * m) * (torch.maximum(q, tail) / tail).log()
    return torch.where(positive, torch.where(narrow, quadratic, exponential).clamp(min=0), 0)
