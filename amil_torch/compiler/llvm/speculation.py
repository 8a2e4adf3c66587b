"""Code without branches, which finds out afterwards whether a lane needed one.

A branch that is seldom taken still costs a short loop its tests, its masks and its registers.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

from ..ir import graph
from ..ir.graph import BOOL, Node
from ..ir.opcodes import REGIONS, Opcode
from .codegen import Scope, flag_is_set, operands_outside

_MOST_NODES = 600  # Longer code gains little, and would be compiled twice.


def is_worthwhile(results: Sequence[Node]) -> bool:
    nodes = graph.walk(results, operands=operands_outside)
    regions = [x for x in nodes if x.op in REGIONS and x.op != Opcode.GUARD]
    return len(nodes) <= _MOST_NODES and all(flag_is_set(x) is not None for x in regions)


class Guess(Scope):
    """A lane that would take a branch leaves `mask`. The others get a Scope's very bits."""

    _steady: Sequence[Node] = ()

    def require(self, condition: Node) -> Guess:
        holds = self.values([condition])[0]  # This may narrow the mask too.
        self.mask = self.asm.both(holds, self.mask)
        return self

    def holding(self, steady: Node, value: str) -> Guess:
        self.known[held := graph.variable(steady.dtype)] = value
        self.require(steady.eq(held))
        self._steady, self.known[steady] = [steady], value
        return self

    def _guard(self, node: Node, args: Sequence[str]) -> list[str]:
        asm, (usual, rare) = self.asm, graph.groups(node, node.attr, skip=1)
        if all(x.op != Opcode.VAR for x in graph.walk([node], self._steady)):
            # It is the same in every turn. As a choice, LLVM moves it out of the loop.
            found = Scope(asm, asm.both(args[0], self.mask), self.known, self.slots).values(rare)
            sides = zip(usual, found, args[1:], strict=True)
            return [asm.select(args[0], x.dtype, a, b) for x, a, b in sides]
        self.require(~node.args[0])
        self.known[node.args[0]] = asm.constant(False, BOOL)
        return self.values(usual)

    def _loop(self, node: Node, args: Sequence[str]) -> list[str]:
        self.require(~cast(Node, flag_is_set(node)))
        return list(args)
