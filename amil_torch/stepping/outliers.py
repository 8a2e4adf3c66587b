"""Warns in the backward pass if a few paths make up much of the gradient.

The slope of a square root has no bound, so a path that passes close to zero can outweigh all the
others, and the gradient is then noise however many paths there are.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .. import internals
from ..errors import warn
from ..schedule import MeshPlace
from ..transforms import graph_break
from .rule import Carried, End, Rule, Step

FEWEST_PATHS = 200
_FEW = 5


class Outliers(Rule):
    """Its column is a push of size zero on every coordinate, all along the path. So the column's
    gradient measures how sensitive the path is, in whichever way gradients are computed."""

    columns = 1

    def start(self, place: MeshPlace, y: Tensor) -> Carried:
        return Carried(_Sensor.apply(y, *self.model.inspection.trainable))  # type: ignore[no-untyped-call]

    def finish(self, step: Step, end: End, own: Carried) -> tuple[End, Carried]:
        return end._replace(y=end.y + step.inc.h * own.columns), own


class _Sensor(torch.autograd.Function):
    """It takes all that needs a gradient as inputs, so that every backward pass comes by."""

    @staticmethod
    def forward(ctx: Any, y: Tensor, *trainable: Tensor) -> Tensor:
        return torch.zeros_like(y[:, :1])

    @staticmethod
    @graph_break
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, ...]:
        if internals.has_storage(gradient):  # It has none in a vectorised Jacobian.
            _warn_if_dominated(gradient.detach().abs().flatten())
        return (None,) * len(ctx.needs_input_grad)


def _warn_if_dominated(sizes: Tensor) -> None:
    paths = int(sizes.count_nonzero())
    if paths < FEWEST_PATHS:
        return
    share = float(sizes.topk(_FEW).values.sum() / sizes.sum())
    # Heston's model with Bounds stays below a quarter of this, and with a clamp it is above.
    if share > max(0.04, 3 / paths**0.5):
        warn(
            f"The gradient is dominated by a few paths: {_FEW} of {paths} make up {share:.0%} of "
            "the sensitivity, so it may be far off. That happens where a square root's argument "
            "comes close to zero. Declare Bounds in place of a clamp, and compare several seeds."
        )
