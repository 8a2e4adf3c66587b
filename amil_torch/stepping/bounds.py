"""Near a bound that the model respects, takes a step that cannot cross it.

This is Andersen's quadratic-exponential step (2008). Its mean and variance come from f and g at the
step's midpoint, so it needs no knowledge of the model.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..model.bounds import Walls
from ..model.ito import ItoSDE
from ..noise.increment import Increment, along, without_area
from ..rows import branch
from .rule import Carried, End, Rule, Step, variances

_NEAR = 5  # Standard deviations of a step.
_MOST_FOR_QUADRATIC = 1.5  # Variance over squared mean.
_VANISHING = 1e-9


class NaturalBounds(Rule):
    @property
    def walls(self) -> Walls:
        assert self.model.domain and self.model.domain.natural
        return self.model.domain.natural

    def finish(self, step: Step, end: End, own: Carried) -> tuple[End, Carried]:
        sde, t, y, inc, walls = step.sde, step.place.t, step.y, step.inc, self.walls
        f, x = sde.drift(t, y), walls.take(y)
        # Nearness is judged before the noise is seen, or the choice would bias it.
        gap = x - walls.nearest(x)[0]
        near = gap * gap <= _NEAR**2 * inc.h * walls.take(variances(sde.diffusion(t, y)))

        def usual(
            sde: ItoSDE, t: Tensor, y: Tensor, f: Tensor, after: Tensor, *_: object
        ) -> Tensor:
            return after

        operands = sde, t, y, f, end.y, inc, near
        after = branch(near.any(1, keepdim=True), self._near_step, usual, *operands)
        x = self._inside(walls.take(after), walls.take(f))
        # The drift may be singular on a bound, which the controller could not see coming.
        arrived = ((x == walls.lower) | (x == walls.upper)) & (gap != 0)
        return end._replace(y=walls.put(after, x), jumped=arrived.any(1, keepdim=True)), own

    def _inside(self, x: Tensor, f: Tensor) -> Tensor:
        """What still crosses is mirrored if the drift repels, for the bound may be singular."""
        bound, inwards = self.walls.nearest(x)
        repelled = (inwards * (x - bound) < 0) & (inwards * f > 0)
        inside = torch.where(repelled, 2 * bound - x, x).clamp(self.walls.lower, self.walls.upper)
        return torch.where(x.abs() < math.inf, inside, x)

    def _near_step(
        self,
        sde: ItoSDE,
        t: Tensor,
        y: Tensor,
        f: Tensor,
        after: Tensor,
        inc: Increment,
        near: Tensor,
    ) -> Tensor:
        walls, h = self.walls, inc.h
        half, last, middle = t + 0.5 * h, sde.end_of_step(t, h), y + 0.5 * h * f
        f_middle, g = sde.drift(half, middle), sde.diffusion(half, middle)
        mean, noise, rates = y + h * f_middle, along(g, inc.dW), walls.take(variances(g))
        f_mean = sde.drift(last, mean)
        bound, inwards = walls.nearest(walls.take(mean))

        # At a singularity or in a stiff mode the midpoint means nothing, and the solver knows best.
        change, gap = (f_middle - f).abs(), (walls.take(y) - bound).abs()
        singular = walls.take(h * change) > 0.5 * torch.maximum(gap, walls.take(h * f.abs()))
        stiff = ~((f_mean - 2 * f_middle + f).abs() <= change + f.abs())
        near = near & ~singular & ~stiff.any(1, keepdim=True)

        room, own_noise = inwards * (walls.take(mean) - bound), walls.take(noise)
        moved = bound + inwards * _never_negative(room, h * rates, inwards * own_noise)
        result = mean + noise
        if g.dim() == 3:
            # The others get the increment that would have made this move, so correlations survive.
            usable = near & (rates > torch.finfo(y.dtype).tiny ** 0.4)
            excess = torch.where(usable, moved - walls.take(result), 0)
            pull = excess / torch.where(usable, rates, 1)
            dW = inc.dW + (walls.take(g) * pull[:, :, None]).sum(1)
            # Milstein's term, but for the slopes in the near coordinates, which have no bound.
            far = walls.put(torch.ones_like(y), (~near).to(y.dtype))
            result = (
                mean + along(g, dW) + sde._milstein_term(half, middle, without_area(h, dW), far)
            )
        result = walls.put(result, torch.where(near, moved, walls.take(result)))

        # The drift acts on the noise too, for half of the step. An absorbing bound keeps its hold.
        f_result = sde.drift(last, result)
        correction = 0.5 * h * (f_result - f_mean)
        absorbed = (moved == bound) & (inwards * walls.take(h * f_result) <= _VANISHING * room)
        tame = walls.take(correction).abs() <= walls.take(result - mean).abs() + room.abs()
        own_correction = torch.where(near & (absorbed | ~tame), 0, walls.take(correction))
        result = result + walls.put(correction, own_correction)

        if g.dim() == 2:  # The others have their own noise, so they keep the solver's step.
            return walls.put(after, torch.where(near, walls.take(result), walls.take(after)))
        return torch.where(near.any(1, keepdim=True), result, after)


def _never_negative(mean: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
    """A number of this mean and variance, which grows with `noise`, a normal of that variance."""
    positive = mean > torch.finfo(mean.dtype).tiny ** 0.25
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
