"""The C library's functions as graphs, since a GPU has no such library."""

from __future__ import annotations

import functools
import math
import struct
from collections.abc import Callable
from fractions import Fraction

from ..ir import graph
from ..ir.graph import F32, F64, I64, Node, apply, select, sqrt
from ..ir.opcodes import Opcode
from ..llvm import vecmath
from ..llvm.polynomials import series
from ..llvm.vecmath import BIAS, MANTISSA, bitcast, copysign, exp, fma, two_product

QUADRANTS = "quadrants" + graph.TABLE
"""The name of the buffer that holds `quadrants()`."""

_PI_BITS = 1280  # The largest exponent, and then enough for all the parts.
_LOG2_GROUP, _PARTS = 4, 4  # Sixteen exponents share a row of the table, which has four floats.
_ERF_SERIES = 0.5  # Up to here, 1 - erf(x) loses no digit.
_ERFC_UNDERFLOWS = {F32: 11.0, F64: 28.0}
_NODE_SPACING = {F32: 0.6875, F64: 0.5}  # The rule's error, exp(-π²/h²), is below rounding.


@functools.cache
def _pi() -> Fraction:
    """By Machin's formula."""

    def arccot(n: int) -> int:
        odd = range(1, _PI_BITS // 2, 2)
        return sum((-1) ** (k // 2) * ((1 << _PI_BITS) // (k * n**k)) for k in odd)

    return Fraction(16 * arccot(5) - 4 * arccot(239), 1 << _PI_BITS)


@functools.cache
def quadrants() -> bytes:
    """For every sixteenth power of two, how many right angles it makes, modulo 4."""
    powers = (2**e for e in range(0, BIAS[F64], 1 << _LOG2_GROUP))
    parts = [x for power in powers for x in vecmath.split(2 * power / _pi() % 4, F64, _PARTS)]
    return struct.pack(f"<{len(parts)}d", *parts)


def _circular(name: str, angle: Node) -> Node:
    """Of a huge angle. It drops whole turns before it multiplies (Payne and Hanek, 1983)."""
    x = angle.to(F64)
    spare = (bitcast(abs(x)) >> MANTISSA[F64]) - (BIAS[F64] + MANTISSA[F64])
    row = select(spare > 0, spare >> _LOG2_GROUP, 0)
    whole = x * vecmath.power_of_two(-(row << _LOG2_GROUP))  # An integer, beyond the first row.
    head = tail = x.like(0)
    for part in graph.load_row(QUADRANTS, row, _PARTS, F64):
        for term in two_product(whole, part):
            term -= 4 * apply(Opcode.RINT, 0.25 * term)
            total = head + term
            taken = total - head
            head, tail = total, tail + ((head - (total - taken)) + (term - taken))
    quadrant = apply(Opcode.RINT, head)
    rest = ((head - quadrant) + tail) * (math.pi / 2)
    return vecmath.circular(name, *vecmath.sin_cos(quadrant.to(I64), rest)).to(angle.dtype)


def _erf_term(k: int) -> Fraction:
    return Fraction(2 / math.sqrt(math.pi)) * Fraction((-1) ** k, math.factorial(k) * (2 * k + 1))


def _erf_small(x: Node) -> Node:
    return x * series(x * x, _erf_term, 0, _ERF_SERIES**2)


def _erfc_large(x: Node) -> Node:
    """The trapezoidal rule, with the term for its pole (Chiarella and Reichel, 1968)."""
    h, limit = _NODE_SPACING[x.dtype], _ERFC_UNDERFLOWS[x.dtype]
    x = select(x > limit, limit, x)
    square, rounding = two_product(x, x)
    above, below = x.like(0.5), square  # The sum as one fraction, which spares the divisions.
    for k in range(1, int(math.pi / h**2) + 1):
        shifted = square + (k * h) ** 2
        above, below = above * shifted + below * math.exp(-((k * h) ** 2)), below * shifted
    pole = select(x < math.pi / h, 2 / (exp(x * (2 * math.pi / h)) - 1), 0)
    return exp(-square, -rounding) * (x * (2 * h / math.pi) * (above / below)) - pole


def erf(x: Node) -> Node:
    return select(abs(x) < _ERF_SERIES, _erf_small(x), copysign(1 - _erfc_large(abs(x)), x))


def erfc(x: Node) -> Node:
    tail = _erfc_large(abs(x))
    return select(abs(x) < _ERF_SERIES, 1 - _erf_small(x), select(x < 0, 2 - tail, tail))


def atan2(y: Node, x: Node) -> Node:
    slope = select(abs(y).eq(abs(x)), (~y.eq(0)).to(x.dtype), abs(y) / abs(x))
    angle = vecmath.atan(slope)
    return copysign(select(bitcast(x) < 0, math.pi - angle, angle), y)


def hypot(a: Node, b: Node) -> Node:
    """Of float64. A power of two keeps the squares in range."""
    size = abs(a) + abs(b)
    scale = select(size > 2.0**500, 2.0**-600, select(size < 2.0**-500, a.like(2.0**600), 1))
    x, y = a * scale, b * scale
    infinite = abs(a).eq(math.inf) | abs(b).eq(math.inf)
    return select(infinite, math.inf, sqrt(x * x + y * y) / scale)


def fmod(a: Node, b: Node) -> Node:
    """Long division, whose digits are so short that each remainder is exact."""
    base = 2.0 ** (MANTISSA[a.dtype] - 1)
    rest, shifted = graph.variable(a.dtype), graph.variable(a.dtype)
    (divisor,) = graph.loop([abs(b)], [shifted], shifted * base <= rest, [shifted * base])
    less = fma(-apply(Opcode.TRUNC, rest / divisor), divisor, rest)
    first = select((abs(a) < math.inf) & (abs(b) > 0), abs(a), math.nan)
    (last,) = graph.loop([first], [rest], rest >= abs(b), [select(less < 0, less + divisor, less)])
    return copysign(last, a)


FORMULAS: dict[str, Callable[..., Node]] = {
    **{name: functools.partial(_circular, name) for name in ("sin", "cos", "tan")},
    "erf": erf,
    "erfc": erfc,
    "atan2": atan2,
    "hypot": hypot,
    "fmod": fmod,
}
