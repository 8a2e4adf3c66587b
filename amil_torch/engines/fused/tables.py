"""Gradients by the tables that a model looks up. They are added up in memory, entry by entry."""

from __future__ import annotations

import functools
from collections.abc import Sequence

from ...compiler.cpu.builder import KernelBuilder
from ...compiler.cpu.codegen import operands_outside
from ...compiler.frontend.program import Input
from ...compiler.ir import graph, vectors
from ...compiler.ir.autodiff import differentiable_operands
from ...compiler.ir.graph import F64, I64, Node, const
from ...compiler.ir.opcodes import Opcode

_MOST_SUMS = 2**24


def most_tasks(trainable: Sequence[Input]) -> int:
    """Each task has its own copy of a shared table's gradient."""
    entries = sum(x.tensor.numel() for x in trainable if x.is_table and not x.per_row)
    return max(1, _MOST_SUMS // max(1, entries))


class TableSums:
    """The buffer "by.NAME" has a table's gradient for each task, or for each row if it has rows."""

    def __init__(self, builder: KernelBuilder, trainable: Sequence[Input], task: Node) -> None:
        self._builder = builder
        self._starts = {
            x.name: task * (0 if x.per_row else x.tensor.numel()) for x in trainable if x.is_table
        }

    def reads(self, results: Sequence[Node]) -> list[Node]:
        nodes = graph.walk(results, operands=differentiable_operands) if self._starts else []
        return [node for node in nodes if node.op == Opcode.LOAD and node.attr in self._starts]

    def add(self, results: Sequence[Node], reads: Sequence[Node], found: list[Node]) -> list[Node]:
        """`found` ends with the gradient of `results` by each of `reads`. Returns the rest."""
        rest = found[: len(found) - len(reads)]
        pairs = zip(reads, found[len(rest) :], strict=True)
        amounts = {read: amount for read, amount in pairs if not amount.is_const(0)}
        if not amounts:
            return rest
        builder, usual = self._builder, set(graph.walk(results, operands=operands_outside))
        places = {read: read.args[0] for read in amounts}
        # An index in a branch that is seldom taken, as the backstop is, may be costly to find.
        if rare := [read for read in amounts if read not in usual]:
            nonzero = [vectors.reduce(Opcode.OR, ~amounts[read].eq(0)) for read in rare]
            indices = [places[read] for read in rare]
            zeros = [vectors.spread(const(0, I64), read.size) for read in rare]
            guarded = graph.guard(functools.reduce(Node.__or__, nonzero), indices, zeros)
            places.update(zip(rare, guarded, strict=True))
        builder.hoist([*rest, *amounts.values(), *places.values()])
        for read, amount in amounts.items():
            at = self._starts[read.attr] + places[read]
            builder.accumulate(f"by.{read.attr}", at, amount.to(F64))
        return rest
