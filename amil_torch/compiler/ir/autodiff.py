"""Forward and reverse differentiation of scalar graphs, with torch's conventions at kinks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from . import graph, vectors
from .graph import Node, Unsupported, apply, select, sqrt
from .opcodes import ANNOTATIONS, REGIONS, Opcode

_SLOPES: dict[Opcode, Callable[[Node, Node], Node]] = {
    Opcode.ABS: lambda x, r: sign(x),
    # An infinite slope at zero would turn a zero tangent into NaN.
    Opcode.SQRT: lambda x, r: 0.5 / select(r.eq(0), math.inf, r),
    Opcode.EXP: lambda x, r: r,
    Opcode.EXPM1: lambda x, r: r + 1,
    Opcode.LOG: lambda x, r: 1 / x,
    Opcode.LOG1P: lambda x, r: 1 / (1 + x),
    Opcode.LOG2: lambda x, r: 1 / math.log(2) / x,
    Opcode.LOG10: lambda x, r: 1 / math.log(10) / x,
    Opcode.SIN: lambda x, r: apply(Opcode.COS, x),
    Opcode.COS: lambda x, r: -apply(Opcode.SIN, x),
    Opcode.TAN: lambda x, r: 1 + r * r,
    Opcode.SINH: lambda x, r: apply(Opcode.COSH, x),
    Opcode.COSH: lambda x, r: apply(Opcode.SINH, x),
    Opcode.TANH: lambda x, r: 1 - r * r,
    Opcode.SIGMOID: lambda x, r: r * (1 - r),
    Opcode.ASIN: lambda x, r: 1 / sqrt(1 - x * x),
    Opcode.ACOS: lambda x, r: -1 / sqrt(1 - x * x),
    Opcode.ATAN: lambda x, r: 1 / (1 + x * x),
    Opcode.ASINH: lambda x, r: 1 / sqrt(x * x + 1),
    Opcode.ACOSH: lambda x, r: 1 / sqrt(x * x - 1),
    Opcode.ATANH: lambda x, r: 1 / (1 - x * x),
    Opcode.ERF: lambda x, r: 2 / math.sqrt(math.pi) * apply(Opcode.EXP, -(x * x)),
    Opcode.ERFC: lambda x, r: -2 / math.sqrt(math.pi) * apply(Opcode.EXP, -(x * x)),
}
_FLAT = {Opcode.STOP, Opcode.FLOOR, Opcode.CEIL, Opcode.TRUNC, Opcode.RINT, Opcode.LOAD}
_MOVING = {Opcode.ENTRY, Opcode.TAKE, Opcode.SCATTER, Opcode.REDUCE, Opcode.JOIN, Opcode.PRODUCT}
_MOVING |= {Opcode.PICK, Opcode.PUT}


def sign(x: Node) -> Node:
    return select(x > 0, x.like(1), select(x < 0, x.like(-1), 0))


def _rule(node: Node, position: int, v: Node) -> Node:
    """How the change `v` of one operand changes `node`. It is its own transpose."""
    first, a, b = position == 0, node.args[0], node.args[-1]
    match node.op:
        case op if op in _SLOPES:
            return v * _SLOPES[op](a, node)
        case op if op in (Opcode.ADD, Opcode.CAST, Opcode.SPREAD, *ANNOTATIONS):
            return v
        case Opcode.SUB:
            return v if first else -v
        case Opcode.NEG:
            return -v
        case Opcode.MUL:
            return v * (b if first else a)
        case Opcode.DIV:
            return v / b if first else -(v * (node / b))
        case Opcode.SELECT:
            return select(a, v, 0) if position == 1 else select(a, 0, v)
        case Opcode.MAX | Opcode.MIN:
            wins = a > b if first == (node.op == Opcode.MAX) else a < b
            return select(a.eq(b), 0.5 * v, select(wins, v, 0))
        case Opcode.POW if first:
            return v * _power_slope(a, b)
        case Opcode.POW:
            return v * (node * apply(Opcode.LOG, _nonzero(a)))
        case Opcode.ATAN2:
            return v * ((b if first else -a) / _nonzero(a * a + b * b))
        case Opcode.HYPOT:
            return v * (node.args[position] / _nonzero(node))
        case Opcode.FMOD:
            return v if first else -(v * apply(Opcode.TRUNC, a / b))
    raise Unsupported(f"the compiler cannot differentiate {node.op}")


def _nonzero(x: Node) -> Node:
    return select(x.eq(0), 1, x)


def _power_slope(base: Node, exponent: Node) -> Node:
    lowered = exponent.like(exponent.attr - 1) if exponent.op == Opcode.CONST else exponent - 1
    singular = base.eq(0) & (lowered < 0)
    return select(singular, 0, exponent * apply(Opcode.POW, select(singular, 1, base), lowered))


def differentiable_operands(node: Node) -> Sequence[Node]:
    if node.op == Opcode.SOLVE:  # The operator counts as a constant.
        return node.args[: node.attr[0]]
    if node.op == Opcode.WITH_GRADIENT_OF:  # Its first operand gives only the value.
        return node.args[1:]
    if node.op in _FLAT or not (node.dtype.is_floating_point or node.op in REGIONS):
        return ()
    return () if node.op == Opcode.REDUCE and node.attr != Opcode.ADD else node.args


def _active(outputs: Iterable[Node], inputs: Iterable[Node]) -> dict[Node, None]:
    """The nodes on differentiable routes from `inputs` to `outputs`, in order."""
    active = dict.fromkeys(inputs)
    for node in graph.walk(outputs, active, differentiable_operands):
        if any(arg in active for arg in differentiable_operands(node)):
            active[node] = None
    return active


def _active_operands(node: Node, active: Mapping[Node, object]) -> list[tuple[int, Node]]:
    skip = node.op == Opcode.WITH_GRADIENT_OF
    return [(i, arg) for i, arg in enumerate(node.args) if i >= skip and arg in active]


def jvp(outputs: Sequence[Node], tangents: Mapping[Node, Node]) -> list[Node]:
    """The change of `outputs` when each key of `tangents` changes by its value."""
    change = {node: tangent for node, tangent in tangents.items() if not tangent.is_const(0)}
    for node in _active(outputs, change):
        if node not in change and node.op in _MOVING:
            change[node] = _moved_forward(node, change)
        elif node not in change:
            operands = _active_operands(node, change)
            parts = (_rule(node, i, change[arg]).to(node.dtype) for i, arg in operands)
            change[node] = sum(parts, node.like(0))
    return [vectors.spread(change.get(x, x.like(0)), x.size) for x in outputs]


def _moved_forward(node: Node, change: Mapping[Node, Node]) -> Node:
    """The change of an operation that is linear in each operand, and not elementwise."""
    changes = [vectors.spread(change.get(x, x.like(0)), x.size) for x in node.args]
    if node.op == Opcode.PRODUCT:
        (a, b), (da, db) = node.args, changes
        terms = [(x, y) for x, y, moved in ((da, b, da), (a, db, db)) if not moved.is_const(0)]
        return sum((vectors.product(x, y, node.attr) for x, y in terms), node.like(0))
    if all(x.is_const(0) for x in changes):
        return node.like(0)
    if node.op in (Opcode.PICK, Opcode.PUT):
        changes[1] = node.args[1]
    return graph.make(node.op, changes, node.dtype, node.attr, node.size)


def _pulled_back(node: Node, position: int, cotangent: Node) -> Node:
    """The share of one operand in the `cotangent` of `node`."""
    size = node.args[position].size
    match node.op:
        case Opcode.TAKE:
            return vectors.scatter(cotangent, vectors.indices_of(node), size)
        case Opcode.SCATTER:
            return vectors.take(cotangent, vectors.indices_of(node))
        case Opcode.PICK:
            return vectors.put(cotangent, node.args[1], size)
        case Opcode.PUT:
            return vectors.pick(cotangent, node.args[1])
        case Opcode.REDUCE:
            return vectors.take(cotangent, np.arange(size) // (size // node.size))
        case Opcode.JOIN:
            start = sum(part.size for part in node.args[:position])
            return vectors.take(cotangent, start + np.arange(size))
        case Opcode.PRODUCT:
            (a, b), (count, rows, inner, columns) = node.args, node.attr
            if position == 0:
                b = vectors.transposed(b, count, inner, columns)
                return vectors.product(cotangent, b, (count, rows, columns, inner))
            a = vectors.transposed(a, count, rows, inner)
            return vectors.product(a, cotangent, (count, inner, rows, columns))
    share = _rule(node, position, cotangent)
    if size == node.size:
        return share
    return vectors.reduce(Opcode.ADD, vectors.spread(share, node.size))


def vjp(outputs: Sequence[Node], cotangents: Sequence[Node], inputs: Sequence[Node]) -> list[Node]:
    """The gradient of the sum of `outputs` times `cotangents` with respect to `inputs`."""
    active, leaves = _active(outputs, inputs), set(inputs)
    gradient: dict[Node, Node] = {}
    region_cotangents: dict[Node, dict[int, Node]] = {}
    entry_cotangents: dict[Node, list[Node]] = {}

    def add(nodes: Iterable[Node], amounts: Iterable[Node]) -> None:
        for node, amount in zip(nodes, amounts, strict=True):
            if node in active and not amount.is_const(0):
                gradient[node] = gradient.get(node, node.like(0)) + amount.to(node.dtype)

    add(outputs, cotangents)
    for node in reversed(active):
        if node in entry_cotangents:
            add([node], [vectors.pack(entry_cotangents[node])])
        if node in region_cotangents:
            add(*_through_region(node, region_cotangents[node], inputs))
        elif node in leaves or node not in gradient:
            continue
        elif node.op == Opcode.RESULT:
            region_cotangents.setdefault(node.args[0], {})[node.attr] = gradient[node]
        elif node.op == Opcode.ENTRY:
            (vector,) = node.args
            shares = entry_cotangents.setdefault(vector, [node.like(0)] * vector.size)
            shares[node.attr] += gradient[node]
        else:
            for i, arg in _active_operands(node, active):
                add([arg], [_pulled_back(node, i, gradient[node])])
    return [vectors.spread(gradient.get(x, x.like(0)), x.size) for x in inputs]


def _through_region(
    region: Node, cotangents: Mapping[int, Node], inputs: Sequence[Node]
) -> tuple[Sequence[Node], Sequence[Node]]:
    if region.op == Opcode.SOLVE:
        size, transposed = region.attr
        right, unknown, image = graph.groups(region, size)
        full = [vectors.spread(cotangents.get(i, x.like(0)), x.size) for i, x in enumerate(right)]
        return right, graph.linear_solve(full, unknown, image, not transposed)
    if region.op == Opcode.GUARD:
        # Each side is taken back to the inputs on its own, so the side not taken leaks no NaN.
        usual, rare = (
            vjp([side[i] for i in cotangents], list(cotangents.values()), inputs)
            for side in graph.groups(region, region.attr, skip=1)
        )
        return inputs, graph.guard(region.args[0], rare, usual)
    raise Unsupported("the compiler cannot differentiate through a while_loop or a fold")
