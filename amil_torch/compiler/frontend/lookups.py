"""Reads and writes at indices that are known only when the kernel runs.

A table stays in its buffer, so the code does not grow with it. A tensor that the row has computed
is in registers, and its entries are chosen among.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import torch

from ..ir import graph
from ..ir.graph import I64, Node, Unsupported, const, select, stop_gradient
from ..ir.opcodes import Opcode
from .arrays import Nodes, array, each
from .axes import index_layout
from .checks import Fault
from .pairs import choose, convert
from .tape import Op, Operand

_MOST_EDGES_AT_ONCE = 63  # Comparing with them all is faster than a search's dependent loads.


class Context(Protocol):
    def fetch(self, arg: Any) -> Any: ...

    def reader(self, source: Operand) -> Callable[[Node], Any]:
        """From a place in the flattened `source`, which must be in range, to the entry there."""

    def require(self, condition: Node, fault: Fault) -> None: ...


def choose_among(entries: Sequence[Any], at: Node) -> Any:
    if at.op == Opcode.CONST:
        return entries[at.attr]
    found = entries[0]
    for i, entry in enumerate(entries[1:], 1):
        found = choose(at.eq(i), entry, found)
    return found


def _counting(size: int, axis: int, rank: int) -> Any:
    return np.arange(size).reshape(-1, *[1] * (rank - 1 - axis))


def _places(
    context: Context, shape: Sequence[int], coordinates: Sequence[Any], wrap: bool = False
) -> Nodes:
    """Places in a flattened tensor of this shape. An index out of range is a fault, and reads 0."""

    def place(*indices: Any) -> Node:
        fixed, moving = 0, const(0, I64)
        for axis, (index, size) in enumerate(zip(indices, shape, strict=True)):
            stride = math.prod(shape[axis + 1 :])
            if not isinstance(index, Node):  # torch has checked it.
                fixed += int(index) % size * stride
                continue
            index = index.to(I64)
            index = select(index < 0, index + size, index) if wrap else index
            inside = (index >= 0) & (index < size)
            context.require(inside, Fault.INDEX)
            moving += select(inside, index, 0) * stride
        return moving + fixed

    return each(place, *coordinates) if shape else array(const(0, I64))


def _by_indices(op: Op, context: Context) -> Nodes:
    source, indices = op.args[:2]
    if any(x is not None and x.dtype in (torch.bool, torch.uint8) for x in indices):
        raise Unsupported("the compiler cannot index by a mask that differs between the rows")
    kept, block = index_layout(op)
    rank = len(kept) + len(block)
    coordinates = [
        _counting(size, kept[axis], rank)
        if axis in kept
        else context.fetch(indices[axis])[(..., *[None] * (rank - block.stop))]
        for axis, size in enumerate(source.shape)
    ]
    return _places(context, source.shape, coordinates, wrap=True)


def _along(op: Op, context: Context) -> Nodes:
    """For gather and scatter, whose index has the source's rank, and for index_select's kin."""
    source, dim, index = op.args[:3]
    entries, shape = context.fetch(index), list(source.shape or (1,))
    rank = len(shape)
    if op.name.startswith("index"):
        entries = entries.reshape(-1, *[1] * (rank - 1 - dim % rank))
    else:
        shape = list(index.shape or (1,))
    coordinates = [_counting(size, axis, rank) for axis, size in enumerate(shape)]
    coordinates[dim] = entries
    return _places(context, source.shape or (1,), coordinates)


def _flat(op: Op, context: Context) -> Nodes:
    return _places(context, [math.prod(op.args[0].shape)], [context.fetch(op.args[1])], wrap=True)


def _read(places: Callable[[Op, Context], Nodes], op: Op, context: Context) -> Nodes:
    return each(context.reader(op.args[0]), places(op, context)).reshape(op.results[0].shape)


def _embedding(op: Op, context: Context) -> Nodes:
    if op.option("scale_grad_by_freq") or op.option("sparse"):
        raise Unsupported("the compiler has no embedding with sparse or scaled gradients")
    table, rows = op.args[0], context.fetch(op.args[1])[..., None]
    places = _places(context, table.shape, [rows, np.arange(table.shape[1])])
    found, padding = each(context.reader(table), places), op.option("padding_idx", -1)
    if padding < 0:
        return found
    return each(lambda x, row: select(_is(row, padding), stop_gradient(x), x), found, rows)


def _is(index: Any, value: int) -> Node:
    if isinstance(index, Node):
        return index.eq(value)
    return const(index == value, torch.bool)


def _search(op: Op, context: Context) -> Nodes:
    edges, values = op.args[:2] if op.name == "searchsorted" else op.args[1::-1]
    if op.option("sorter") is not None or not isinstance(values, Operand):
        raise Unsupported(f"the compiler lacks this form of {op.name}")
    right = op.option("right") or op.option("side") == "right"
    examples = (
        torch.empty([0] * len(x.shape), dtype=x.dtype, device="cpu") for x in (edges, values)
    )
    dtype, read, size = torch.result_type(*examples), context.reader(edges), edges.shape[-1]
    levels = (_MOST_EDGES_AT_ONCE // math.prod(values.shape)).bit_length()
    if size >> levels:  # A loop must follow, and the deepest levels would save it little.
        levels = max(0, levels - 2)

    def bisect(value: Node, first: int) -> Node:
        """It takes torch's steps, so it agrees on NaN and on edges that are out of order."""

        def below(at: Node) -> Any:
            edge = read(at).to(dtype)
            return edge > value.to(dtype) if right else edge >= value.to(dtype)

        def narrowed(low: int, high: int, levels: int) -> list[Node]:
            if low == high or not levels:
                return [const(low, I64), const(high, I64)]
            middle = (low + high) // 2
            sides = narrowed(low, middle, levels - 1), narrowed(middle + 1, high, levels - 1)
            return [
                select(below(const(int(first) + middle, I64)), a, b)
                for a, b in zip(*sides, strict=True)
            ]

        start = narrowed(0, size, levels)
        if start[0] is start[1]:
            return start[0].to(op.results[0].dtype)
        low, high = graph.variable(I64), graph.variable(I64)
        middle, going = (low + high) >> 1, low < high
        is_below = below(select(going, middle, 0) + int(first))
        halved = [select(is_below, low, middle + 1), select(is_below, middle, high)]
        return graph.loop(start, [low, high], going, halved)[0].to(op.results[0].dtype)

    lines = edges.shape[:-1]
    firsts = size * np.arange(math.prod(lines)).reshape(*lines, 1) if lines else 0
    return each(bisect, context.fetch(values), firsts)


