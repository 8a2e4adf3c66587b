"""Decides whether expressions are zero for all inputs.

The expressions are evaluated at a random point of a large prime field, where arithmetic is exact
(the Schwartz-Zippel test). Any other function becomes a random function of its operands. So "zero"
is wrong with a probability near 2^-100, and an identity such as sin² + cos² = 1 goes unnoticed.
"""

from __future__ import annotations

import math
import random
from collections.abc import Hashable, Sequence

from .graph import Node, walk
from .opcodes import Opcode

_PRIME = 2**127 - 1


def all_vanish(expressions: Sequence[Node]) -> bool:
    generator = random.Random(0)
    oracle: dict[Hashable, int] = {}
    values: dict[Node, int] = {}
    for node in walk(expressions):
        operands = tuple(values[arg] for arg in node.args)
        value = _arithmetic(node, operands)
        if value is None:
            key = (node.op, node.attr, operands) if operands else node
            value = oracle.setdefault(key, generator.randrange(_PRIME))
        values[node] = value % _PRIME
    return not any(values[expression] for expression in expressions)


def _arithmetic(node: Node, operands: tuple[int, ...]) -> int | None:
    match node.op, operands:
        case Opcode.CONST, _ if math.isfinite(node.attr):
            numerator, denominator = node.attr.as_integer_ratio()
            return int(numerator * pow(denominator, -1, _PRIME))
        case Opcode.ADD, (a, b):
            return a + b
        case Opcode.SUB, (a, b):
            return a - b
        case Opcode.MUL, (a, b):
            return a * b
        case Opcode.DIV, (a, b) if b:
            return a * pow(b, -1, _PRIME)
        case Opcode.NEG, (a,):
            return -a
        case Opcode.SELECT, (condition, a, b):
            return condition * a + (1 - condition) * b
    return None
