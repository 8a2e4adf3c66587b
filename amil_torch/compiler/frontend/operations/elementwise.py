"""ATen's elementwise operations on graph nodes. Each takes its options as ATen names them."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import torch

from ...ir.autodiff import sign
from ...ir.graph import BOOL, Node, Unsupported, apply, const, make, select, sqrt, stop_gradient
from ...ir.opcodes import FUNCTIONS, Opcode
from ...llvm.vecmath import EXPANSIONS, integer_power
from .. import pairs
from ..axes import Axes
from ..bundles import by_parts
from ..pairs import Pair, choose
from ..records import define

_LARGEST_PRODUCT = 8  # Beyond this, repeated multiplication is more than a few ulp out.
_GELU_CUBIC = 0.044715  # Of Hendrycks and Gimpel's approximation.


def _native(op: Opcode, x: Node, *rest: Node) -> Node:
    if not x.dtype.is_floating_point:
        raise Unsupported(f"the compiler has no {op} for integers")
    return apply(op, x, *rest)


def product_keeping_nan(a: Node, b: Node) -> Node:
    """A product that is folded to zero only where the other factor cannot be NaN or infinite."""
    risky = any(
        x.is_const(0) and y.op != Opcode.VAR and not y.is_const(0) for x, y in ((a, b), (b, a))
    )
    return apply(Opcode.MUL, a, b) if risky and a.dtype.is_floating_point else a * b


def _power(x: Node, y: Node) -> Node:
    if y.op == Opcode.CONST and float(y.attr).is_integer() and abs(y.attr) <= _LARGEST_PRODUCT:
        return integer_power(x, int(y.attr))
    if y.op == Opcode.CONST and abs(y.attr) == 0.5:  # torch takes a root, which is NaN at -inf.
        return sqrt(x) if y.attr > 0 else 1 / sqrt(x)
    return _native(Opcode.POW, x, y)


def _divide(a: Node, b: Node, rounding_mode: str | None = None) -> Node:
    if rounding_mode and not a.dtype.is_floating_point:
        rest = _remainder(a, b) if rounding_mode == "floor" else _integer_rest(a, b)
        return apply(Opcode.DIV, a - rest, b)
    if rounding_mode == "floor":
        return _floor_divide(a, b)
    return _native(Opcode.TRUNC, a / b) if rounding_mode else a / b


def _floor_divide(a: Node, b: Node) -> Node:
    """As Python's, which goes by the exact remainder: 1 // 0.1 is 9."""
    rest = apply(Opcode.FMOD, a, b)
    whole = apply(Opcode.RINT, (a - rest) / b) - _signs_differ(rest, b).to(a.dtype)
    quotient = stop_gradient(a / b)
    signed_zero = apply(Opcode.TRUNC, quotient * 0.5)
    return select(b.eq(0), quotient, select(whole.eq(0), signed_zero, whole))


def _signs_differ(rest: Node, divisor: Node) -> Node:
    return ~rest.eq(0) & ((rest < 0) ^ (divisor < 0))


def _integer_rest(a: Node, b: Node) -> Node:
    if b.op != Opcode.CONST or b.attr <= 0:  # Others can trap.
        raise Unsupported("the compiler divides integers by positive constants only")
    return a - apply(Opcode.DIV, a, b) * b


def _remainder(a: Node, b: Node) -> Node:
    rest = _native(Opcode.FMOD, a, b) if a.dtype.is_floating_point else _integer_rest(a, b)
    return select(_signs_differ(rest, b), rest + b, rest)


def _round(x: Node, decimals: int = 0) -> Node:
    scale = 10.0 ** abs(decimals)
    if decimals < 0:
        return _native(Opcode.RINT, x / scale) * scale
    return _native(Opcode.RINT, x * scale) / scale


def _clamp(x: Node, min: Node | None = None, max: Node | None = None) -> Node:
    numbers = [a.eq(a) for a in (min, max) if a is not None and _may_be_nan(a)]
    if min is not None and max is not None:  # In torch, limits that meet get no gradient.
        min = select(min.eq(max), stop_gradient(min), min)
    x = x if min is None else select(x < min, min, x)
    x = x if max is None else select(x > max, max, x)
    return select(functools.reduce(operator.and_, numbers), x, math.nan) if numbers else x


def never_nan(x: Node) -> Node:
    """Spares a limit its test. A tape holds a Python float as an input only if it is not NaN."""
    return x if x.op == Opcode.CONST else make(Opcode.WITHIN, [x], x.dtype, (-math.inf, math.inf))


def _may_be_nan(x: Node) -> bool:
    if x.op == Opcode.CONST:
        return math.isnan(x.attr)
    return x.dtype.is_floating_point and x.op != Opcode.WITHIN


def _isinf(x: Node) -> Node:
    return abs(x).eq(math.inf) if x.dtype.is_floating_point else const(False, BOOL)


def _softplus(x: Node, beta: Node | float = 1, threshold: Node | float = 20) -> Node:
    linear = x * beta > threshold
    growth = apply(Opcode.EXP, select(linear, 0, x * beta))
    return select(linear, x, apply(Opcode.LOG1P, growth) / beta)


