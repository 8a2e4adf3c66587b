"""Translates a PTX module to C: its declarations, control flow and memory accesses."""

import math
import re
from typing import NamedTuple

from .instructions import arithmetic, assign, c_type, width

NAME = r"[%\w$]+"
TYPE = r"[bus](?:8|16|32|64)|f32|f64"
HEADER = re.compile(r"\.(version|target|address_size)\s+(\S+)")
FUNCTION = re.compile(
    rf"(?:\.visible\s+|\.weak\s+)?\.(entry|func)\s*(?:\(([^)]*)\))?\s*({NAME})\s*"
    r"(?:\(([^)]*)\))?((?:\s*\.(?:maxntid|reqntid|minnctapersm|maxnreg|noreturn)[\d\s,]*)*)\s*([;{])"
)
VARIABLE = re.compile(
    rf"(?:\.visible\s+|\.weak\s+)?\.(global|const|local|param)\s+(?:\.align\s+(\d+)\s+)?\.({TYPE})"
    rf"\s+(?:\.ptr\s+(?:\.\w+\s+)?\.align\s+\d+\s+)?({NAME})(?:\[(\d+)\])?(?:\s*=([^;]*))?;?"
)
STATEMENT = re.compile(rf"[{{}}]|{NAME}:(?!\s*\.branchtargets)|[^;]+;")
ACCESS = re.compile(
    rf"(ld|ldu|st)(?:\.volatile)?(?:\.(global|local|const|param))?(?:\.nc)?(?:\.v[24])?\.({TYPE})"
)
SPACE = re.compile(r"\s*")
WINDOWS = {"global": "0", "local": "LOCAL_WINDOW", "const": "CONST_WINDOW"}
# Instructions that only move bits do not occupy the float64 units.
MOVES = ("ld", "ldu", "st", "mov", "selp")


class Kernel(NamedTuple):
    symbol: str
    parameters: int
    max_threads: int
    required_block: tuple


def symbol(name):
    return "ptx_" + name.replace("%", "R_").replace("$", "S_")


def literal(text):
    """The bits of a number."""
    return (
        int(text[2:], 16) if text[:2].lower() in ("0f", "0d") else int(text.rstrip("U"), 0) % 2**64
    )


def elements(text):
    """Splits at the commas that are outside braces."""
    return [x.strip() for x in re.split(r",(?![^{]*})", text) if x.strip()]


