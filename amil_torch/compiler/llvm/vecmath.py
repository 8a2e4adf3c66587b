"""Elementary functions as branch-free arithmetic, which keeps them in vector registers.

Each is accurate to a few ulp, and treats NaN, infinities, zeros and negative arguments as C does.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction

import torch

from ..ir.graph import BOOL, F32, F64, I32, I64, Node, apply, const, guard, make, select, sqrt
from ..ir.opcodes import Opcode
from .polynomials import series

_LN2 = Fraction("0.693147180559945309417232121458176568075500134360255254120680")
_LN10 = Fraction("2.302585092994045684017991454684364207601101488628772976033328")
_HALF_PI = Fraction("1.570796326794896619231321691639751442098584699687552910487472")
MANTISSA = {F32: 23, F64: 52}
BIAS = {F32: 127, F64: 1023}
_SAME_WIDTH = {F32: I32, F64: I64, I32: F32, I64: F64}
_SATURATED = 40.0  # Beyond this, exp(-x) is lost beside 1.


def _exp_term(k: int) -> Fraction:
    return Fraction(1, math.factorial(k + 2))


def _sin_term(k: int) -> Fraction:
    return Fraction((-1) ** (k + 1), math.factorial(2 * k + 3))


def _cos_term(k: int) -> Fraction:
    return Fraction((-1) ** (k + 1), math.factorial(2 * k + 2))


def _log_term(k: int) -> Fraction:
    return Fraction(2, 2 * k + 3)


def _log_tail_term(k: int) -> Fraction:
    return _log_term(k + 1)


def _atan_term(k: int) -> Fraction:
    return Fraction((-1) ** (k + 1), 2 * k + 3)


def bitcast(x: Node) -> Node:
    return make(Opcode.BITCAST, (x,), _SAME_WIDTH[x.dtype])


def fma(a: Node, b: Node | float, c: Node) -> Node:
    return apply(Opcode.FMA, a, b, c)


def copysign(size: Node, sign: Node) -> Node:
    return apply(Opcode.COPYSIGN, size, sign)


def _clamp(x: Node, low: float, high: float) -> Node:
    return select(x < low, low, select(x > high, high, x))


def _libm(name: str, *args: Node) -> Node:
    return make(Opcode.LIBM, args, args[0].dtype, name)


def split(value: Fraction, dtype: torch.dtype, count: int) -> list[float]:
    """Floats whose exact sum is ever closer to `value`."""
    parts: list[float] = []
    for _ in range(count):
        parts.append(const(float(value - sum(map(Fraction, parts))), dtype).attr)
    return parts


def _shifter(dtype: torch.dtype) -> Node:
    """Adding this pushes a float's fraction out, and leaves its integer part in the low bits."""
    return const(1.5 * 2 ** MANTISSA[dtype], dtype)


def _reduce(x: Node, period: Fraction, parts: int) -> tuple[Node, Node]:
    """The integer k and the remainder r of x = k period + r."""
    shifter = _shifter(x.dtype)
    shifted = x * float(1 / period) + shifter
    for part in split(period, x.dtype, parts):
        x = fma(shifted - shifter, -part, x)
    return bitcast(shifted) - bitcast(shifter), x


def power_of_two(k: Node) -> Node:
    dtype = _SAME_WIDTH[k.dtype]
    return bitcast((k + BIAS[dtype]) << MANTISSA[dtype])


def _expm1_small(r: Node) -> Node:
    return r * r * series(r, _exp_term, -0.35, 0.35) + r


def exp(x: Node, tail: Node | float = 0) -> Node:
    limit = 1.3 * BIAS[x.dtype] * math.log(2)
    k, r = _reduce(_clamp(x, -limit, limit), _LN2, 2)
    # Two factors reach subnormal and infinite results.
    return (1 + _expm1_small(r + tail)) * power_of_two(k >> 1) * power_of_two(k - (k >> 1))


def _expm1_saturating(x: Node) -> Node:
    k, r = _reduce(_clamp(x, -_SATURATED, _SATURATED), _LN2, 2)
    return power_of_two(k) * _expm1_small(r) + (power_of_two(k) - 1)


def expm1(x: Node) -> Node:
    return copysign(select(x > _SATURATED, exp(x), _expm1_saturating(x)), x)


def tanh(x: Node) -> Node:
    e = _expm1_saturating(2 * abs(x))
    return copysign(e / (e + 2), x)


def _half_exp_when_large(a: Node, otherwise: Node) -> Node:
    root = exp(0.5 * a)
    return guard(a > _SATURATED, [0.5 * root * root], [otherwise])[0]


def sinh(x: Node) -> Node:
    e = _expm1_saturating(abs(x))
    return copysign(_half_exp_when_large(abs(x), 0.5 * (e + e / (e + 1))), x)


def cosh(x: Node) -> Node:
    e = _expm1_saturating(abs(x)) + 1
    return _half_exp_when_large(abs(x), 0.5 * (e + 1 / e))


def _bounds(x: Node) -> tuple[float, float]:
    low, high = x.attr if x.op == Opcode.WITHIN else (-math.inf, math.inf)
    return low, high


