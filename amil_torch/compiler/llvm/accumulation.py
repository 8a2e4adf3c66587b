"""Adds gradients to their totals in place. That of a layer's weights is never stored by itself."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..ir import graph, vectors
from ..ir.graph import BOOL, Node
from ..ir.opcodes import Opcode
from . import products
from .loops import LoopScope
from .memory import Memory


class Term(NamedTuple):
    total: Memory
    amount: Node


def accumulate(scope: LoopScope, terms: Sequence[Term]) -> None:
    usual: dict[tuple[Memory, Node], list[Node]] = defaultdict(list)
    rare: dict[Node, list[Term]] = defaultdict(list)

    def sort(total: Memory, amount: Node, lanes: Node) -> None:
        for part in [amount] if amount in scope.known else _summands(amount):
            guard = part.args[0] if part.op == Opcode.RESULT and part not in scope.known else part
            if guard.op == Opcode.GUARD:
                sides, mask = graph.groups(guard, guard.attr, skip=1), guard.args[0]
                sort(total, sides[0][part.attr], lanes & ~mask)
                rare[lanes & mask].append(Term(total, sides[1][part.attr]))
            elif not part.is_const(0):
                usual[total, lanes].append(part)

    for term in terms:
        sort(*term, graph.const(True, BOOL))
    sums = [(*key, amount) for key, parts in usual.items() for amount in _gathered(parts)]
    # All at once, so that what several terms share is stored.
    needed = [x for _, lanes, amount in sums for x in (lanes, *_sources(amount))]
    scope.values([*needed, *rare])
    asm = scope.asm
    for total, lanes, amount in sums:
        _add(scope, total, amount, asm.both(scope.known[lanes], scope.mask))
    for lanes, own in rare.items():
        mask = asm.both(scope.known[lanes], scope.mask)
        with asm.if_(asm.any(mask)):
            accumulate(scope.inner(mask), own)


def _summands(node: Node) -> Iterator[Node]:
    stack, split = [node], set()
    while stack:
        part = stack.pop()
        if part.op == Opcode.ADD and part not in split and part.args[0].size == part.args[1].size:
            split.add(part)  # If it recurs it stays whole, or the terms could double at each level.
            stack += part.args[::-1]
        else:
            yield part


def _gathered(parts: Sequence[Node]) -> list[Node]:
    """Products of one shape become one longer product, and all the rest one sum."""
    alike: dict[tuple[int, int], list[Node]] = defaultdict(list)
    rest = []
    for part in parts:
        if part.op == Opcode.PRODUCT and _is_worth_joining(*part.attr):
            alike[part.attr[1], part.attr[3]].append(part)
        else:
            rest.append(part)
    found = [sum(rest[1:], rest[0])] if rest else []
    for (rows, columns), own in alike.items():
        left = vectors.join([vectors.transposed(x.args[0], *x.attr[:3]) for x in own])
        right, inner = vectors.join([x.args[1] for x in own]), left.size // rows
        left = vectors.transposed(left, 1, inner, rows)
        found.append(vectors.product(left, right, (1, rows, inner, columns)))
    return found


def _is_worth_joining(count: int, rows: int, inner: int, columns: int) -> bool:
    """Joining copies the factors, which for a layer's weights would cost more than the product."""
    return count == 1 and inner * (rows + columns) <= 2 * rows * columns


def _sources(amount: Node) -> list[Node]:
    if amount.op == Opcode.PRODUCT:
        return [factor.source for factor in products.factors(amount)]
    return [amount]


def _add(scope: LoopScope, total: Memory, amount: Node, mask: str) -> None:
    if amount.op == Opcode.PRODUCT:
        left, right = map(scope.memory, _sources(amount))
        products.multiply(amount, total, left, right, mask)
    elif amount.size == 1:
        total.add(0, scope.known[amount], amount.dtype, mask)
    else:
        with scope.asm.outlined(), scope.asm.range(0, amount.size) as i:
            total.add(i, scope.memory(amount).read(i), amount.dtype, mask)
