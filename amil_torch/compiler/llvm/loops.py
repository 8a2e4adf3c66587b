"""Turns vector nodes into loops. A chain of elementwise operations is one loop."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from ..ir import graph
from ..ir.graph import BOOL, I64, Node
from ..ir.opcodes import ANNOTATIONS, REGIONS, Opcode
from . import products, systems
from .codegen import Scope, fused_product
from .memory import Memory

_READ_AT_RANDOM = {Opcode.TAKE, Opcode.ENTRY, Opcode.PRODUCT}
_HAVE_LOOPS = {Opcode.REDUCE, Opcode.SCATTER, Opcode.PUT, Opcode.JOIN}
_NOT_ELEMENTWISE = {Opcode.VAR, Opcode.RESULT, Opcode.PRODUCT, *_HAVE_LOOPS}


def _is_shared(node: Node) -> bool:
    """Whether it lies in memory already, once for all lanes."""
    return node.op == Opcode.CONSTANTS or (
        node.op == Opcode.SPAN and node.args[0].op == Opcode.CONST
    )


def _thins_out(node: Node) -> bool:
    """Whether it takes so few entries that only those should be computed."""
    return node.op == Opcode.TAKE and 2 * node.size <= node.args[0].size


def _is_alias(node: Node) -> bool:
    return node.op in ANNOTATIONS and node.args[0].size == node.size


class LoopScope(Scope):
    """The value of a vector is the address of its entries."""

    def values(self, nodes: Sequence[Node]) -> list[str]:
        needed = graph.walk(nodes, self.known, self._reads)
        stored = self._worth_storing(needed, nodes)
        for node in needed:
            if node not in self.known and (node.size == 1 or node in stored):
                self.known[node] = self._emit(node)
        return [self.known[node] for node in nodes]

    def _reads(self, node: Node) -> Sequence[Node]:
        if node.op == Opcode.PRODUCT:
            return [factor.source for factor in products.factors(node)]
        if node.size > 1 and (product := fused_product(node)) is not None:
            return [*product.args, node.args[node.args[0] is product]]
        return self._operands(node)

    def _worth_storing(self, needed: Sequence[Node], results: Sequence[Node]) -> set[Node]:
        """The other vectors are computed entry by entry, in the one loop that reads them."""
        stored, loops = set(results), dict[Node, set[Hashable]]()
        for node in reversed(needed):
            cheap = node.op in (Opcode.TAKE, Opcode.SPREAD) and not _thins_out(node)
            repeated = len(loops.get(node, ())) > 1 and not (cheap or _is_shared(node))
            if repeated or node.op in _NOT_ELEMENTWISE:
                stored.add(node)
            for arg in self._reads(node):
                if arg.size == 1:
                    continue
                if node.op in REGIONS or (node in stored and _is_alias(node)):
                    stored.add(arg)
                elif node.op in _HAVE_LOOPS or _thins_out(node):
                    loops.setdefault(arg, set()).add((node, arg))
                elif node.op in _READ_AT_RANDOM or (node.op == Opcode.PICK and arg is node.args[0]):
                    stored.update([] if _is_shared(arg) else [arg])
                else:
                    loops.setdefault(arg, set()).update(
                        [node] if node in stored else loops.get(node, ())
                    )
        return stored

    def memory(self, node: Node) -> Memory:
        asm = self.asm
        if node.op == Opcode.CONSTANTS:
            return Memory(asm, asm.data(node.attr), node.dtype, shared=True)
        if _is_shared(node):
            whole = Memory(asm, asm.argument(node.attr), node.dtype, shared=True)
            return whole.after(node.args[0].attr)
        pointer = self.known[node] if node.size > 1 else self._spill([node], [self.known[node]])[0]
        return Memory(asm, pointer, node.dtype)

    def entry(self, node: Node, index: str) -> str:
        return _EntryScope(self, index).values([node])[0]

    def _emit(self, node: Node) -> str:
        if node.op == Opcode.ENTRY:
            return self.memory(node.args[0]).read(node.attr)
        if node.op == Opcode.PICK and node.size == 1:
            return self.memory(node.args[0]).pick(self.known[node.args[1]], self.mask)
        scalar = node.size == 1 and node.op not in (Opcode.REDUCE, Opcode.PUT, Opcode.PRODUCT)
        if scalar or node.op in (Opcode.VAR, Opcode.RESULT) or _is_alias(node):
            return super()._emit(node)
        result = Memory.new(self.asm, node.dtype, node.size)
        if node.op == Opcode.PRODUCT:
            left, right = map(self.memory, self._reads(node))
            products.multiply(node, result, left, right)
        else:
            with self.asm.outlined():
                self._loop_for(node, result)
        return self.read(node, result.pointer)

    def _loop_for(self, node: Node, result: Memory) -> None:
        match node.op:
            case Opcode.REDUCE:
                self._reduce(node, result)
            case Opcode.SCATTER:
                self._scatter(node, result)
            case Opcode.PUT:
                self._put(node, result)
            case Opcode.JOIN:
                start = 0
                for part in node.args:
                    self._fill(result.after(start), part, part.size)
                    start += part.size
            case _:
                self._fill(result, node, node.size)

    def _fill(self, result: Memory, node: Node, size: int) -> None:
        if size == 1:
            return result.write(0, self.entry(node, "0"))
        with self.asm.range(0, size) as i:
            result.write(i, self.entry(node, i))

    def _combined(self, op: Opcode, like: Node, a: str, b: str) -> str:
        x, y = graph.variable(like.dtype), graph.variable(like.dtype)
        return Scope(self.asm, self.mask, {x: a, y: b}, {}).values([graph.apply(op, x, y)])[0]

    def _reduce(self, node: Node, result: Memory) -> None:
        asm, (source,) = self.asm, node.args
        length, total = source.size // node.size, Memory.new(asm, node.dtype, 1)
        with asm.range(0, node.size) as run:
            start = asm.value(f"mul i64 {run}, {length}")
            total.write(0, asm.constant(_neutral(node), node.dtype))
            with asm.range(0, length) as i:
                entry = self.entry(source, asm.value(f"add i64 {start}, {i}"))
                total.write(0, self._combined(node.attr, node, total.read(0), entry))
            result.write(run, total.read(0))

    def _scatter(self, node: Node, result: Memory) -> None:
        asm, (source,) = self.asm, node.args
        result.clear(node.size)
        with asm.range(0, source.size) as i:
            entry, at = self.entry(source, i), asm.look_up(node.attr, i)
            result.write(at, self._combined(Opcode.ADD, node, result.read(at), entry))

    def _put(self, node: Node, result: Memory) -> None:
        result.clear(node.size)
        with self.asm.range(0, node.args[0].size) as i:
            entry, at = _EntryScope(self, i).values(node.args)
            if node.attr:
                entry = self._combined(Opcode.ADD, node, result.pick(at, self.mask), entry)
            result.put(at, entry, self.mask)

    def room(self, node: Node) -> str:
        if node.size == 1:
            return super().room(node)
        return Memory.new(self.asm, node.dtype, node.size).pointer

    def read(self, node: Node, slot: str) -> str:
        """A vector is not copied, so its value lasts only until the slot is written."""
        return slot if node.size > 1 else super().read(node, slot)

    def write(self, node: Node, slot: str, value: str) -> None:
        if node.size == 1:
            return super().write(node, slot, value)
        Memory(self.asm, slot, node.dtype).copy(value, node.size)

    def lasting_values(self, nodes: Sequence[Node], slots: Sequence[str]) -> list[str]:
        """Values that a write to `slots` leaves alone."""
        pairs, changing = zip(nodes, self.values(nodes), strict=True), set(slots)
        return [self._spill([x], [value])[0] if value in changing else value for x, value in pairs]

    def update(self, slots: Sequence[str], nodes: Sequence[Node]) -> None:
        changes = list(zip(slots, nodes, self.lasting_values(nodes, slots), strict=True))
        scalars = [(slot, node) for slot, node, _ in changes if node.size == 1]
        super().update([slot for slot, _ in scalars], [node for _, node in scalars])
        for slot, node, value in changes:
            if node.size > 1:
                Memory(self.asm, slot, node.dtype).blend(value, node.size, self.mask)

    def _guard(self, node: Node, args: Sequence[str]) -> list[str]:
        if node.args[0].size > 1:
            raise graph.Unsupported("the compiler cannot branch on each entry of a long tensor")
        return super()._guard(node, args)

    def _solve(self, node: Node, args: Sequence[str]) -> list[str]:
        if node.args[0].size == 1:
            return super()._solve(node, args)
        return [systems.solve(self, node, args[0])]


def _neutral(reduction: Node) -> float:
    infinity = float("inf")
    return {Opcode.MAX: -infinity, Opcode.MIN: infinity, Opcode.AND: 1}.get(reduction.attr, 0)


class _EntryScope(Scope):
    """The body of a loop. Here the value of a vector is its entry at `index`."""

    def __init__(self, outer: LoopScope, index: str) -> None:
        super().__init__(outer.asm, outer.asm.passed(outer.mask, BOOL), {}, {})
        self.outer, self.index = outer, index

    def _operands(self, node: Node) -> Sequence[Node]:
        at_hand = node in self.outer.known or node.op == Opcode.TAKE
        return () if at_hand else super()._operands(node)[node.op == Opcode.PICK :]

    def _emit(self, node: Node) -> str:
        asm, outer = self.asm, self.outer
        if node in outer.known and node.size == 1:
            return asm.passed(outer.known[node], node.dtype)
        if node in outer.known or _is_shared(node):
            return outer.memory(node).read(self.index)
        match node.op:
            case Opcode.SPREAD:
                return self.known[node.args[0]]
            case Opcode.TAKE:
                return _EntryScope(outer, asm.look_up(node.attr, self.index)).values(node.args)[0]
            case Opcode.PICK:
                return outer.memory(node.args[0]).pick(self.known[node.args[1]], self.mask)
            case Opcode.SPAN:
                start, offset = self.known[node.args[0]], asm.splat(self.index, I64)
                index = asm.value(f"add {asm.vector(I64)} {start}, {offset}")
                return asm.gather(node.dtype, asm.argument(node.attr), index, self.mask)
        return super()._emit(node)
