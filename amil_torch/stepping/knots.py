"""Leads each path's noise through its knots, in steps of any length."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..noise.sobol import KnottedSource
from ..rows import branch
from ..schedule import MeshPlace
from .rule import Carried, End, Rule, Step

_REACHED = 1e-6  # Of h_max. What is left to a knot by rounding.


class _NextKnot(NamedTuple):
    number: Tensor
    time: Tensor
    rise: Tensor  # What W has yet to gain until then.


class Knots(Rule):
    """Given its end, a Brownian path is still Markov, so an adaptive step needs no rounding."""

    noise: KnottedSource

    def _rise(self, number: Tensor, row: Tensor) -> Tensor:
        channels = torch.arange(self.noise.width, device=row.device)
        return self.noise.rises[(row * self.noise.count + number) * self.noise.width + channels]

    def start(self, place: MeshPlace, y: Tensor) -> Carried:
        zero = torch.zeros_like(place.row)
        return Carried(memory=_NextKnot(zero, self.noise.knots[zero], self._rise(zero, place.row)))

    def longest_step(self, place: MeshPlace, y: Tensor, own: Carried) -> Tensor:
        left: Tensor = own.memory.time - place.t
        return left.clamp(min=_REACHED * self.h_max)

    def conditioned(self, place: MeshPlace, end: Tensor, normals: Tensor, own: Carried) -> Tensor:
        h = end - place.t
        share = (h / torch.maximum(own.memory.time - place.t, h)).to(normals.dtype)
        drawn: Tensor = own.memory.rise * (share * h.to(normals.dtype).rsqrt())
        return drawn + (1 - share).sqrt() * normals[:, : self.noise.width]

    def finish(self, step: Step, end: End, own: Carried) -> tuple[End, Carried]:
        number, time, rise = own.memory
        reached = (end.t >= time - _REACHED * self.h_max) & (number < self.noise.count - 1)
        number, row = number + reached, step.place.row
        time = branch(reached, lambda: self.noise.knots[number], lambda: time)
        gain = branch(reached, lambda: self._rise(number, row), lambda: torch.zeros_like(rise))
        return end, Carried(memory=_NextKnot(number, time, rise - step.inc.dW + gain))
