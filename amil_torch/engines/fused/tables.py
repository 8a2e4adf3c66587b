"""Gradients in memory. Those by the tables that a model looks up are added up there directly."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...compiler.frontend.program import Input
from ...compiler.ir import graph, vectors
from ...compiler.ir.autodiff import differentiable_operands
from ...compiler.ir.graph import F64, I64, Node, const
from ...compiler.ir.opcodes import Opcode
from ...compiler.llvm.builder import Builder
from ...compiler.llvm.codegen import operands_outside

_MOST_SUMS = 2**24


def most_tasks(trainable: Sequence[Input]) -> int:
    """Each task has its own copy of a shared table's gradient."""
    entries = sum(x.tensor.numel() for x in trainable if x.is_table and not x.per_row)
    return max(1, _MOST_SUMS // max(1, entries))


class Gradients:
    """The float64 gradients by the trainable inputs, in the buffers that the kernel adds to."""

    def __init__(self, trainable: Sequence[Input], tasks: int, device: torch.device) -> None:
        zeros = functools.partial(torch.zeros, dtype=F64, device=device)
        self._shared = [x for x in trainable if not (x.per_row or x.is_table)]
        self._sizes = [x.tensor.numel() for x in self._shared]
        self.shared_size = sum(self._sizes)
        self._own = {x.name: zeros(x.tensor.shape) for x in trainable if x.per_row}
        tables = [x for x in trainable if x.is_table and not x.per_row]
        self._tables = {x.name: zeros((tasks, *x.tensor.shape)) for x in tables}
        self.buffers = {f"by.{name}": x for name, x in (self._own | self._tables).items()}

    def by_name(self, shared: Tensor, over_tasks: Callable[[Tensor], Tensor]) -> dict[str, Tensor]:
        """`shared` has the totals of "sums", and `over_tasks` sums along the first axis."""
        parts = zip(self._shared, shared.split(self._sizes), strict=True)
        found = self._own | {name: over_tasks(x) for name, x in self._tables.items()}
        return found | {x.name: part.view(x.tensor.shape) for x, part in parts}


class TableSums:
    """The buffer "by.NAME" has a table's gradient for each task, or for each row if it has rows."""

    def __init__(self, builder: Builder, trainable: Sequence[Input], task: Node) -> None:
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
