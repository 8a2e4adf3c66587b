"""Forward and reverse differentiation of scalar graphs, with torch's conventions at kinks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from . import graph
from .graph import Node, Unsupported, apply, select, sqrt

# A scalar's derivative is its own transpose, so one rule serves both directions.
Rule = Callable[[Node], Node]

_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "abs": lambda x, r: sign(x),
    # An infinite slope at zero would turn a zero tangent into NaN.
    "sqrt": lambda x, r: 0.5 / select(r.eq(0), math.inf, r),
    "exp": lambda x, r: r,
    "expm1": lambda x, r: r + 1,
    "log": lambda x, r: 1 / x,
    "log1p": lambda x, r: 1 / (1 + x),
    "sin": lambda x, r: apply("cos", x),
    "cos": lambda x, r: -apply("sin", x),
    "tan": lambda x, r: 1 + r * r,
    "sinh": lambda x, r: apply("cosh", x),
    "cosh": lambda x, r: apply("sinh", x),
    "tanh": lambda x, r: 1 - r * r,
    "sigmoid": lambda x, r: r * (1 - r),
    "asin": lambda x, r: 1 / sqrt(1 - x * x),
    "acos": lambda x, r: -1 / sqrt(1 - x * x),
    "atan": lambda x, r: 1 / (1 + x * x),
    "asinh": lambda x, r: 1 / sqrt(x * x + 1),
    "acosh": lambda x, r: 1 / sqrt(x * x - 1),
    "atanh": lambda x, r: 1 / (1 - x * x),
    "erf": lambda x, r: 2 / math.sqrt(math.pi) * apply("exp", -(x * x)),
    "erfc": lambda x, r: -2 / math.sqrt(math.pi) * apply("exp", -(x * x)),
}
_FLAT = {"stop", "floor", "ceil", "trunc", "rint", "load"}
_REGIONS = {"guard", "loop", "solve"}


def sign(x: Node) -> Node:
    return select(x > 0, x.like(1), select(x < 0, x.like(-1), 0))


def _rule(node: Node, position: int) -> Rule:
    """How a change of one operand changes `node`."""
    op, first = node.op, position == 0
    a, b = node.args[0], node.args[-1]
    if op in _SLOPES:
        return lambda v: v * _SLOPES[op](a, node)
    if op in ("add", "cast", "within", "mark", "graft") or (op in ("sub", "fmod") and first):
        return lambda v: v
    if op in ("sub", "neg"):
        return lambda v: -v
    if op == "mul":
        return lambda v: v * (b if first else a)
    if op == "div":
        return lambda v: v / b if first else -(v * (node / b))
    if op == "select":
        return lambda v: select(a, v, 0) if position == 1 else select(a, 0, v)
    if op in ("max", "min"):
        wins = a > b if first == (op == "max") else a < b
        return lambda v: select(a.eq(b), 0.5 * v, select(wins, v, 0))
    if op == "pow":
        return lambda v: v * (_power_slope(a, b) if first else node * apply("log", _nonzero(a)))
    if op == "atan2":
        return lambda v: v * ((b if first else -a) / (a * a + b * b))
    if op == "hypot":
        return lambda v: v * (node.args[position] / node)
    if op == "fmod":
        return lambda v: -(v * apply("trunc", a / b))
    raise Unsupported(f"the compiler cannot differentiate {op}")


def _nonzero(x: Node) -> Node:
    return select(x.eq(0), 1, x)


def _power_slope(base: Node, exponent: Node) -> Node:
    lowered = exponent.like(exponent.attr - 1) if exponent.op == "const" else exponent - 1
    singular = base.eq(0) & (lowered < 0)
    return select(singular, 0, exponent * apply("pow", select(singular, 1, base), lowered))


def _differentiable_operands(node: Node) -> Sequence[Node]:
    if node.op == "solve":  # The operator counts as a constant.
        return node.args[: node.attr[0]]
    if node.op == "graft":  # It has the value of one operand and the derivative of the other.
        return node.args[1:]
    if node.op in _FLAT or not (node.dtype.is_floating_point or node.op in _REGIONS):
        return ()
    return node.args


def _active(outputs: Iterable[Node], inputs: Iterable[Node]) -> dict[Node, None]:
    """The nodes on differentiable routes from `inputs` to `outputs`, in order."""
    active = dict.fromkeys(inputs)
    for node in graph.walk(outputs, active, _differentiable_operands):
        if any(arg in active for arg in _differentiable_operands(node)):
            active[node] = None
    return active


def _active_operands(node: Node, active: Mapping[Node, object]) -> list[tuple[int, Node]]:
    skip = node.op == "graft"
    return [(i, arg) for i, arg in enumerate(node.args) if i >= skip and arg in active]


def jvp(outputs: Sequence[Node], tangents: Mapping[Node, Node]) -> list[Node]:
    """The change of `outputs` when each key of `tangents` changes by its value."""
    change = {node: tangent for node, tangent in tangents.items() if not tangent.is_const(0)}
    for node in _active(outputs, change):
        if node not in change:
            parts = (
                _rule(node, i)(change[arg]).to(node.dtype)
                for i, arg in _active_operands(node, change)
            )
            change[node] = sum(parts, node.like(0))
    return [change.get(output, output.like(0)) for output in outputs]


def vjp(outputs: Sequence[Node], cotangents: Sequence[Node], inputs: Sequence[Node]) -> list[Node]:
    """The gradient of the sum of `outputs` times `cotangents` with respect to `inputs`."""
    active, leaves = _active(outputs, inputs), set(inputs)
    gradient: dict[Node, Node] = {}
    region_cotangents: dict[Node, dict[int, Node]] = {}

    def add(nodes: Iterable[Node], amounts: Iterable[Node]) -> None:
        for node, amount in zip(nodes, amounts, strict=True):
            if node in active and not amount.is_const(0):
                gradient[node] = gradient.get(node, node.like(0)) + amount.to(node.dtype)

    add(outputs, cotangents)
    for node in reversed(active):
        if node in region_cotangents:
            add(*_through_region(node, region_cotangents[node], inputs))
        elif node in leaves or node not in gradient:
            continue
        elif node.op == "result":
            region_cotangents.setdefault(node.args[0], {})[node.attr] = gradient[node]
        else:
            for i, arg in _active_operands(node, active):
                add([arg], [_rule(node, i)(gradient[node])])
    return [gradient.get(node, node.like(0)) for node in inputs]


def _through_region(
    region: Node, cotangents: Mapping[int, Node], inputs: Sequence[Node]
) -> tuple[Sequence[Node], Sequence[Node]]:
    if region.op == "solve":
        size, transposed = region.attr
        right, unknown, image = graph.groups(region, size)
        full = [cotangents.get(i, node.like(0)) for i, node in enumerate(right)]
        return right, graph.linear_solve(full, unknown, image, not transposed)
    if region.op == "guard":
        # Each side is taken back to the inputs on its own, so the side not taken leaks no NaN.
        usual, rare = (
            vjp([side[i] for i in cotangents], list(cotangents.values()), inputs)
            for side in graph.groups(region, region.attr, skip=1)
        )
        return inputs, graph.guard(region.args[0], rare, usual)
    raise Unsupported("the compiler cannot differentiate through a while_loop")
