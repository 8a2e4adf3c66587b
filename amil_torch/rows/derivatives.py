"""Products with a Jacobian inside a trace, by differentiating the scalar graph."""

from __future__ import annotations

from torch import Tensor

from ..compiler.frontend.primitives import mark, pull_back, push_forward
from .trees import lowered_by


def independent(x: Tensor) -> Tensor:
    """`x`, as a variable that `jvp` and `vjp` can differentiate by."""
    return lowered_by(lambda x: [mark(x)], "mark", x, like=x)


def jvp(value: Tensor, x: Tensor, v: Tensor) -> Tensor:
    """(∂value/∂x) v, for a `value` that was computed from an `independent` x."""
    return lowered_by(lambda y, x, v: push_forward([y], [x], [v]), "jvp", value, x, v, like=value)


def vjp(value: Tensor, x: Tensor, u: Tensor) -> Tensor:
    """(∂value/∂x)ᵀ u, for a `value` that was computed from an `independent` x."""
    return lowered_by(lambda y, x, u: pull_back([y], [x], [u]), "vjp", value, x, u, like=x)