def _write(op: Op, context: Context) -> Nodes:
    """A later write to one place replaces an earlier one, unless they add up."""
    target, values = op.results[0], op.args[2 if op.name == "index_put" else 3]
    places = (_by_indices if op.name == "index_put" else _along)(op, context)
    if op.option("reduce") is not None:
        raise Unsupported("the compiler has no scatter with reduce")
    if isinstance(values, Operand):
        values = context.fetch(values)
    else:
        values = array(convert(values, target.dtype))
    if op.name.startswith("scatter") and values.ndim:
        values = values[tuple(map(slice, places.shape))]
    adds = op.name.endswith("_add") or op.option("accumulate")
    entries = list(context.fetch(op.args[0]).flat)
    for place, value in zip(places.flat, np.broadcast_to(values, places.shape).flat, strict=True):
        fixed = place.op == Opcode.CONST
        for i in [place.attr] if fixed else range(len(entries)):
            new = entries[i] + value * op.option("alpha", 1) if adds else value
            entries[i] = new if fixed else choose(place.eq(i), new, entries[i])
    return array(entries, target.shape)


LOOKUPS: dict[str, Callable[[Op, Context], Nodes]] = {
    "index": functools.partial(_read, _by_indices),
    "index_select": functools.partial(_read, _along),
    "gather": functools.partial(_read, _along),
    "take": functools.partial(_read, _flat),
    "embedding": _embedding,
    "searchsorted": _search,
    "bucketize": _search,
    **dict.fromkeys(("index_put", "index_add", "index_copy", "scatter", "scatter_add"), _write),
}