def _elu(
    x: Node, alpha: Node | float = 1, scale: Node | float = 1, input_scale: Node | float = 1
) -> Node:
    return scale * select(x > 0, x, alpha * apply(Opcode.EXPM1, select(x > 0, 0, x) * input_scale))


def _gelu(x: Node, approximate: str = "none") -> Node:
    if approximate == "tanh":
        half, cubic = 0.5 * x, x + _GELU_CUBIC * x * x * x
        return half * (1 + apply(Opcode.TANH, math.sqrt(2 / math.pi) * cubic))
    return 0.5 * x * (1 + apply(Opcode.ERF, x * math.sqrt(0.5)))


def _nan_to_num(
    x: Node, nan: Node | None = None, posinf: Node | None = None, neginf: Node | None = None
) -> Node:
    if not x.dtype.is_floating_point:
        return x
    largest = torch.finfo(x.dtype).max
    x = select(x.eq(math.inf), largest if posinf is None else posinf, x)
    x = select(x.eq(-math.inf), -largest if neginf is None else neginf, x)
    return select(x.eq(x), x, 0 if nan is None else nan)


def _lerp(a: Node, b: Node, weight: Node) -> Node:
    """From the nearer end, so that both ends are exact."""
    near = abs(weight) < 0.5
    return select(near, a, b) + select(near, weight, weight - 1) * (b - a)


def _shift(op: Opcode, x: Node, count: Node) -> Node:
    """LLVM leaves a count beyond the width undefined. In torch it shifts all bits out."""
    last = 8 * x.dtype.itemsize - 1
    if count.op == Opcode.CONST and 0 <= count.attr <= last:
        return apply(op, x, count)
    inside = (count >= 0) & (count <= last)
    shifted = apply(op, x, select(inside, count, last))
    return shifted if op == Opcode.SHR else select(inside, shifted, 0)


def _logaddexp(a: Node, b: Node) -> Node:
    gap = select(a.eq(b), 0, -abs(a - b))
    return apply(Opcode.MAX, a, b) + apply(Opcode.LOG1P, apply(Opcode.EXP, gap))


def _softplus_backward(grad: Node, x: Node, beta: Node, threshold: Node) -> Node:
    return select(x * beta > threshold, grad, grad * apply(Opcode.SIGMOID, x * beta))


def elementwise(names: str, real: Any, of_pairs: Any = None, **fields: Any) -> None:
    """With `axes=None`, only the overloads that torch tags as elementwise count as such."""
    fields = {"axes": Axes.broadcast, "stays_rolled": lambda op: True, **fields}
    define(names, entry=real, complex_entry=of_pairs, **fields)


def _arithmetic(names: str, entry: Any, **fields: Any) -> None:
    """For a formula in operators, which pairs have too."""
    elementwise(names, entry, entry, **fields)


_comparison = functools.partial(elementwise, compares=True, takes_any_float=True, axes=None)
_sinh = functools.partial(pairs.hyperbolic, Opcode.SINH, Opcode.COSH)
_cosh = functools.partial(pairs.hyperbolic, Opcode.COSH, Opcode.SINH)
_COMPLEX_FUNCTIONS: dict[Opcode, Callable[[Pair], Pair]] = {
    Opcode.EXP: pairs.complex_exp,
    Opcode.LOG: pairs.complex_log,
    Opcode.SQRT: pairs.complex_sqrt,
    Opcode.SINH: _sinh,
    Opcode.COSH: _cosh,
    Opcode.TANH: pairs.complex_tanh,
    Opcode.SIN: lambda z: _sinh(z * 1j) * -1j,
    Opcode.COS: lambda z: _cosh(z * 1j),
    Opcode.TAN: lambda z: pairs.complex_tanh(z * 1j) * -1j,
}
for code in FUNCTIONS:
    real, of_pairs = functools.partial(_native, code), _COMPLEX_FUNCTIONS.get(code)
    elementwise(str(code), real, of_pairs, is_long_formula=code in EXPANSIONS)

