"""Special functions as formulas in graph nodes, whose derivatives are the formulas' own."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

from ...ir.graph import F64, Node, Unsupported, apply, make, select, sqrt, stop_gradient
from ...ir.opcodes import Opcode
from ...llvm.polynomials import horner
from ...llvm.vecmath import integer_power
from .elementwise import elementwise

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B₂, B₄, ...
_SHIFT = 10  # From here on, Stirling's series with these terms is exact to rounding.
_BESSEL_SWITCH = 20.0  # Below it the power series serves, and above it Hankel's expansion.
_WINITZKI = 0.147  # The constant a of his approximation to erf.

_log, _exp = functools.partial(apply, Opcode.LOG), functools.partial(apply, Opcode.EXP)


def _turn(x: Node) -> Node:
    """πx, less a multiple of π."""
    return math.pi * (x - apply(Opcode.RINT, x))


def _lgamma(x: Node) -> Node:
    """The value is the C library's. Stirling's series and the reflection give the derivatives."""
    left = x < 0
    z = select(left, 1 - x, x)
    far = z + _SHIFT
    terms = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)]
    series = (far - 0.5) * _log(far) - far + horner(1 / (far * far), terms) / far
    series -= sum(_log(z + k) for k in range(_SHIFT))
    sine = abs(apply(Opcode.SIN, _turn(select(left, x, 0.5))))
    value = make(Opcode.LIBM, [x], x.dtype, "lgamma")
    return apply(Opcode.WITH_GRADIENT_OF, value, select(left, -series - _log(sine), series))


def _digamma(x: Node) -> Node:
    left = x < 0
    z = select(left, 1 - x, x)
    far = z + _SHIFT
    terms = [0, *(b / (2 * k) for k, b in enumerate(_BERNOULLI, 1))]
    series = _log(far) - 0.5 / far - horner(1 / (far * far), terms)
    series -= sum(1 / (z + k) for k in range(_SHIFT))
    angle = _turn(select(left, x, 0.5))
    cotangent = apply(Opcode.COS, angle) / apply(Opcode.SIN, angle)  # The slopes of 1/tan cancel.
    reflected = select(angle.eq(0), math.nan, series - math.pi * cotangent)
    return select(left, reflected, series)


def _polygamma(order: Node, x: Node) -> Node:
    """The derivatives of the series and of the reflection in `_digamma`."""
    if (n := int(order.attr)) > 2:
        raise Unsupported("the compiler has no polygamma beyond order 2")
    if n == 0:
        return _digamma(x)
    left = x < 0
    z = select(left, 1 - x, x)
    inverse = 1 / (z + _SHIFT)
    terms = [1, *(b * (2 * k + 1) ** (n - 1) for k, b in enumerate(_BERNOULLI, 1))]
    size = integer_power(inverse, n) * (horner(inverse * inverse, terms) + 0.5 * n * inverse)
    size += n * sum(integer_power(1 / (z + k), n + 1) for k in reversed(range(_SHIFT)))
    angle = _turn(select(left, x, 0.5))
    cosecant = math.pi / apply(Opcode.SIN, angle)
    if n == 1:
        return select(left, cosecant * cosecant - size, size)
    reflected = -size - 2 * integer_power(cosecant, 3) * apply(Opcode.COS, angle)
    return select(apply(Opcode.RINT, x).eq(x) & (x <= 0), -math.inf, select(left, reflected, -size))


def _erfinv(p: Node) -> Node:
    """Halley's iteration from Winitzki's approximation."""
    size = select(p < 0, -p, p)
    a = select(size.eq(1), 0, size)
    logarithm = apply(Opcode.LOG1P, -(a * a))
    middle = 2 / (math.pi * _WINITZKI) + 0.5 * logarithm
    x = stop_gradient(sqrt(abs(sqrt(middle * middle - logarithm / _WINITZKI) - middle)))
    for _ in range(3):
        miss = select(a < 0.5, apply(Opcode.ERF, x) - a, (1 - a) - apply(Opcode.ERFC, x))
        newton = miss * (math.sqrt(math.pi) / 2) * _exp(x * x)
        x -= newton / (1 + x * newton)
    x = select(size.eq(1), math.inf, x)
    return apply(Opcode.WITH_GRADIENT_OF, apply(Opcode.COPYSIGN, x, p), select(p < 0, -x, x))


def _bessel(order: int, scaled: bool, x: Node) -> Node:
    """I₀ or I₁, by the power series near zero and by Hankel's expansion beyond."""
    is_near = abs(x) < _BESSEL_SWITCH
    near, far = select(is_near, x, 0), select(is_near, _BESSEL_SWITCH, abs(x))
    terms = [1 / (math.factorial(k) * math.factorial(k + order)) for k in range(36)]
    series = horner(0.25 * near * near, terms) * (0.5 * near if order else 1)
    ratios = [((2 * k - 1) ** 2 - 4 * order) / (8 * k) for k in range(1, 24)]
    terms = [math.prod(ratios[:k]) for k in range(len(ratios))]
    tail = horner(1 / far, terms) / (math.sqrt(2 * math.pi) * sqrt(far))
    tail = select(x < 0, -tail, tail) if order else tail
    if scaled:
        return select(is_near, series * _exp(-abs(near)), tail)
    return select(is_near, series, tail * _exp(far))


def _sinc(x: Node) -> Node:
    is_near = abs(x) < 0.1  # The quotient's derivatives cancel there.
    near, far = math.pi * select(is_near, x, 0), math.pi * select(is_near, 1, x)
    series = horner(-(near * near), [1 / math.factorial(2 * k + 1) for k in range(8)])
    return select(is_near, series, apply(Opcode.SIN, far) / far)


def _in_float64(name: str, function: Callable[..., Node]) -> None:
    elementwise(name, lambda *nodes: function(*(x.to(F64) for x in nodes)), is_long_formula=True)


_in_float64("lgamma", _lgamma)
_in_float64("digamma", _digamma)
_in_float64("polygamma", _polygamma)
_in_float64("erfinv", _erfinv)
_in_float64("i0", functools.partial(_bessel, 0, False))
_in_float64("special_i1", functools.partial(_bessel, 1, False))
_in_float64("special_i0e", functools.partial(_bessel, 0, True))
_in_float64("special_i1e", functools.partial(_bessel, 1, True))
elementwise("sinc", _sinc, is_long_formula=True)
