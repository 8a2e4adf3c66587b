"""The meaning of PTX's arithmetic, in C. Operands are C expressions of the union `reg`."""

import re

INTEGER, FLOAT = "[bus](?:16|32|64)", "f(?:32|64)"
ROUNDING = r"(?:\.r[nzmp])"
FLUSH, SATURATE = r"(?:\.ftz)?", r"(?:\.sat)?"
DIRECTED = {"rz": "FE_TOWARDZERO", "rm": "FE_DOWNWARD", "rp": "FE_UPWARD"}
TO_WHOLE = {"rni": "nearbyint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
ORDERS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
UNSIGNED_ORDERS = {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}

# In a formula a, b and c are operands of the instruction's type, and A to D are whole registers.
# n is the type's width, `wide` the type of twice that, and f the suffix of C's float functions.
FORMULAS = {
    rf"mov\.(?:{INTEGER}|{FLOAT}|pred)": "{a}",
    rf"selp\.(?:{INTEGER}|{FLOAT})": "{C}.u8 & 1 ? {a} : {b}",
    rf"and\.(?:{INTEGER}|pred)": "{a} & {b}",
    rf"or\.(?:{INTEGER}|pred)": "{a} | {b}",
    rf"xor\.(?:{INTEGER}|pred)": "{a} ^ {b}",
    rf"not\.(?:{INTEGER}|pred)": "~{a}",
    rf"add\.{INTEGER}|add{ROUNDING}?{FLUSH}{SATURATE}\.{FLOAT}": "{a} + {b}",
    rf"sub\.{INTEGER}|sub{ROUNDING}?{FLUSH}{SATURATE}\.{FLOAT}": "{a} - {b}",
    rf"mul\.lo\.{INTEGER}|mul{ROUNDING}?{FLUSH}{SATURATE}\.{FLOAT}": "{a} * {b}",
    rf"neg\.{INTEGER}|neg{FLUSH}\.{FLOAT}": "-{a}",
    rf"mad\.lo\.{INTEGER}": "{a} * {b} + {c}",
    rf"mul\.hi\.{INTEGER}": "({wide}){a} * {b} >> {n}",
    rf"mad\.hi\.{INTEGER}": "(({wide}){a} * {b} >> {n}) + {c}",
    r"mul\.wide\.[us](?:16|32)": "({wide}){a} * {b}",
    r"mad\.wide\.[us](?:16|32)": "({wide}){a} * {b} + {C}.{wide}",
    # A GPU does not trap on a division by zero. Its result is unspecified.
    rf"div\.{INTEGER}": "{b} ? ({wide}){a} / {b} : -1",
    rf"rem\.{INTEGER}": "{b} ? ({wide}){a} % {b} : -1",
    rf"abs\.{INTEGER}": "{a} < 0 ? -{a} : {a}",
    rf"min\.{INTEGER}": "{a} < {b} ? {a} : {b}",
    rf"max\.{INTEGER}": "{a} > {b} ? {a} : {b}",
    rf"shl\.{INTEGER}": "{B}.u32 < {n} ? (u64){a} << {B}.u32 : 0",
    rf"shr\.{INTEGER}": "(s128){a} >> ({B}.u32 < {n} ? {B}.u32 : {n})",
    r"shf\.l\.wrap\.b32": "((u64){b} << 32 | {a}) << ({c} & 31) >> 32",
    r"shf\.r\.wrap\.b32": "((u64){b} << 32 | {a}) >> ({c} & 31)",
    r"shf\.l\.clamp\.b32": "((u64){b} << 32 | {a}) << ({c} < 32 ? {c} : 32) >> 32",
    r"shf\.r\.clamp\.b32": "((u64){b} << 32 | {a}) >> ({c} < 32 ? {c} : 32)",
    r"bfe\.u(?:32|64)": "bit_field({a}, {B}.u8, {C}.u8, {n}, 0)",
    r"bfe\.s(?:32|64)": "bit_field({a}, {B}.u8, {C}.u8, {n}, 1)",
    r"bfi\.b(?:32|64)": "insert_bits({a}, {b}, {C}.u8, {D}.u8, {n})",
    r"brev\.b(?:32|64)": "reverse_bits({a}, {n})",
    r"popc\.b(?:32|64)": "__builtin_popcountll({a})",
    r"clz\.b(?:32|64)": "{a} ? __builtin_clzll({a}) - (64 - {n}) : {n}",
    r"prmt\.b32": "permute_bytes({a}, {b}, {c})",
    rf"div{ROUNDING}{FLUSH}\.{FLOAT}": "{a} / {b}",
    rf"rcp{ROUNDING}{FLUSH}\.{FLOAT}": "1 / {a}",
    rf"sqrt{ROUNDING}{FLUSH}\.{FLOAT}": "sqrt{f}({a})",
    rf"(?:fma|mad){ROUNDING}{FLUSH}{SATURATE}\.{FLOAT}": "fma{f}({a}, {b}, {c})",
    rf"abs{FLUSH}\.{FLOAT}": "fabs{f}({a})",
    rf"copysign\.{FLOAT}": "copysign{f}({b}, {a})",
    rf"min{FLUSH}\.{FLOAT}": "float_min({a}, {b})",
    rf"max{FLUSH}\.{FLOAT}": "float_max({a}, {b})",
    rf"min{FLUSH}\.NaN\.f32": "isunordered({a}, {b}) ? NAN : float_min({a}, {b})",
    rf"max{FLUSH}\.NaN\.f32": "isunordered({a}, {b}) ? NAN : float_max({a}, {b})",
    rf"testp\.finite\.{FLOAT}": "!!isfinite({a})",
    rf"testp\.infinite\.{FLOAT}": "!!isinf({a})",
    rf"testp\.number\.{FLOAT}": "{a} == {a}",
    rf"testp\.notanumber\.{FLOAT}": "{a} != {a}",
    rf"setp\.nan{FLUSH}\.{FLOAT}": "isunordered({a}, {b})",
    rf"setp\.num{FLUSH}\.{FLOAT}": "!isunordered({a}, {b})",
}
for name, sign in ORDERS.items():
    test = f"{{a}} {sign} {{b}}"
    FORMULAS[rf"setp\.{name}\.{INTEGER}"] = test
    FORMULAS[rf"setp\.{name}{FLUSH}\.{FLOAT}"] = "!isunordered({a}, {b}) && " + test
    FORMULAS[rf"setp\.{name}u{FLUSH}\.{FLOAT}"] = "isunordered({a}, {b}) || " + test
for name, sign in UNSIGNED_ORDERS.items():
    FORMULAS[rf"setp\.{name}\.u(?:16|32|64)"] = f"{{a}} {sign} {{b}}"
_FORMULAS = [(re.compile(pattern), formula) for pattern, formula in FORMULAS.items()]

_WHOLE = r"[us](?:8|16|32|64)"
_CONVERSION = re.compile(
    rf"cvt(?:\.{_WHOLE}\.{_WHOLE}|\.r[nzmp]i{FLUSH}{SATURATE}\.(?:{_WHOLE}|{FLOAT})\.{FLOAT}"
    rf"|{ROUNDING}{FLUSH}{SATURATE}\.(?:{FLOAT}\.{_WHOLE}|f32\.f64)"
    rf"|{FLUSH}{SATURATE}\.(?:{FLOAT}\.f32|f64\.f64))"
)


def c_type(kind):
    return "u8" if kind == "pred" else kind.replace("b", "u")


def width(kind):
    return int(c_type(kind)[1:])


def assign(target, kind, value):
    """Integers fill the register, as PTX extends one that is wider than the instruction's type."""
    if kind[0] == "f":
        return f"{target}.{kind} = {value};"
    return f"{target}.u64 = ({c_type(kind)})({value});"


def arithmetic(opcode, target, sources):
    """The C statement of an instruction that reads and writes only registers."""
    name, *modifiers, kind = opcode.split(".")
    values = [f"{x}.{c_type(kind)}" for x in sources]
    if "ftz" in modifiers and kind == "f32":
        values = [f"flush({x})" for x in values]
    if _CONVERSION.fullmatch(opcode):
        result = modifiers[-1]
        value = _converted(values[0], kind, result, TO_WHOLE.get(modifiers[0]))
    else:
        formula = next((x for pattern, x in _FORMULAS if pattern.fullmatch(opcode)), None)
        if formula is None:
            raise ValueError(f"unknown instruction {opcode}")
        wide = f"{c_type(kind)[0]}{2 * width(kind)}"
        result = "pred" if name in ("setp", "testp") else wide if "wide" in modifiers else kind
        operands = dict(zip("abc", values, strict=False)) | dict(zip("ABCD", sources, strict=False))
        value = formula.format(n=width(kind), wide=wide, f="f" * (kind == "f32"), **operands)
    if "sat" in modifiers and result[0] == "f":
        value = f"saturate({value})"
    if "ftz" in modifiers and result == "f32":
        value = f"flush({value})"
    statement = assign(target, result, value)
    if modifiers and modifiers[0] in DIRECTED:
        return f"fesetround({DIRECTED[modifiers[0]]}); {statement} fesetround(FE_TONEAREST);"
    return statement


def _converted(value, source, result, to_whole):
    if not to_whole:
        return f"({result}){value}"
    value = f"{to_whole}({value})"
    if result[0] == "f":
        return value
    bits = width(result)
    low, high = (-(2 ** (bits - 1)), 2 ** (bits - 1)) if result[0] == "s" else (0, 2**bits)
    nan = 2 ** (bits - 1) if source == "f64" or bits == 64 else 0
    return (
        f"isnan({value}) ? {nan}ull : {value} <= {low}.0 ? {low % 2**64}ull"
        f" : {value} >= {high}.0 ? {high - 1}ull : (u64)({result}){value}"
    )
