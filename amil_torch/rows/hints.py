"""Operations that return their argument, and tell the compiler something about it."""

from __future__ import annotations

from torch import Tensor

from ..compiler.frontend.arrays import Nodes, each_at_once
from ..compiler.frontend.primitives import primitive
from ..compiler.frontend.tracing import tracing
from ..compiler.ir import graph
from ..compiler.ir.opcodes import Opcode
from .trees import specs


def within(x: Tensor, low: float, high: float) -> Tensor:
    """Promises bounds on `x`, which spares the vector maths its special cases."""
    if not tracing():
        return x

    def lowering(nodes: Nodes) -> list[Nodes]:
        return [
            each_at_once(
                lambda node: graph.make(Opcode.WITHIN, [node], node.dtype, (low, high)), nodes
            )
        ]

    return primitive(("within", low, high), lowering, [x], specs(x))[0]


def with_gradient_of(value: Tensor, surrogate: Tensor) -> Tensor:
    """In a trace: `value`, with the derivatives of `surrogate`, which is itself never computed."""

    def lowering(value: Nodes, surrogate: Nodes) -> list[Nodes]:
        return [
            each_at_once(lambda a, b: graph.apply(Opcode.WITH_GRADIENT_OF, a, b), value, surrogate)
        ]

    return primitive("with_gradient_of", lowering, [value, surrogate], specs(value))[0]
