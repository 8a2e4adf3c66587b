"""Products with a Jacobian inside a trace, by differentiating the scalar graph."""

from __future__ import annotations

from torch import Tensor

from ..compiler.frontend.arrays import Nodes
from ..compiler.frontend.primitives import mark, primitive, pull_back, push_forward
from .trees import specs


def independent(x: Tensor) -> Tensor:
    """`x`, as a variable that `jvp` and `vjp` can differentiate by."""
    return primitive("mark", lambda nodes: [mark(nodes)], [x], specs(x))[0]


def jvp(value: Tensor, x: Tensor, v: Tensor) -> Tensor:
    """(∂value/∂x) v, for a `value` that was computed from an `independent` x."""

    def lowering(value: Nodes, x: Nodes, v: Nodes) -> list[Nodes]:
        return push_forward([value], [x], [v])

    return primitive("jvp", lowering, [value, x, v], specs(value))[0]


def vjp(value: Tensor, x: Tensor, u: Tensor) -> Tensor:
    """(∂value/∂x)ᵀ u, for a `value` that was computed from an `independent` x."""

    def lowering(value: Nodes, x: Nodes, u: Nodes) -> list[Nodes]:
        return pull_back([value], [x], [u])

    return primitive("vjp", lowering, [value, x, u], specs(x))[0]
