"""A small imperative language over graph nodes, for the loops and stores around an expression."""

from __future__ import annotations

import abc
import contextlib
import functools
import itertools
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence

import torch

from ..ir import graph
from ..ir.graph import BOOL, F64, I64, Node
from ..ir.listing import Listing
from .accumulation import Term, accumulate
from .assembly import Assembly
from .loops import LoopScope
from .memory import Memory
from .speculation import Guess, is_worthwhile

# A loop speculates while it has credit. A wrong guess loses about what four right ones gain.
_RIGHT, _WRONG, _WAITED, _MOST_CREDIT = 16, -64, 1, 256


def prints_kernels() -> bool:
    return os.environ.get("AMIL_TORCH_PRINT_KERNELS", "") not in ("", "0")


class Builder(abc.ABC):
    """Each statement acts on the active lanes only. Buffers and integers are arguments, by name."""

    def __init__(self, asm: Assembly) -> None:
        self.lanes, self._asm = asm.lanes, asm
        self._listing = Listing() if prints_kernels() else None
        self._slots: dict[Node, str] = {}
        self._fixed: dict[Node, str] = {}
        self._reserved: dict[str, str] = {}
        self._merged: dict[Node, Node] = {}
        self._mask = self._asm.constant(True, BOOL)
        self.lane = self._bind(I64, self._asm.lane_numbers)
        self._note(f"{{}} := the lane's number, of {self.lanes}", [self.lane])

    @abc.abstractmethod
    def tasks(self) -> contextlib.AbstractContextManager[Node]:
        """Counts to the argument "tasks". Each number goes to one of the threads."""

    def _print(self) -> None:
        if self._listing:
            print(f"; graph\n{self._listing}\n; LLVM\n{self._asm.text()}", file=sys.stderr)

    def _note(self, statement: str, *groups: Sequence[Node]) -> None:
        if self._listing:
            self._listing.add(statement, *groups)

    def _scope(self) -> LoopScope:
        return LoopScope(self._asm, self._mask, self._fixed, self._slots)

    def _values(self, nodes: Sequence[Node]) -> list[str]:
        return self._scope().values(graph.merge_marks(nodes, self._merged))

    def _bind(self, dtype: torch.dtype, value: str, size: int = 1) -> Node:
        node = graph.variable(dtype, size)
        self._fixed[node] = value
        return node

    def _uniform(self, scalar: str, meaning: str, *groups: Sequence[Node]) -> Node:
        node = self._bind(I64, self._asm.splat(scalar, I64))
        self._note(f"{{}} := {meaning}", [node], *groups)
        return node

    def _scalar(self, uniform: Node | int) -> str:
        if isinstance(uniform, int):
            return str(uniform)
        return self._asm.lane(self._values([uniform])[0], I64)

    def integer(self, name: str) -> Node:
        return self._uniform(self._asm.argument(name, "i64"), f"the argument {name}")

    def compute(self, nodes: Sequence[Node]) -> list[Node]:
        """The present values of `nodes`, which later assignments leave alone."""
        merged = graph.merge_marks(nodes, self._merged)
        values = self._scope().lasting_values(merged, list(self._slots.values()))
        fixed = [self._bind(x.dtype, value, x.size) for x, value in zip(nodes, values, strict=True)]
        self._note("{} := {}", fixed, nodes)
        return fixed

    def hoist(self, nodes: Sequence[Node]) -> None:
        """Computes `nodes` once for the rest of this block."""
        merged = graph.merge_marks(nodes, self._merged)
        self._fixed.update(zip(merged, self._values(nodes), strict=True))

    def declare(self, initial: Mapping[Node, Node]) -> None:
        """Gives each variable its first value, in all lanes."""
        self._note("declare {} := {}", list(initial), list(initial.values()))
        scope, values = self._scope(), self._values(list(initial.values()))
        for node, value in zip(initial, values, strict=True):
            if node not in self._slots:
                self._slots[node] = scope.room(node)
            scope.write(node, self._slots[node], value)

    def variable(self, initial: Node) -> Node:
        node = graph.variable(initial.dtype, initial.size)
        self.declare({node: initial})
        return node

    def assign(self, variables: Sequence[Node], values: Sequence[Node]) -> None:
        changed = {old: new for old, new in zip(variables, values, strict=True) if old is not new}
        self._note("{} := {}", list(changed), list(changed.values()))
        merged = graph.merge_marks(list(changed.values()), self._merged)
        self._scope().update([self._slots[old] for old in changed], merged)

    def add(self, variables: Sequence[Node], amounts: Sequence[Node]) -> None:
        """Adds in place, term by term, so no amount may read one of the `variables`."""
        self._note("{} += {}", variables, amounts)
        totals = [Memory(self._asm, self._slots[node], node.dtype) for node in variables]
        merged = graph.merge_marks(amounts, self._merged)
        accumulate(self._scope(), [Term(*pair) for pair in zip(totals, merged, strict=True)])

    def store(self, buffer: str, start: Node, values: Sequence[Node]) -> None:
        """Each lane writes scalars of one type, or one vector, from its own `start` on."""
        self._note(f"{buffer}[{{}}:] := {{}}", [start], values)
        if values:
            index, *computed = self._values([start, *values])
            where = values[0].dtype, self._asm.argument(buffer), index, self._mask
            if values[0].size == 1:
                self._asm.scatter(*where, computed)
            else:
                self._asm.scatter_from(*where, computed[0], values[0].size)

    def accumulate(self, buffer: str, index: Node, amount: Node) -> None:
        """Each lane in turn adds a float64 to the element at its own `index`, entry by entry."""
        self._note(f"{buffer}[{{}}] += {{}}", [index], [amount])
        asm, scope = self._asm, self._scope()
        pair = graph.merge_marks([index, amount], self._merged)
        scope.values(pair)
        entries = asm.range(0, index.size) if index.size > 1 else contextlib.nullcontext("0")
        with entries as i:
            indices, amounts = (scope.entry(node, i) for node in pair)
            with asm.range(0, self.lanes) as lane, asm.if_(asm.lane(self._mask, BOOL, lane), False):
                at = asm.address("double", asm.argument(buffer), asm.lane(indices, I64, lane))
                old, new = asm.value(f"load double, ptr {at}"), asm.lane(amounts, F64, lane)
                asm.do(f"store double {asm.value(f'fadd double {old}, {new}')}, ptr {at}")

    def reserve(self, count: int) -> str:
        """The name of a new buffer on the stack, in which `count` vectors can be stashed."""
        name = f"stack{len(self._reserved)}"
        self._reserved[name] = self._asm.slot(self._asm.vector(I64), count)
        return name

    def _entry_type(self, buffer: str) -> str:
        """As wide as the widest type, so that one buffer can hold a record of mixed types."""
        return self._asm.vector(I64)

    def _first_entry(self, buffer: str) -> str:
        return self._reserved.get(buffer) or self._asm.argument(buffer)

    def _vectors(self, buffer: str, start: Node, like: Sequence[Node]) -> list[str]:
        kind, base = self._entry_type(buffer), self._first_entry(buffer)
        first = self._asm.address(kind, base, self._scalar(start))
        offsets = itertools.accumulate((node.size for node in like), initial=0)
        return [self._asm.address(kind, first, offset) for offset in list(offsets)[:-1]]

    def _copy_spaced(self, buffer: str, node: Node, own: str, far: str, outwards: bool) -> None:
        asm, near = self._asm, Memory(self._asm, own, node.dtype)
        with asm.outlined(), asm.range(0, node.size) as i:
            address = asm.address(self._entry_type(buffer), far, i)
            if outwards:
                asm.write(node.dtype, address, near.read(i))
            else:
                near.write(i, asm.read(node.dtype, address))

    def stash(self, buffer: str, start: Node, values: Sequence[Node]) -> None:
        """Writes whole vectors, idle lanes included. `start` must be the same in all lanes."""
        self._note(f"vectors of {buffer}[{{}}:] := {{}}", [start], values)
        addresses = self._vectors(buffer, start, values)
        for node, address, value in zip(values, addresses, self._values(values), strict=True):
            if node.size == 1:
                self._asm.write(node.dtype, address, value)
            else:
                self._copy_spaced(buffer, node, value, address, True)

    def unstash(self, buffer: str, start: Node, like: Sequence[Node]) -> list[Node]:
        """Values of the types and sizes of `like`."""
        nodes = []
        for node, address in zip(like, self._vectors(buffer, start, like), strict=True):
            if node.size == 1:
                value = self._asm.read(node.dtype, address)
            else:
                value = self._scope().room(node)
                self._copy_spaced(buffer, node, value, address, False)
            nodes.append(self._bind(node.dtype, value, node.size))
        self._note(f"{{}} := vectors of {buffer}[{{}}:]", nodes, [start])
        return nodes

    def _reduce(self, operation: str, node: Node) -> Node:
        asm = self._asm
        value = asm.select(self._mask, I64, self._values([node])[0], "zeroinitializer")
        name = f"llvm.vector.reduce.{operation}.{asm.mangled(I64)}"
        result = asm.call("i64", name, (asm.vector(I64), value))
        return self._uniform(result, f"{operation} over the lanes of {{}}", [node])

    def largest(self, count: Node) -> Node:
        return self._reduce("smax", count)

    def how_many(self, condition: Node) -> Node:
        return self._reduce("add", condition.to(I64))

    @contextlib.contextmanager
    def _block(self) -> Iterator[None]:
        mask, fixed = self._mask, dict(self._fixed)
        yield
        self._mask, self._fixed = mask, fixed
        self._note("end")

    def _narrow(self, condition: Node) -> None:
        self._note("where {}:", [condition])
        self._mask = self._asm.both(self._values([condition])[0], self._mask)

    @contextlib.contextmanager
    def only(self, condition: Node) -> Iterator[None]:
        """Narrows the active lanes."""
        outer = self._mask
        self._narrow(condition)
        yield
        self._mask = outer
        self._note("end")

    @contextlib.contextmanager
    def when(self, condition: Node, seldom: bool = True) -> Iterator[None]:
        """Narrows the active lanes, and skips the block if none is left."""
        with self._block():
            self._narrow(condition)
            with self._asm.if_(self._asm.any(self._mask), seldom):
                yield

    def _any(self, condition: Node) -> str:
        return self._asm.any(self._asm.both(self._values([condition])[0], self._mask))

    @contextlib.contextmanager
    def while_any(self, condition: Node) -> Iterator[None]:
        self._note("while any {}:", [condition])
        with self._block(), self._asm.loop() as go_on_if:
            go_on_if(self._any(condition))
            go_on_if(self._asm.not_interrupted())
            yield

    @contextlib.contextmanager
    def repeat(self, count: Node | int, while_any: Node | None = None) -> Iterator[Node]:
        """Counts from zero. `count` must be the same in all lanes."""
        also = self._asm.not_interrupted if isinstance(count, Node) else None
        if while_any is not None:
            also = functools.partial(self._any, while_any)
        with self._block(), self._asm.range(0, self._scalar(count), also) as index:
            limits = [self.lane.like(count)] if self._listing else []
            yield self._uniform(index, "each number below {}:", limits)

    @contextlib.contextmanager
    def speculate(
        self,
        count: int,
        begin: Callable[[Node], Node],
        usual: Mapping[Node, Node],
        condition: Node,
        steady: Node,
    ) -> Iterator[None]:
        """Repeats a block of scalars, which assigns `usual` if `condition` holds in all lanes.

        `begin` starts the turn of a given number, perhaps twice, and returns the lanes that take
        it. What depends on `steady` alone is computed once, for as long as that keeps its value.
        """
        asm, roots = self._asm, [steady, condition, *usual.values()]
        steady, condition, *values = roots = graph.merge_marks(roots, self._merged)
        turn, credit = asm.slot("i64"), asm.slot("i64")
        asm.do(f"store i64 0, ptr {turn}")
        asm.do(f"store i64 {_MOST_CREDIT}, ptr {credit}", in_entry=True)

        def begun() -> Guess:
            active = begin(self._uniform(asm.add_to(turn, 0), f"a number below {count}"))
            return Guess(asm, self._mask, self._fixed, self._slots).require(active)

        def unfinished(more: int) -> str:
            return asm.value(f"icmp slt i64 {asm.add_to(turn, more)}, {count}")

        with self._block(), asm.loop() as go_on_if:
            if is_worthwhile(roots):
                left = asm.add_to(credit, _WAITED, _MOST_CREDIT)
                with asm.if_(asm.value(f"icmp sge i64 {left}, 0"), seldom=False):
                    (first,) = begun().values([steady])
                    with asm.loop() as stay_if:
                        guess = begun().holding(steady, first)
                        found = guess.values(roots)[2:]
                        stay_if(asm.all(guess.require(condition).mask), seldom=True)
                        for node, value in zip(usual, found, strict=True):
                            guess.write(node, self._slots[node], value)
                        asm.add_to(credit, _RIGHT)
                        stay_if(unfinished(1))
                    go_on_if(unfinished(0))
                    # After a wait, one is free. It might always come just before a periodic branch.
                    waited = asm.value(f"icmp eq i64 {left}, 0")
                    asm.add_to(credit, asm.value(f"select i1 {waited}, i64 0, i64 {_WRONG}"))
                self._note("{} := {} if {} in all lanes, or else:", [*usual], values, [condition])
            begun()
            yield
            go_on_if(unfinished(1))