_arithmetic("add", lambda a, b, alpha=1: a + b * alpha, takes_any_float=True)
_arithmetic("sub", lambda a, b, alpha=1: a - b * alpha, takes_any_float=True)
_arithmetic("rsub", lambda a, b, alpha=1: b - a * alpha, takes_any_float=True)
_arithmetic("mul", operator.mul, takes_any_float=True, only_multiplies=True)
_arithmetic("div", _divide, takes_any_float=True)
elementwise("floor_divide", lambda a, b: _divide(a, b, "floor"))
elementwise("remainder", _remainder)
_arithmetic("neg", operator.neg)
# vmap has no rule for a lazy negation.
_arithmetic("_neg_view", operator.neg, replay=lambda op, x: -x)
_arithmetic("abs", abs, axes=None)
elementwise("sign", sign)
elementwise("sgn", sign, pairs.complex_sign)
_arithmetic("reciprocal", lambda x: 1 / x)
elementwise("rsqrt", lambda x: 1 / sqrt(x), lambda z: 1 / pairs.complex_sqrt(z))
elementwise("pow", _power, pairs.complex_power)
elementwise("exp2", lambda x: apply(Opcode.POW, x.like(2), x))
elementwise("logaddexp", _logaddexp)
elementwise("round", _round)
elementwise("frac", lambda x: x - _native(Opcode.TRUNC, x))
elementwise("maximum", lambda a, b: apply(Opcode.MAX, a, b))
elementwise("minimum", lambda a, b: apply(Opcode.MIN, a, b))
elementwise("fmax", lambda a, b: select((b > a) | ~a.eq(a), b, a))
elementwise("fmin", lambda a, b: select((b < a) | ~a.eq(a), b, a))
elementwise("clamp clamp_min", _clamp, takes_any_float=True)
elementwise("clamp_max", lambda x, max: _clamp(x, None, max), takes_any_float=True)
elementwise("hardtanh", lambda x, low=-1, high=1: select(x <= low, low, select(x >= high, high, x)))
elementwise("relu", lambda x: select(x <= 0, 0, x))
elementwise("leaky_relu", lambda x, negative_slope=0.01: select(x > 0, x, x * negative_slope))
elementwise("softplus", _softplus, is_long_formula=True)
elementwise("elu", _elu, is_long_formula=True)
elementwise("celu", lambda x, alpha=1: _elu(x, alpha, 1, 1 / alpha), is_long_formula=True)
elementwise("gelu", _gelu, is_long_formula=True)
elementwise("silu", lambda x: x * apply(Opcode.SIGMOID, x), is_long_formula=True)
elementwise("mish", lambda x: x * apply(Opcode.TANH, _softplus(x)), is_long_formula=True)
elementwise(
    "copysign", lambda x, by: abs(x) * select((by < 0) | (1 / by < 0), by.like(-1), 1), axes=None
)
elementwise(
    "heaviside", lambda x, at_zero: select(x.eq(0), at_zero, (x > 0).to(x.dtype)), axes=None
)
elementwise("lerp", _lerp, lambda a, b, weight: a + weight * (b - a))
_arithmetic("addcmul", lambda x, a, b, value=1: x + a * b * value)
_arithmetic("addcdiv", lambda x, a, b, value=1: x + a / b * value)
elementwise("nan_to_num", _nan_to_num)
elementwise("tanh_backward", lambda grad, y: grad * (1 - y * y))
elementwise("sigmoid_backward", lambda grad, y: grad * (1 - y) * y)
elementwise("threshold_backward", lambda grad, x, threshold: select(x <= threshold, 0, grad))
elementwise("softplus_backward", _softplus_backward)
elementwise("bitwise_and logical_and", operator.and_)
elementwise("bitwise_or logical_or", operator.or_)
elementwise("bitwise_xor logical_xor", operator.xor)
elementwise("bitwise_not logical_not", operator.invert)
elementwise("lshift", functools.partial(_shift, Opcode.SHL))
elementwise("rshift", functools.partial(_shift, Opcode.SHR))
# With one argument, `where` is `nonzero`.
elementwise(
    "where",
    lambda condition, a, b: select(condition.to(BOOL), a, b),
    choose,
    fixed_shape=False,
    axes=None,
)
elementwise(
    "masked_fill",
    lambda x, mask, value: select(mask.to(BOOL), value, x),
    lambda z, mask, value: choose(mask, value, z),
    takes_any_float=True,
)
_arithmetic("copy", lambda old, new, non_blocking=False: new)
_arithmetic("fill", lambda old, value: value, takes_any_float=True)
_arithmetic("zero", lambda old: old.like(0))
_arithmetic("clone _to_copy", lambda x, **layout: x)
elementwise("detach", stop_gradient, lambda z: by_parts(stop_gradient, z))

_comparison("lt", operator.lt)
_comparison("le", operator.le)
_comparison("gt", operator.gt)
_comparison("ge", operator.ge)
_comparison("eq", Node.eq, Pair.eq)
_arithmetic("ne", lambda a, b: ~a.eq(b), compares=True, takes_any_float=True, axes=None)
_arithmetic("isnan", lambda x: ~x.eq(x), compares=True)
elementwise("isinf", _isinf, compares=True)

elementwise("_conj _conj_physical conj_physical", None, Pair.conj)
elementwise("complex", None, lambda a, b: Pair(a.real, b.real))
elementwise("polar", None, lambda size, angle: pairs.polar(size.real, angle.real))
elementwise("angle", None, pairs.angle)

# These take torch's definitions, but torch does not tag them all as elementwise.
define("threshold softshrink hardshrink _prelu_kernel special_log_ndtr", axes=Axes.broadcast)
define("hardswish hardswish_backward hardsigmoid hardsigmoid_backward", axes=Axes.broadcast)
define("log_sigmoid_forward log_sigmoid_backward elu_backward gelu_backward", axes=Axes.broadcast)
define("leaky_relu_backward hardtanh_backward mish_backward", axes=Axes.broadcast)
define(
    "binary_cross_entropy_with_logits",
    axes=lambda ties, op: (
        ties.broadcast(op) if op.option("reduction") == 0 else ties.leading(0, [])
    ),
)