def _is_normal(x: Node) -> bool:
    return _bounds(x)[0] >= torch.finfo(x.dtype).tiny and _bounds(x)[1] < math.inf


def _frexp(x: Node) -> tuple[Node, Node]:
    """The exponent e and the fraction m of x = 2^e m, with m between √½ and √2."""
    bits, shifter = MANTISSA[x.dtype], _shifter(x.dtype)
    subnormal = const(False, BOOL) if _is_normal(x) else x < torch.finfo(x.dtype).tiny
    word = bitcast(select(subnormal, x * 2.0**bits, x))
    # The bias keeps the word positive, since AVX2 has no signed shift of 64 bits.
    bias, least = BIAS[x.dtype], bitcast(x.like(math.sqrt(0.5)))
    biased = word - least + (bias << bits)
    exponent = bitcast(((biased >> bits) & (4 * bias + 3)) | bitcast(shifter)) - (shifter + bias)
    return select(subnormal, exponent - bits, exponent), bitcast((biased & (2**bits - 1)) + least)


def _log_edges(x: Node, regular: Node) -> Node:
    if _is_normal(x):
        return regular
    edge = select(x.eq(0), -math.inf, select(x > 0, x, math.nan))
    return select((x > 0) & (x < math.inf), regular, edge)


def _log_of_fraction(m: Node) -> Node:
    s = (m - 1) / (m + 1)
    return s * (s * s * series(s * s, _log_term, 0, 0.0295) + 2)


def log(x: Node) -> Node:
    e, m = _frexp(x)
    return _log_edges(x, e * math.log(2) + _log_of_fraction(m))


def log2(x: Node) -> Node:
    e, m = _frexp(x)
    return _log_edges(x, e + _log_of_fraction(m) * float(1 / _LN2))


def log1p(x: Node) -> Node:
    u = 1 + x
    return copysign(log(u) + select((u > 0) & (u < math.inf), (x - (u - 1)) / u, 0), x)


def _two_sum(larger: Node, smaller: Node) -> tuple[Node, Node]:
    # "stop" keeps a product from being fused into the sum, which would change what was rounded.
    larger, smaller = apply(Opcode.STOP, larger), apply(Opcode.STOP, smaller)
    total = larger + smaller
    return total, smaller - (total - larger)


def two_product(a: Node, b: Node | float) -> tuple[Node, Node]:
    product = apply(Opcode.STOP, a * b)
    return product, fma(a, b, -product)


def _log_extended(x: Node) -> tuple[Node, Node]:
    """The logarithm as a head and a tail, since `power` multiplies its error by the exponent."""
    e, m = _frexp(x)
    divisor, divisor_tail = _two_sum(x.like(1), m)
    s = (m - 1) / divisor
    s_tail = (fma(-s, divisor, m - 1) - s * divisor_tail) / divisor
    z, z_tail = two_product(s, s)
    cube, cube_tail = two_product(z, s)
    third, third_tail = split(_log_term(0), x.dtype, 2)
    cubic, tail = two_product(cube, third)
    tail += cube * third_tail + (cube_tail + z_tail * s) * third + 2 * s_tail / (1 - z)
    tail += cube * z * series(z, _log_tail_term, 0, 0.0295)
    ln2, ln2_tail = split(_LN2, x.dtype, 2)
    head, rounding = two_product(e, ln2)
    tail += rounding + e * ln2_tail
    for part in (2 * s, cubic):
        head, rounding = _two_sum(head, part)
        tail += rounding
    head, tail = _two_sum(head, tail)
    return _log_edges(x, head), tail


def log10(x: Node) -> Node:
    """It is rounded only once, so a power of ten gives a whole number."""
    head, tail = _log_extended(x)
    scale, scale_tail = split(1 / _LN10, x.dtype, 2)
    return _log_edges(x, fma(head, scale, head * scale_tail + tail * scale))


