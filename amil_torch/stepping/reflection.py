"""Walls: a path is pushed back by as much as its Brownian bridge went beyond (Lépingle, 1995)."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..noise.increment import variances
from ..noise.philox import Draw
from ..rows import branch
from .rule import NEGLIGIBLE, Carried, End, Rule, Step


class Reflection(Rule):
    def finish(self, step: Step, end: End, own: Carried) -> tuple[End, Carried]:
        assert self.model.domain and self.model.domain.reflecting
        walls = self.model.domain.reflecting
        before, after = walls.take(step.y), walls.take(end.y)
        wall, inwards = walls.nearest(0.5 * (before + after))
        a, b = inwards * (before - wall), inwards * (after - wall)
        variance = step.inc.h * walls.take(variances(step.sde.diffusion(step.place.t, step.y)))

        def overshoot(a: Tensor, b: Tensor, variance: Tensor) -> Tensor:
            normals = self.normals(step.place.path, step.place.step)
            spread = (b - a) ** 2 + 2 * variance * normals.exponentials(Draw.WALL, a.shape[1])
            lowest = 0.5 * (a + b - spread.clamp(min=torch.finfo(a.dtype).tiny).sqrt())
            return (-lowest).clamp(min=0)

        may_touch = (2 * a * b <= NEGLIGIBLE * variance).any(1, keepdim=True)
        push = branch(may_touch, overshoot, lambda a, *_: torch.zeros_like(a), a, b, variance)
        pushed = (after + inwards * push).clamp(walls.lower, walls.upper)
        going = (end.verdict == 0) & (after.abs() < math.inf)
        end = end._replace(y=walls.put(end.y, torch.where(going, pushed, after)))
        # The push may take it beyond an event, which has had its turn.
        return end.with_jumps((push > 0).any(1, keepdim=True)) if self.model.has(
            "event"
        ) else end, own
