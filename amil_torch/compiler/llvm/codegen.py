"""Turns graph nodes into vector instructions."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

from ..ir import graph
from ..ir.graph import BOOL, F32, I64, Node
from ..ir.opcodes import ANNOTATIONS, Opcode
from .assembly import SCALAR_TYPES, Assembly
from .elimination import AugmentedMatrix
from .memory import Memory
from .vecmath import EXPANSIONS

Self = TypeVar("Self", bound="Scope")

_FLOAT = {Opcode.ADD: "fadd", Opcode.SUB: "fsub", Opcode.MUL: "fmul", Opcode.DIV: "fdiv"}
_FLOAT |= {Opcode.LT: "fcmp olt", Opcode.LE: "fcmp ole", Opcode.EQ: "fcmp oeq"}
_INTEGER = {op: str(op) for op in (Opcode.ADD, Opcode.SUB, Opcode.MUL, Opcode.SHL)}
_INTEGER |= {op: str(op) for op in (Opcode.AND, Opcode.OR, Opcode.XOR)} | {Opcode.SHR: "ashr"}
_INTEGER[Opcode.DIV] = "sdiv"
_INTEGER |= {Opcode.LT: "icmp slt", Opcode.LE: "icmp sle", Opcode.EQ: "icmp eq"}
_LOGICAL = {op: _INTEGER[op] for op in (Opcode.AND, Opcode.OR, Opcode.XOR, Opcode.EQ)}
_LOGICAL |= {Opcode.ADD: "or", Opcode.SUB: "xor", Opcode.MUL: "and"}
_LOGICAL |= {Opcode.LT: "icmp ult", Opcode.LE: "icmp ule"}
_INTRINSICS = {op: str(op) for op in (Opcode.FLOOR, Opcode.CEIL, Opcode.TRUNC, Opcode.RINT)}
_INTRINSICS |= {op: str(op) for op in (Opcode.SQRT, Opcode.FMA, Opcode.COPYSIGN)}
_INTRINSICS[Opcode.ABS] = "fabs"


def operands_outside(node: Node) -> Sequence[Node]:
    """The operands that are computed before a node, and not in a block of its own."""
    if node.op == Opcode.GUARD:
        return node.args[: 1 + node.attr]
    if node.op == Opcode.LOOP:
        return node.args[: node.attr]
    if node.op == Opcode.SOLVE:
        return node.args[: node.attr[0]]
    return node.args[:1] if node.op == Opcode.WITH_GRADIENT_OF else node.args


def fused_product(node: Node) -> Node | None:
    """The operand that a sum or a difference takes in without rounding it.

    It goes by the graph's shape alone, so that every kernel rounds alike. A difference of two
    products stays unfused: equal ones must cancel exactly.
    """
    if node.op not in (Opcode.ADD, Opcode.SUB) or not node.dtype.is_floating_point:
        return None
    found = [arg for arg in node.args if arg.op == Opcode.MUL]
    return found[-1] if len(found) == 1 or (found and node.op == Opcode.ADD) else None


def flag_is_set(region: Node) -> Node | None:
    """Where it starts, if it is a loop that runs while a given number is positive. Such a loop
    mostly takes no turn."""
    if region.op != Opcode.LOOP:
        return None
    start, carried, _, (condition,) = graph.groups(region, region.attr)
    if condition.op != Opcode.LT or not condition.args[0].is_const(0):
        return None
    flag = dict(zip(carried, start, strict=True)).get(condition.args[1])
    return None if flag is None or flag.op == Opcode.CONST else flag > 0


class Scope:
    """The values that a block of code has at hand, and the lanes whose results matter in it."""

    def __init__(
        self, asm: Assembly, mask: str, known: Mapping[Node, str], slots: Mapping[Node, str]
    ) -> None:
        self.asm, self.mask, self.known, self.slots = asm, mask, dict(known), slots
        self._results: dict[Node, list[str]] = {}

    def inner(self: Self, mask: str, bound: Iterable[tuple[Node, str]] = ()) -> Self:
        scope = copy.copy(self)
        scope.mask, scope.known = mask, {**self.known, **dict(bound)}
        scope._results = dict(self._results)
        return scope

    def values(self, nodes: Sequence[Node]) -> list[str]:
        for node in graph.walk(nodes, self.known, self._operands):
            if node not in self.known:
                self.known[node] = self._emit(node)
        return [self.known[node] for node in nodes]

    def _operands(self, node: Node) -> Sequence[Node]:
        return operands_outside(node)

    def room(self, node: Node) -> str:
        return self.asm.slot(self.asm.vector(node.dtype))

    def read(self, node: Node, slot: str) -> str:
        return self.asm.read(node.dtype, slot)

    def write(self, node: Node, slot: str, value: str) -> None:
        self.asm.write(node.dtype, slot, value)

    def _emit(self, node: Node) -> str:
        asm, op, dtype = self.asm, node.op, node.dtype
        args = [self.known[arg] for arg in operands_outside(node)]
        kind = asm.vector(dtype)
        if op in EXPANSIONS:
            return self.values([EXPANSIONS[op](*node.args)])[0]
        if op in _INTRINSICS:
            return self._intrinsic(_INTRINSICS[op], node, args)
        if op in ANNOTATIONS:
            return args[0]
        match op:
            case Opcode.CONST:
                return asm.constant(node.attr, dtype)
            case Opcode.VAR:
                return self.read(node, self.slots[node])
            case Opcode.NEG:
                negate = "fneg {}" if dtype.is_floating_point else "sub {} zeroinitializer,"
                return asm.value(f"{negate.format(kind)} {args[0]}")
            case Opcode.SELECT:
                return asm.select(args[0], dtype, args[1], args[2])
            case Opcode.BITCAST:
                return asm.value(f"bitcast {asm.vector(node.args[0].dtype)} {args[0]} to {kind}")
            case Opcode.CAST:
                return self._cast(node, args[0])
            case Opcode.LOAD:
                return self._load(node, args[0])
            case Opcode.CHECK:
                return self._check(node, args[0])
            case Opcode.LIBM:
                return self._libm(node, args)
            case Opcode.GUARD | Opcode.LOOP | Opcode.SOLVE:
                emit = {Opcode.GUARD: self._guard, Opcode.LOOP: self._loop}.get(op, self._solve)
                self._results[node] = emit(node, args)
                return ""
            case Opcode.RESULT:
                return self._results[node.args[0]][int(node.attr)]
        return self._binary(node, *args)

    def _intrinsic(self, name: str, node: Node, args: Sequence[str]) -> str:
        kind, suffix = self.asm.vector(node.dtype), self.asm.mangled(node.dtype)
        return self.asm.call(kind, f"llvm.{name}.{suffix}", *((kind, arg) for arg in args))

    def _binary(self, node: Node, a: str, b: str) -> str:
        left, right = node.args
        if (product := fused_product(node)) is None:
            whole = _LOGICAL if left.dtype == BOOL else _INTEGER
            name = (_FLOAT if left.dtype.is_floating_point else whole)[node.op]
            emit = self.asm.mask_of if "cmp" in name else self.asm.value
            return emit(f"{name} {self.asm.vector(left.dtype)} {a}, {b}")
        x, y = product.args
        if node.op == Opcode.ADD:
            terms = [x, y, left if product is right else right]
        else:
            terms = [x, y, -right] if product is left else [-x, y, left]
        return self._intrinsic(self.asm.multiply_add, node, self.values(terms))

    def _cast(self, node: Node, value: str) -> str:
        source, target = node.args[0].dtype, node.dtype
        if source == BOOL:
            return self.asm.select(value, target, self.asm.constant(1, target), "zeroinitializer")
        wider = target.itemsize > source.itemsize
        if source.is_floating_point:
            how = ("fpext" if wider else "fptrunc") if target.is_floating_point else "fptosi"
        elif target.is_floating_point:
            how = "sitofp"
        else:
            how = "sext" if wider else "trunc"
        kind = self.asm.vector(target)
        result = self.asm.value(f"{how} {self.asm.vector(source)} {value} to {kind}")
        # An idle lane may hold NaN, whose conversion LLVM would treat as undefined.
        return self.asm.value(f"freeze {kind} {result}") if how == "fptosi" else result

    def _load(self, node: Node, index: str) -> str:
        asm, base = self.asm, self.asm.argument(node.attr)
        if node.args[0].op == Opcode.CONST:
            return Memory(asm, base, node.dtype, shared=True).read(node.args[0].attr)
        gather = asm.gather_inline if node.attr.endswith(graph.TABLE) else asm.gather
        return gather(node.dtype, base, index, self.mask)

    def _check(self, node: Node, passed: str) -> str:
        asm, (buffer, index) = self.asm, node.attr
        with asm.if_(asm.any(asm.select(passed, BOOL, "zeroinitializer", self.mask))):
            asm.do(f"store i64 1, ptr {asm.address('i64', asm.argument(buffer), index)}")
        return passed

    def _libm(self, node: Node, args: Sequence[str]) -> str:
        asm, element = self.asm, SCALAR_TYPES[node.dtype]
        if formula := asm.formulas.get(node.attr):
            given = {graph.variable(node.dtype): arg for arg in args}
            return Scope(asm, self.mask, given, {}).values([formula(*given)])[0]
        name = node.attr + ("f" if node.dtype == F32 else "")
        results = asm.slot(asm.vector(node.dtype))
        args = [asm.passed(arg, node.dtype) for arg in args]
        with asm.outlined(), asm.range(0, asm.lanes) as lane:
            scalars = [(element, asm.lane(arg, node.dtype, lane)) for arg in args]
            result = asm.call(element, name, *scalars)
            asm.do(f"store {element} {result}, ptr {asm.address(element, results, lane)}")
        return asm.read(node.dtype, results)

    def _spill(self, nodes: Sequence[Node], values: Sequence[str]) -> list[str]:
        slots = [self.room(node) for node in nodes]
        for node, slot, value in zip(nodes, slots, values, strict=True):
            self.write(node, slot, value)
        return slots

    def _reload(self, nodes: Sequence[Node], slots: Sequence[str]) -> list[str]:
        return [self.read(node, slot) for node, slot in zip(nodes, slots, strict=True)]

    def update(self, slots: Sequence[str], nodes: Sequence[Node]) -> None:
        """Stores `nodes` in `slots`, in the lanes that matter here."""
        new, old = self.values(nodes), self._reload(nodes, slots)
        for node, slot, after, before in zip(nodes, slots, new, old, strict=True):
            self.asm.write(node.dtype, slot, self.asm.select(self.mask, node.dtype, after, before))

    def _guard(self, node: Node, args: Sequence[str]) -> list[str]:
        usual, rare = graph.groups(node, node.attr, skip=1)
        slots = self._spill(usual, args[1:])
        mask = self.asm.both(args[0], self.mask)
        with self.asm.if_(self.asm.any(mask)):
            self.inner(mask).update(slots, rare)
        return self._reload(usual, slots)

    def _loop(self, node: Node, args: Sequence[str]) -> list[str]:
        asm = self.asm
        start, carried, updated, (condition,) = graph.groups(node, node.attr)
        slots = self._spill(start, args)
        entered: contextlib.AbstractContextManager[None] = contextlib.nullcontext()
        if (starts := flag_is_set(node)) is not None:
            # Else LLVM prepares the loop's operands and registers before it looks at the flag.
            entered = asm.if_(asm.any(asm.both(self.values([starts])[0], self.mask)))
        with entered, asm.loop() as go_on_if:
            body = self.inner(self.mask, zip(carried, self._reload(carried, slots), strict=True))
            body.mask = asm.both(body.values([condition])[0], self.mask)
            go_on_if(asm.any(body.mask))
            go_on_if(asm.may_turn_again())
            body.update(slots, updated)
        return self._reload(start, slots)

    def _solve(self, node: Node, args: Sequence[str]) -> list[str]:
        asm, (size, transposed) = self.asm, node.attr
        right, unknown, image = graph.groups(node, size)
        dtype = right[0].dtype
        if size == 1:
            slope = graph.substitute(image, {unknown[0]: graph.const(1, dtype)})[0]
            return self.values([right[0] / slope])
        matrix = AugmentedMatrix(asm, size, dtype)
        with asm.range(0, size) as column:
            which = graph.variable(I64)
            body = self.inner(self.mask, [(which, asm.splat(column, I64))])
            unit_vector = body.values([which.eq(i).to(dtype) for i in range(size)])
            body.known.update(zip(unknown, unit_vector, strict=True))
            for row, entry in enumerate(body.values(image)):
                matrix[(column, row) if transposed else (row, column)] = entry
        for row, entry in enumerate(args):
            matrix[row, size] = entry
        matrix.eliminate()
        return [matrix[row, size] for row in range(size)]