def integer_power(x: Node, n: int) -> Node:
    if n < 0:
        return 1 / integer_power(x, -n)
    if n < 2:
        return x if n else x.like(1)
    half = integer_power(x, n // 2)
    return half * half * x if n % 2 else half * half


def _power_by_roots(x: Node, exponent: Fraction) -> Node:
    base = select(x.eq(-math.inf) | x.eq(0), abs(x), x)
    whole, part = divmod(abs(exponent), 1)
    result = integer_power(base, whole)
    while part:
        base = sqrt(base)
        digit, part = divmod(2 * part, 1)
        result = result * base if digit else result
    return result if exponent > 0 else 1 / result


def power(x: Node, y: Node) -> Node:
    if y.op == Opcode.CONST and abs(y.attr) <= 4 and (8 * y.attr).is_integer():
        exact = Fraction(y.attr)
        return integer_power(x, int(exact)) if exact.denominator == 1 else _power_by_roots(x, exact)
    if x.dtype == F32:
        size = exp(y.to(F64) * log(abs(x).to(F64))).to(F32)
    else:
        head, tail = _log_extended(abs(x))
        product, rounding = two_product(y, head)
        size = exp(product, select(abs(product) < 1000, y * tail + rounding, 0))
    whole = apply(Opcode.FLOOR, y).eq(y)
    odd = whole & ~apply(Opcode.FLOOR, 0.5 * y).eq(0.5 * y)
    signed = select(odd, copysign(size, x), size)
    result = select((x < 0) & (x > -math.inf) & ~whole, math.nan, signed)
    return select(y.eq(0) | x.eq(1) | (x.eq(-1) & abs(y).eq(math.inf)), 1, result)


def _sin_cos_small(r: Node, radius: float) -> tuple[Node, Node]:
    z, reach = r * r, 1.01 * radius**2
    return r * z * series(z, _sin_term, 0, reach) + r, z * series(z, _cos_term, 0, reach) + 1


def sin_cos(quadrant: Node, r: Node) -> tuple[Node, Node]:
    """Of the angle quadrant · π/2 + r."""
    s, c = _sin_cos_small(r, math.pi / 4)
    sine, cosine = select((quadrant & 1).eq(0), s, c), select((quadrant & 1).eq(0), c, s)
    sine = select((quadrant & 2).eq(0), sine, -sine)
    return sine, select(((quadrant + 1) & 2).eq(0), cosine, -cosine)


def circular(name: str, sine: Node, cosine: Node) -> Node:
    return {"sin": sine, "cos": cosine, "tan": sine / cosine}[name]


def _circular(name: str, x: Node) -> Node:
    radius = max(map(abs, _bounds(x)))
    small = radius <= math.pi / 2
    value = circular(
        name, *(_sin_cos_small(x, radius) if small else sin_cos(*_reduce(x, _HALF_PI, 3)))
    )
    reducible = 2.0 ** (MANTISSA[x.dtype] // 2 + 3)
    if radius < reducible:
        return value
    value = value if name == "cos" else select(x.eq(0), x, value)  # For the sign of -0.0.
    return guard(abs(x) > reducible, [_libm(name, x)], [value])[0]


def atan(x: Node) -> Node:
    a = abs(x)
    far, middle = a > math.tan(3 * math.pi / 8), a > math.tan(math.pi / 8)
    r = select(far, -1, select(middle, a - 1, a)) / select(far, a, select(middle, a + 1, 1))
    offset = select(far, math.pi / 2, select(middle, x.like(math.pi / 4), 0))
    return copysign(offset + (r * r * r * series(r * r, _atan_term, 0, 0.172) + r), x)


def _log_of_double_when_large(a: Node, otherwise: Node) -> Node:
    return guard(a > 2.0**28, [log(a) + math.log(2)], [otherwise])[0]


def asinh(x: Node) -> Node:
    a = abs(x)
    return copysign(_log_of_double_when_large(a, log1p(a + a * a / (1 + sqrt(1 + a * a)))), x)


def acosh(x: Node) -> Node:
    near = log1p(x - 1 + sqrt((x - 1) * (x + 1)))
    return select(x < 1, math.nan, _log_of_double_when_large(x, near))


EXPANSIONS: dict[Opcode, Callable[..., Node]] = {
    Opcode.EXP: exp,
    Opcode.EXPM1: expm1,
    Opcode.LOG: log,
    Opcode.LOG1P: log1p,
    Opcode.LOG2: log2,
    Opcode.LOG10: log10,
    Opcode.POW: power,
    Opcode.SIN: lambda x: _circular("sin", x),
    Opcode.COS: lambda x: _circular("cos", x),
    Opcode.TAN: lambda x: _circular("tan", x),
    Opcode.SINH: sinh,
    Opcode.COSH: cosh,
    Opcode.TANH: tanh,
    Opcode.SIGMOID: lambda x: 1 / (1 + exp(-x)),
    Opcode.ASIN: lambda x: atan(x / sqrt((1 - x) * (1 + x))),
    Opcode.ACOS: lambda x: 2 * atan(sqrt((1 - x) / (1 + x))),
    Opcode.ATAN: atan,
    Opcode.ASINH: asinh,
    Opcode.ACOSH: acosh,
    Opcode.ATANH: lambda x: copysign(0.5 * log1p(2 * abs(x) / (1 - abs(x))), x),
    # The inner choice is one instruction on x86, and passes on a NaN in b.
    Opcode.MAX: lambda a, b: select(a.eq(a), select(a > b, a, b), a),
    Opcode.MIN: lambda a, b: select(a.eq(a), select(a < b, a, b), a),
    # These are rare enough to go through the C library, a lane at a time, or `gpu/libm.py`.
    Opcode.ERF: lambda x: _libm("erf", x),
    Opcode.ERFC: lambda x: _libm("erfc", x),
    Opcode.ATAN2: lambda a, b: _libm("atan2", a, b),
    # Windows has no hypotf.
    Opcode.HYPOT: lambda a, b: _libm("hypot", a.to(F64), b.to(F64)).to(a.dtype),
    Opcode.FMOD: lambda a, b: _libm("fmod", a, b),
}
