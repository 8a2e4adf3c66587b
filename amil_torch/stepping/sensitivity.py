"""Lets the backward pass show how sensitive each path is, which their summed gradient hides."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..model.coefficients import Coefficients
from ..schedule import MeshPlace
from .rule import Carried, End, Rule, Step

FEWEST_PATHS = 200  # Fewer say nothing of a tail.
_MOST_PARAMETERS = 64  # More make a network, whose training must not pay for the column.


class Sensitivity(Rule):
    """Its column stretches each of the path's moves by a share of zero. So the column's gradient
    is the path's own, in no coordinate's unit, and in whichever way gradients are computed."""

    columns = 1

    @staticmethod
    def is_needed(model: Coefficients, batch: int) -> bool:
        parameters = sum(x.numel() for x in model.inspection.trainable if x.shape[:1] != (batch,))
        at_risk = has_roots(model) or parameters <= _MOST_PARAMETERS
        return model.differentiable and at_risk and batch >= FEWEST_PATHS

    def start(self, place: MeshPlace, y: Tensor) -> Carried:
        return Carried(_Zero.apply(y, *self.model.inspection.trainable))  # type: ignore[no-untyped-call]

    def finish(self, step: Step, end: End, own: Carried) -> tuple[End, Carried]:
        move = (end.y - step.y).detach()
        return end._replace(y=torch.addcmul(end.y, move, own.columns)), own


def has_roots(model: Coefficients) -> bool:
    """The slope of a square root in g has no bound."""
    return model.inspection.g_is_singular and model.structure.varies


class _Zero(torch.autograd.Function):
    """It takes all that needs a gradient as inputs, so that every backward pass comes by."""

    @staticmethod
    def forward(ctx: Any, y: Tensor, *trainable: Tensor) -> Tensor:
        return torch.zeros_like(y[:, :1])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, ...]:
        return (None,) * len(ctx.needs_input_grad)