class Translation:
    """A module's C `source`, its `kernels` by name, its `header`, and its frames' `local_bytes`."""

    def __init__(self, ptx):
        self.header, self.kernels, self.local_bytes = {}, {}, 0
        self._tables, self._addresses, self._banks, self._targets = [], {}, set(), {}
        self._depth, self._line = 0, 1
        text, at, code = re.sub(r"//.*", "", ptx), 0, []
        while (start := SPACE.match(text, at).end()) < len(text):
            self._line += text.count("\n", at, start)
            try:
                at, piece = self._next(text, start)
            except (ValueError, LookupError) as error:
                line = text[start:].partition("\n")[0]
                raise ValueError(f"line {self._line}: {line}: {error}") from error
            self._line += text.count("\n", start, at)
            code.append(piece)
        if self._depth or len(self.header) < 3 or self.header["address_size"] != "64":
            raise ValueError("this is not a whole module of 64-bit PTX")
        code.append(f"const table module_tables[] = {{{''.join(self._tables)} {{0}}}};")
        self.source = "\n".join(code)

    def _next(self, text, at):
        if self._depth:
            if match := STATEMENT.match(text, at):
                return match.end(), self._statement(" ".join(match[0].rstrip(";").split()))
        elif match := HEADER.match(text, at):
            self.header[match[1]] = match[2]
            return match.end(), ""
        elif match := FUNCTION.match(text, at):
            return match.end(), self._function(*match.groups(""))
        elif (match := VARIABLE.match(text, at)) and match[1] in ("global", "const"):
            return match.end(), self._table(*match.groups(""))
        raise ValueError("unknown directive")

    def _table(self, space, align, kind, name, count, values):
        values = ",".join(f"{literal(x)}ull" for x in elements(values.strip().strip("{}")))
        array, bits = symbol(name), width(kind)
        self._tables.append(f"{{(const u8 *){array}, sizeof {array}, {space.upper()}}},")
        self._addresses[name] = f"(u64){array}" + " + CONST_SPACE" * (space == "const")
        aligned = f"__attribute__((aligned({align or bits // 8})))"
        return f"static const u{bits} {array}[{count or 1}] {aligned} = {{{values or 0}}};"

    def _function(self, kind, results, name, parameters, directives, end):
        """Every function takes an array of pointers to its results and parameters."""
        signature = f"void {symbol(name)}(u8 **arguments)"
        if end == ";":
            return signature + ";"
        names = [x[4] for x in VARIABLE.finditer(f"{results} {parameters}")]
        if kind == "entry":
            shapes = {
                key: (*map(int, shape.split(",")), 1, 1)[:3]
                for key, shape in re.findall(r"\.(maxntid|reqntid)([\d\s,]+)", directives)
            }
            most = math.prod(shapes.get("maxntid", shapes.get("reqntid", [1024])))
            self.kernels[name] = Kernel(symbol(name), len(names), most, shapes.get("reqntid"))
        self._depth, self._banks = 1, set()
        bound = "".join(f"u8 *{symbol(x)} = arguments[{i}];" for i, x in enumerate(names))
        return f"{signature} {{ u64 callers = depth; {bound}"

    def _statement(self, text):
        if text in ("{", "}"):
            self._depth += 1 if text == "{" else -1
            return text if self._depth else "depth = callers; }"
        if text.endswith(":"):
            return f"{symbol(text[:-1])}:;"
        if match := re.fullmatch(rf"({NAME}): ?\.branchtargets (.*)", text):
            self._targets[match[1]] = elements(match[2])
            return ""
        if text == '.pragma "nounroll"':
            return ""
        if match := re.fullmatch(rf"\.reg \.(?:{TYPE}|pred) (.*)", text):
            return "".join(map(self._register, elements(match[1])))
        if (match := VARIABLE.fullmatch(text)) and match[1] in ("local", "param"):
            space, align, kind, name, count, _ = match.groups()
            size, variable = int(count or 1) * width(kind) // 8, symbol(name)
            if space == "param":
                return f"u8 {variable}[{size}]; memset({variable}, POISON, {size});"
            self.local_bytes += size
            self._addresses[name] = variable
            align = align or width(kind) // 8
            return f"u64 {variable} = push_frame({size}, {align}, {self._line});"
        negated, guard, opcode, rest = re.fullmatch(
            rf"(?:@(!?)({NAME}) )?([^\s(]*) ?(.*)", text
        ).groups()
        code = self._instruction(opcode, rest)
        if ".f64" in opcode and opcode.split(".")[0] not in MOVES:
            code = "state.float64++; " + code
        if guard:
            code = f"if ({negated}({self._operand(guard)}.u8 & 1)) {{ {code} }}"
        return "state.instructions++; " + code

    def _register(self, text):
        name, _, count = text.rstrip(">").partition("<")
        if not count:
            return f"reg {symbol(name)} = {{-1}};"
        self._banks.add(name)
        bank = symbol(name)
        return f"reg {bank}[{count}]; memset({bank}, POISON, sizeof {bank});"

    def _operand(self, text):
        if re.match(r"-?\d", text):
            return f"(reg){{{literal(text)}ull}}"
        if text in self._addresses:
            return f"(reg){{{self._addresses[text]}}}"
        if match := re.fullmatch(r"%(n?tid|n?ctaid)\.([xyz])", text):
            return f"(reg){{{match[1]}[{'xyz'.index(match[2])}]}}"
        if (bank := text.rstrip("0123456789")) in self._banks:
            return f"{symbol(bank)}[{text[len(bank) :]}]"
        if text == "_":
            return "(reg){0}"
        if not re.fullmatch(NAME, text):
            raise ValueError(f"unknown operand {text}")
        return symbol(text)

    def _vector(self, text):
        return [self._operand(x) for x in elements(text.strip("{}"))]

    def _instruction(self, opcode, rest):
        operands = elements(rest)
        watchdog = f"if (state.instructions > limit) fault(TIMEOUT, {self._line}, 0);"
        trap = f"fault(LAUNCH_FAILED, {self._line}, 0);"
        if opcode == "ret":
            return "depth = callers; return;"
        if opcode in ("trap", "exit"):  # LLVM emits exit only where code is unreachable.
            return trap
        if opcode in ("bra", "bra.uni"):
            return f"{watchdog} goto {symbol(rest)};"
        if opcode in ("brx.idx", "brx.idx.uni"):
            targets = enumerate(self._targets[operands[1]])
            cases = "".join(f"case {i}: goto {symbol(x)};" for i, x in targets)
            return f"{watchdog} switch ({self._operand(operands[0])}.u32) {{ {cases} }} {trap}"
        if opcode in ("call", "call.uni"):
            names = [symbol(x) for x in re.findall(NAME, rest)]
            function = names.pop(1 if rest.startswith("(") else 0)
            return f"{function}((u8 *[]){{{', '.join([*names, '0'])}}});"
        if match := ACCESS.fullmatch(opcode):
            return self._access(*match.groups("generic"), operands)
        if match := re.fullmatch(r"cvta(\.to)?\.(global|local|const)\.u64", opcode):
            target, source = map(self._operand, operands)
            return f"{target}.u64 = {source}.u64 {'-' if match[1] else '+'} {WINDOWS[match[2]]};"
        if opcode in ("mov.b32", "mov.b64") and "{" in rest:
            return self._repack(width(opcode[4:]), *map(self._vector, operands))
        target, *sources = map(self._operand, operands or ["_"])
        return arithmetic(opcode if "." in opcode else opcode + ".b32", target, sources)

    def _repack(self, bits, targets, sources):
        step = bits // max(len(targets), len(sources))
        if len(targets) == 1:
            parts = (f"(u64){x}.u{step} << {i * step}" for i, x in enumerate(sources))
            return assign(targets[0], f"u{bits}", " | ".join(parts))
        return "".join(
            assign(x, f"u{step}", f"{sources[0]}.u64 >> {i * step}") for i, x in enumerate(targets)
        )

    def _access(self, name, space, kind, operands):
        writes = name == "st"
        address, values = operands if writes else reversed(operands)
        base, _, offset = address.strip("[]").replace(" ", "").partition("+")
        values, kind = self._vector(values), c_type(kind)
        if space == "param":
            pointer = f"{symbol(base)} + {int(offset or 0)}"
        else:
            at = f"{self._operand(base)}.u64 + {int(offset or 0)}"
            size = len(values) * width(kind) // 8
            pointer = f"checked({at}, {size}, {space.upper()}, {writes:d}, {self._line})"
        moves = "".join(
            f"p[{i}] = {x}.{kind};" if writes else assign(x, kind, f"p[{i}]")
            for i, x in enumerate(values)
        )
        return f"{{ {kind} *p = ({kind} *)({pointer}); {moves} }}"
