"""A complex number as a pair of graph nodes, so that the graph itself is real.

Pairs have the operators of nodes, so arrays hold them and most lowerings serve them unchanged.
A part that is the constant 0 folds away, as in `1j * z` or a product with a sparse operator.
"""

from __future__ import annotations

import math
from typing import Any, TypeVar

import numpy as np
import torch

from ..ir.graph import BOOL, Node, apply, const, select, sqrt, stop_gradient
from ..ir.opcodes import Opcode
from .arrays import Nodes, each

_LARGEST_PRODUCT = 64


class Pair:
    __slots__ = ("imag", "real")

    def __init__(self, real: Node, imag: Node) -> None:
        self.real, self.imag = real, imag

    @property
    def dtype(self) -> torch.dtype:
        return self.real.dtype.to_complex()

    def like(self, value: Pair | Node | complex) -> Pair:
        return convert(value, self.dtype)  # type: ignore[no-any-return]

    def __add__(self, other: Pair | complex) -> Pair:
        other = self.like(other)
        return Pair(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Pair | complex) -> Pair:
        other = self.like(other)
        return Pair(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Pair | Node | complex) -> Pair:
        other = self.like(other)
        return Pair(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def __truediv__(self, other: Pair | Node | complex) -> Pair:
        other = self.like(other)
        if other.imag.is_const(0):
            return Pair(self.real / other.real, self.imag / other.real)
        scale = other._scale()
        unit = other / scale
        turn = Pair(select(other.eq(0), 1, unit.real), -unit.imag)  # So that 1/0 is infinite.
        re, im = abs(other.real), abs(other.imag)
        infinite = (re + im).eq(math.inf) & (re.eq(math.inf) ^ im.eq(math.inf))
        return choose(infinite, self / (re + im), self * turn / (unit.square_norm() * scale))

    def __rtruediv__(self, other: complex) -> Pair:
        return self.like(other) / self

    def __neg__(self) -> Pair:
        return Pair(-self.real, -self.imag)

    def __abs__(self) -> Node:
        scale = self._scale()
        return scale * sqrt((self / scale).square_norm())

    def _scale(self) -> Node:
        """A divisor after which the squares of the parts neither overflow nor vanish."""
        size = stop_gradient(apply(Opcode.MAX, abs(self.real), abs(self.imag)))
        return select((size > 0) & (size < math.inf), size, 1)

    def square_norm(self) -> Node:
        return self.real * self.real + self.imag * self.imag

    def conj(self) -> Pair:
        return Pair(self.real, -self.imag)

    def eq(self, other: Pair | complex) -> Node:
        other = self.like(other)
        return self.real.eq(other.real) & self.imag.eq(other.imag)


Entry = TypeVar("Entry", Node, Pair)


def convert(value: Pair | Node | complex, dtype: torch.dtype) -> Any:
    """A node or a pair of this type, by torch's rules for casts."""
    if isinstance(value, Node) and dtype.is_complex:
        return Pair(value.to(dtype.to_real()), const(0, dtype.to_real()))
    if isinstance(value, Node):
        return value.to(dtype)
    if dtype.is_complex:
        return Pair(convert(value.real, dtype.to_real()), convert(value.imag, dtype.to_real()))
    if isinstance(value, Pair):
        return ~value.eq(0) if dtype == BOOL else value.real.to(dtype)
    return const(value.real if isinstance(value, complex) else value, dtype)


def choose(condition: Node, a: Entry, b: Entry) -> Entry:
    """`select`, for two nodes or two pairs."""
    if not isinstance(a, Pair):
        return select(condition, a, b)
    return Pair(select(condition, a.real, b.real), select(condition, a.imag, b.imag))


def view_as_complex(x: Nodes) -> Nodes:
    return each(Pair, x[..., 0], x[..., 1])


def view_as_real(x: Nodes) -> Nodes:
    return np.stack([each(lambda z: z.real, x), each(lambda z: z.imag, x)], -1)


def polar(size: Node, phase: Node) -> Pair:
    return Pair(size * apply(Opcode.COS, phase), size * apply(Opcode.SIN, phase))


def angle(z: Pair) -> Node:
    return apply(Opcode.ATAN2, z.imag, z.real)


def complex_exp(z: Pair) -> Pair:
    return polar(apply(Opcode.EXP, z.real), z.imag)


def complex_log(z: Pair) -> Pair:
    return Pair(apply(Opcode.LOG, abs(z)), angle(z))


def complex_sqrt(z: Pair) -> Pair:
    """The larger part comes first, so that nothing cancels."""
    left, below = z.real < 0, (z.imag < 0) | (1 / z.imag < 0)  # The cut has -0.0 below it.
    large = sqrt(0.5 * (abs(z) + select(left, -z.real, z.real)))
    small = 0.5 * z.imag / select(large.eq(0), 1, large)
    turned = Pair(small, large)
    return choose(left, choose(below, -turned, turned), Pair(large, small))


def complex_power(z: Pair, w: Pair) -> Pair:
    n = w.real.attr if w.real.op == Opcode.CONST and w.imag.is_const(0) else math.nan
    if n.is_integer() and abs(n) <= _LARGEST_PRODUCT:
        return _integer_power(z, int(n)) if n >= 0 else 1 / _integer_power(z, -int(n))
    zero = z.eq(0)
    size = select(w.real < 0, w.real.like(math.inf), math.nan)
    at_zero = choose(w.real > 0, z.like(0), Pair(size, size.like(math.nan)))
    return choose(zero, at_zero, complex_exp(w * complex_log(choose(zero, z.like(1), z))))


def _integer_power(z: Pair, n: int) -> Pair:
    return z.like(1) if n == 0 else _integer_power(z * z, n // 2) * (z if n % 2 else 1)


def hyperbolic(first: Opcode, second: Opcode, z: Pair) -> Pair:
    turn = polar(z.real.like(1), z.imag)
    return Pair(apply(first, z.real) * turn.real, apply(second, z.real) * turn.imag)


def complex_tanh(z: Pair) -> Pair:
    a, b = apply(Opcode.TANH, z.real), apply(Opcode.TAN, z.imag)
    return Pair(a, b) / Pair(a.like(1), a * b)


def complex_sign(z: Pair) -> Pair:
    return choose(z.eq(0), z.like(0), z / select(z.eq(0), 1, abs(z)))
