"""ATen's elementwise operations on graph nodes. Each takes its options as ATen names them."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable

import torch

from ..cpu.vecmath import integer_power
from ..ir.autodiff import sign
from ..ir.graph import BOOL, Node, Unsupported, apply, const, make, select, sqrt, stop_gradient
from ..ir.opcodes import FUNCTIONS, Opcode
from .special import SPECIAL

_LARGEST_PRODUCT = 8  # Beyond this, repeated multiplication is more than a few ulp out.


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
    return select(
        b.eq(0), quotient, select(whole.eq(0), apply(Opcode.TRUNC, quotient * 0.5), whole)
    )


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
    return select(
        linear, x, apply(Opcode.LOG1P, apply(Opcode.EXP, select(linear, 0, x * beta))) / beta
    )


def _elu(
    x: Node, alpha: Node | float = 1, scale: Node | float = 1, input_scale: Node | float = 1
) -> Node:
    return scale * select(x > 0, x, alpha * apply(Opcode.EXPM1, select(x > 0, 0, x) * input_scale))


def _gelu(x: Node, approximate: str = "none") -> Node:
    if approximate == "tanh":
        return (
            0.5 * x * (1 + apply(Opcode.TANH, math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x)))
        )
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


# Operands have the result's type.
ARITHMETIC: dict[str, Callable[..., Node]] = {
    **{str(op): functools.partial(_native, op) for op in FUNCTIONS},
    **SPECIAL,
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": operator.mul,
    "div": _divide,
    "floor_divide": lambda a, b: _divide(a, b, "floor"),
    "remainder": _remainder,
    "neg": operator.neg,
    "_neg_view": operator.neg,
    "abs": abs,
    "sign": sign,
    "sgn": sign,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / sqrt(x),
    "pow": _power,
    "exp2": lambda x: apply(Opcode.POW, x.like(2), x),
    "logaddexp": _logaddexp,
    "round": _round,
    "frac": lambda x: x - _native(Opcode.TRUNC, x),
    "maximum": lambda a, b: apply(Opcode.MAX, a, b),
    "minimum": lambda a, b: apply(Opcode.MIN, a, b),
    "fmax": lambda a, b: select((b > a) | ~a.eq(a), b, a),
    "fmin": lambda a, b: select((b < a) | ~a.eq(a), b, a),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "hardtanh": lambda x, low=-1, high=1: select(x <= low, low, select(x >= high, high, x)),
    "relu": lambda x: select(x <= 0, 0, x),
    "leaky_relu": lambda x, negative_slope=0.01: select(x > 0, x, x * negative_slope),
    "softplus": _softplus,
    "elu": _elu,
    "celu": lambda x, alpha=1: _elu(x, alpha, 1, 1 / alpha),
    "gelu": _gelu,
    "silu": lambda x: x * apply(Opcode.SIGMOID, x),
    "mish": lambda x: x * apply(Opcode.TANH, _softplus(x)),
    "copysign": lambda x, by: abs(x) * select((by < 0) | (1 / by < 0), by.like(-1), 1),
    "heaviside": lambda x, at_zero: select(x.eq(0), at_zero, (x > 0).to(x.dtype)),
    "lerp": _lerp,
    "addcmul": lambda x, a, b, value=1: x + a * b * value,
    "addcdiv": lambda x, a, b, value=1: x + a / b * value,
    "nan_to_num": _nan_to_num,
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "sigmoid_backward": lambda grad, y: grad * (1 - y) * y,
    "threshold_backward": lambda grad, x, threshold: select(x <= threshold, 0, grad),
    "softplus_backward": lambda grad, x, beta, threshold: select(
        x * beta > threshold, grad, grad * apply(Opcode.SIGMOID, x * beta)
    ),
    "bitwise_and": operator.and_,
    "bitwise_or": operator.or_,
    "bitwise_xor": operator.xor,
    "bitwise_not": operator.invert,
    "lshift": functools.partial(_shift, Opcode.SHL),
    "rshift": functools.partial(_shift, Opcode.SHR),
    "logical_and": operator.and_,
    "logical_or": operator.or_,
    "logical_xor": operator.xor,
    "logical_not": operator.invert,
    "where": lambda condition, a, b: select(condition.to(BOOL), a, b),
    "masked_fill": lambda x, mask, value: select(mask.to(BOOL), value, x),
    "copy": lambda old, new, non_blocking=False: new,
    "fill": lambda old, value: value,
    "zero": lambda old: old.like(0),
    "clone": lambda x, **layout: x,
    "_to_copy": lambda x, **layout: x,
    "detach": stop_gradient,
}

# Operands have their common type, and the result is a truth value.
TESTS: dict[str, Callable[..., Node]] = {
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "eq": Node.eq,
    "ne": lambda a, b: ~a.eq(b),
    "isnan": lambda x: ~x.eq(x),
    "isinf": _isinf,
}
