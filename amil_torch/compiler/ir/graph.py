"""Scalar expression graphs. Equal expressions are one object, so subexpressions are shared."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch

from .opcodes import Opcode

F32, F64, I32, I64, BOOL = torch.float32, torch.float64, torch.int32, torch.int64, torch.bool

TABLE = ".table"
"""Ends the name of a buffer that every step looks up, which is worth longer code for each load."""

NodeOrNumber: TypeAlias = "Node | float"

_interned: dict[Hashable, Node] = {}
_serials = itertools.count()


class Unsupported(Exception):
    """The code cannot be compiled. The message says why, in words a user can act on."""


class Node:
    """One operation on the scalars of one row. `serial` is a topological order.

    With a `size` above 1 it is a vector (see vectors.py).
    """

    __slots__ = ("__weakref__", "args", "attr", "dtype", "entries", "op", "serial", "size")

    def __init__(
        self, op: Opcode, args: tuple[Node, ...], dtype: torch.dtype, attr: Any, size: int = 1
    ) -> None:
        self.op, self.args, self.dtype, self.attr = op, args, dtype, attr
        self.serial, self.size = next(_serials), size
        self.entries: list[Node] | None = None

    def like(self, value: NodeOrNumber) -> Node:
        return value if isinstance(value, Node) else const(value, self.dtype)

    def is_const(self, value: float) -> bool:
        node = self.args[0] if self.op == Opcode.SPREAD else self
        return node.op == Opcode.CONST and bool(node.attr == value)

    def __add__(self, other: NodeOrNumber) -> Node:
        other = self.like(other)
        if self.is_const(0) or other.is_const(0):
            return other if self.is_const(0) else self
        return apply(Opcode.ADD, self, other)

    def __sub__(self, other: NodeOrNumber) -> Node:
        other = self.like(other)
        if self.is_const(0) or other.is_const(0):
            return self if other.is_const(0) else -other
        return apply(Opcode.SUB, self, other)

    def __mul__(self, other: NodeOrNumber) -> Node:
        other = self.like(other)
        for factor, rest in ((self, other), (other, self)):
            if factor.is_const(0):
                return factor
            if factor.is_const(1):
                return rest
        return apply(Opcode.MUL, *sorted((self, other), key=_serial))

    def __truediv__(self, other: NodeOrNumber) -> Node:
        other = self.like(other)
        if other.op == Opcode.CONST and abs(np.frexp(other.attr)[0]) == 0.5:
            return self * float(1 / other.attr)  # Exact for a power of two.
        return apply(Opcode.DIV, self, other)

    def __neg__(self) -> Node:
        return const(-self.attr, self.dtype) if self.op == Opcode.CONST else apply(Opcode.NEG, self)

    def __abs__(self) -> Node:
        is_float = self.dtype.is_floating_point
        return apply(Opcode.ABS, self) if is_float else select(self < 0, -self, self)

    def __rsub__(self, other: float) -> Node:
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> Node:
        return self.like(other) / self

    __radd__, __rmul__ = __add__, __mul__

    def __lt__(self, other: NodeOrNumber) -> Node:
        return make(Opcode.LT, (self, self.like(other)), BOOL)

    def __le__(self, other: NodeOrNumber) -> Node:
        return make(Opcode.LE, (self, self.like(other)), BOOL)

    def __gt__(self, other: NodeOrNumber) -> Node:
        return self.like(other) < self

    def __ge__(self, other: NodeOrNumber) -> Node:
        return self.like(other) <= self

    def eq(self, other: NodeOrNumber) -> Node:
        return make(Opcode.EQ, (self, self.like(other)), BOOL)

    def __and__(self, other: NodeOrNumber) -> Node:
        return apply(Opcode.AND, self, other)

    def __or__(self, other: NodeOrNumber) -> Node:
        return apply(Opcode.OR, self, other)

    def __xor__(self, other: NodeOrNumber) -> Node:
        return apply(Opcode.XOR, self, other)

    def __invert__(self) -> Node:
        return self ^ -1

    def __lshift__(self, other: NodeOrNumber) -> Node:
        return apply(Opcode.SHL, self, other)

    def __rshift__(self, other: NodeOrNumber) -> Node:
        return apply(Opcode.SHR, self, other)

    def to(self, dtype: torch.dtype) -> Node:
        if dtype == self.dtype:
            return self
        if self.op == Opcode.CONST:
            return const(self.attr, dtype)
        return ~self.eq(0) if dtype == BOOL else make(Opcode.CAST, (self,), dtype)

    def __bool__(self) -> bool:
        raise TypeError("a graph node has no truth value")


def _serial(node: Node) -> int:
    return node.serial


@contextlib.contextmanager
def new_graph() -> Iterator[None]:
    """Shares no node with earlier graphs. One graph is built at a time.

    The nodes' order decides the order of some sums. If it depended on what a process had compiled
    before, two workers could round differently.
    """
    _interned.clear()
    try:
        yield
    finally:
        _interned.clear()


def make(
    op: Opcode, args: Sequence[Node], dtype: torch.dtype, attr: Hashable = None, size: int = 0
) -> Node:
    """Without a `size`, it acts entry by entry."""
    size = size or max([arg.size for arg in args], default=1)
    # repr tells -0.0 from 0.0, and makes NaN equal to itself.
    key = (op, tuple(map(_serial, args)), dtype, size, repr(attr) if op == Opcode.CONST else attr)
    node = _interned.get(key)
    if node is None:
        node = _interned[key] = Node(op, tuple(args), dtype, attr, size)
    return node


def apply(op: Opcode, first: Node, *rest: NodeOrNumber) -> Node:
    """An operation whose operands and result all have one type."""
    return make(op, (first, *map(first.like, rest)), first.dtype)


def const(value: float, dtype: torch.dtype) -> Node:
    if dtype == F32:
        with np.errstate(over="ignore"):
            value = float(np.float32(value))
    else:
        value = float(value) if dtype == F64 else bool(value) if dtype == BOOL else int(value)
    return make(Opcode.CONST, (), dtype, value)


def variable(dtype: torch.dtype, size: int = 1) -> Node:
    return Node(Opcode.VAR, (), dtype, None, size)


def select(condition: Node, if_true: NodeOrNumber, if_false: NodeOrNumber) -> Node:
    typed = if_true if isinstance(if_true, Node) else if_false
    assert isinstance(typed, Node)
    a, b = typed.like(if_true), typed.like(if_false)
    if condition.op == Opcode.CONST or a is b:
        return a if a is b or condition.attr else b
    return make(Opcode.SELECT, (condition, a, b), a.dtype)


def sqrt(x: Node) -> Node:
    return apply(Opcode.SQRT, x)


def stop_gradient(x: Node) -> Node:
    return apply(Opcode.STOP, x) if x.dtype.is_floating_point and x.op != Opcode.CONST else x


def load(buffer: str, index: Node, dtype: torch.dtype) -> Node:
    """An element of a flat buffer that the kernel never changes while it reads it."""
    return make(Opcode.LOAD, (index,), dtype, buffer)


def load_row(buffer: str, row: Node, size: int, dtype: torch.dtype) -> list[Node]:
    return [load(buffer, row * size + i, dtype) for i in range(size)]


def _results(region: Node, like: Iterable[Node]) -> list[Node]:
    return [make(Opcode.RESULT, (region,), x.dtype, i, x.size) for i, x in enumerate(like)]


def guard(mask: Node, rare: Sequence[Node], usual: Sequence[Node]) -> list[Node]:
    """Like `select`, but `rare` is computed only when some lane asks for it."""
    return _results(make(Opcode.GUARD, (mask, *usual, *rare), BOOL, len(rare), 1), usual)


def loop(
    start: Sequence[Node], carried: Sequence[Node], condition: Node, updated: Sequence[Node]
) -> list[Node]:
    """Each lane replaces the variables `carried` by `updated` for as long as `condition` holds."""
    region = make(Opcode.LOOP, (*start, *carried, *updated, condition), BOOL, len(start), 1)
    return _results(region, start)


def linear_solve(
    right: Sequence[Node], unknown: Sequence[Node], image: Sequence[Node], transposed: bool = False
) -> list[Node]:
    """The `unknown` at which `image`, a linear function of these variables, equals `right`."""
    region = make(Opcode.SOLVE, (*right, *unknown, *image), BOOL, (len(right), transposed), 1)
    return _results(region, right)


def groups(region: Node, size: int, skip: int = 0) -> list[tuple[Node, ...]]:
    """The operand lists that `guard`, `loop` or `linear_solve` joined."""
    return [region.args[i : i + size] for i in range(skip, len(region.args), size)]


def walk(
    roots: Iterable[Node],
    known: Container[Node] = (),
    operands: Callable[[Node], Iterable[Node]] = lambda node: node.args,
) -> list[Node]:
    """Everything that `roots` need and is not `known`, operands first."""
    found: set[Node] = set()
    stack = list(roots)
    while stack:
        node = stack.pop()
        if node not in found and node not in known:
            found.add(node)
            stack.extend(operands(node))
    return sorted(found, key=_serial)


def substitute(roots: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    new = dict(replacements)
    for node in walk(roots, new):
        new[node] = _remake(node, [new[arg] for arg in node.args]) if node.args else node
    return [new[root] for root in roots]


def merge_marks(roots: Sequence[Node], merged: dict[Node, Node]) -> list[Node]:
    """Drops the labels of marks, so that what was computed from equal ones is shared again.

    It is for graphs whose derivatives have all been taken. `merged` keeps the work between calls.
    """
    for node in walk(roots, merged):
        args = tuple([merged[arg] for arg in node.args])
        if node.op == Opcode.MARK:
            merged[node] = make(node.op, args, node.dtype)
        else:
            merged[node] = node if args == node.args else _remake(node, args)
    return [merged[root] for root in roots]


def _remake(node: Node, args: Sequence[Node]) -> Node:
    ordered = sorted(args, key=_serial) if node.op == Opcode.MUL else args
    return make(node.op, ordered, node.dtype, node.attr, node.size)
