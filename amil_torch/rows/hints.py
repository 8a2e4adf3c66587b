"""Operations that return their argument, and tell the compiler something about it."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from ..compiler.frontend.arrays import each_at_once
from ..compiler.frontend.recorder import tracing
from ..compiler.ir.graph import Node, apply, make
from ..compiler.ir.opcodes import Opcode
from .trees import lowered_by


def within(x: Tensor, low: float, high: float) -> Tensor:
    """Promises bounds on `x`, which spares the vector maths its special cases."""
    if not tracing():
        return x
    return _entrywise(lambda node: make(Opcode.WITHIN, [node], node.dtype, (low, high)), x)


def with_gradient_of(value: Tensor, surrogate: Tensor) -> Tensor:
    """In a trace: `value`, with the derivatives of `surrogate`, which is itself never computed."""
    return _entrywise(lambda a, b: apply(Opcode.WITH_GRADIENT_OF, a, b), value, surrogate)


def _entrywise(function: Callable[..., Node], *args: Tensor) -> Tensor:
    return lowered_by(lambda *x: [each_at_once(function, *x)], "hint", args, like=args[0])
