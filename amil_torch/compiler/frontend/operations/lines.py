"""The formulas that combine a line of entries, each written once for scalars and for vectors."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

from ...ir import vectors
from ...ir.graph import BOOL, F64, I64, Node, apply, const, select, sqrt, stop_gradient
from ...ir.opcodes import Opcode
from ..bundles import Bundle, by_parts
from ..pairs import Pair

_FOLDING = {
    Opcode.ADD: operator.add,
    Opcode.MUL: operator.mul,
    Opcode.OR: operator.or_,
    Opcode.AND: operator.and_,
}


class Line:
    """Unrolled: `x` is a list of nodes."""

    def __init__(self, length: int, count: int = 1) -> None:
        self.length, self.count, self.shape = length, count, (count, length)

    def each(self, function: Callable[..., Any], *lines: Any) -> Any:
        return list(map(function, *lines))

    def combined(self, op: Opcode, x: Any) -> Any:
        return functools.reduce(_FOLDING.get(op, functools.partial(apply, op)), x)

    def back(self, x: Node) -> Any:
        """Each line's value, at all its entries."""
        return x

    def first_extreme(self, which: Opcode, x: Any) -> list[Node]:
        """With its place. It has the whole derivative, and NaN beats any number."""
        best, place = x[0], const(0, I64)
        for i, node in enumerate(x[1:], 1):
            no_better = (node <= best) if which == Opcode.MAX else (node >= best)
            better = ~no_better & best.eq(best)
            best, place = select(better, node, best), select(better, i, place)
        return [best, place]

    def shares_ties_itself(self, best: Node) -> bool:
        return self.length <= 2 or not best.dtype.is_floating_point

    def shared_extreme(self, which: Opcode, x: Any) -> Any:
        """Entries that tie share the derivative evenly. Pairwise, three would get ¼, ¼ and ½."""
        if self.shares_ties_itself(best := self.combined(which, x)):
            return best
        ties = self.each(lambda v: v.eq(self.back(best)), x)
        total = self.total(self.each(lambda tie, v: select(tie, v, 0), ties, x))
        count = self.total(self.each(lambda tie: tie.to(best.dtype), ties))
        return apply(Opcode.WITH_GRADIENT_OF, best, total / count)

    def total(self, x: Any) -> Any:
        return self.combined(Opcode.ADD, x)

    def mean(self, x: Any) -> Any:
        return self.total(x) / self.length

    def norm(self, x: Any, order: float) -> Any:
        sizes = self.each(abs, x)
        if order == 0:
            return self.total(self.each(lambda size: size.to(BOOL).to(size.dtype), sizes))
        if order == 1 or self.length == 1:
            return self.total(sizes)
        if math.isinf(order):
            return self.shared_extreme(Opcode.MAX if order > 0 else Opcode.MIN, sizes)
        if order == 2:
            return self._euclidean(x)
        powers = self.each(lambda size: apply(Opcode.POW, size, order), sizes)
        return apply(Opcode.POW, self.total(powers), 1 / order)

    def _euclidean(self, x: Any) -> Node:
        squares = self.each(lambda v: v.square_norm() if isinstance(v, Pair) else v * v, x)
        return sqrt(self.total(squares))

    def variance(self, x: Any, correction: float | None) -> Any:
        mean = self.back(self.mean(x))
        squares = self.total(self.each(lambda v: (v - mean) * (v - mean), x))
        return squares / max(0, self.length - (1 if correction is None else correction))

    def _weights(self, x: Any, top: Node) -> Any:
        return self.each(lambda v: apply(Opcode.EXP, v - self.back(top)), x)

    def logsumexp(self, x: Any) -> Node:
        top = stop_gradient(self.combined(Opcode.MAX, x))
        top = select(abs(top) < math.inf, top, 0)
        return top + apply(Opcode.LOG, self.total(self._weights(x, top)))

    def log_softmax(self, x: Any) -> Any:
        top = stop_gradient(self.combined(Opcode.MAX, x))
        total = self.back(apply(Opcode.LOG, self.total(self._weights(x, top))))
        return self.each(lambda v: (v - self.back(top)) - total, x)

    def softmax(self, x: Any) -> Any:
        weights = self._weights(x, stop_gradient(self.combined(Opcode.MAX, x)))
        total = self.back(self.total(weights))
        return self.each(lambda weight: weight / total, weights)


class VectorLines(Line):
    """In loops: `x` is one vector, seen as `count` lines."""

    def each(self, function: Callable[..., Any], *lines: Any) -> Any:
        return function(*lines)

    def combined(self, op: Opcode, x: Any) -> Any:
        size = self.count * self.length
        return by_parts(lambda part: vectors.reduce(op, vectors.spread(part, size), self.count), x)

    def back(self, x: Node) -> Any:
        return Bundle(x, (self.count, 1)).broadcast(self.shape)

    def shares_ties_itself(self, best: Node) -> bool:
        return False

    def norm(self, x: Any, order: float) -> Any:
        """It makes no `abs` that it does not need. The nodes' order decides how gradients round."""
        if order == 0:
            return self.total((~x.eq(0)).to(x.dtype.to_real()))
        return self._euclidean(x) if order == 2 and self.length > 1 else super().norm(x, order)

    def first_extreme(self, which: Opcode, x: Node) -> list[Node]:
        best, numbers = self.combined(which, x), [const(i, F64) for i in range(self.length)]
        places = Bundle(vectors.pack(numbers), (self.length,)).broadcast(self.shape)
        winners = x.eq(self.back(best)) | ~x.eq(x)
        first = self.combined(Opcode.MIN, select(winners, places, math.inf))
        chosen = self.total(select(places.eq(self.back(first)), x, 0))
        return [apply(Opcode.WITH_GRADIENT_OF, best, chosen), first.to(I64)]
