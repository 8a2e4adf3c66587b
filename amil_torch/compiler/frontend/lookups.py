"""Reads and writes at indices that are known only when the kernel runs.

A table stays in its buffer, so the code does not grow with it. A tensor that the row has computed
is in registers, and its entries are chosen among, unless it is a vector. Long indices make loops.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import torch

from ..ir import graph, vectors
from ..ir.graph import I64, Node, Unsupported, const, select, stop_gradient
from ..ir.opcodes import Opcode
from ..ir.vectors import is_long
from .arrays import Nodes, array, each
from .axes import index_layout
from .bundles import Bundle, across, by_parts
from .checks import Fault
from .pairs import choose, convert
from .tape import WRITES, Op, Operand

_MOST_EDGES_AT_ONCE = 63  # Comparing with them all is faster than a search's dependent loads.


class Context(Protocol):
    def fetch(self, arg: Any) -> Any: ...

    def reader(self, source: Operand) -> Callable[[Node], Any]:
        """From a place in the flattened `source`, which must be in range, to the entry there.

        A vector of places gives a vector.
        """

    def require(self, condition: Node, fault: Fault) -> None: ...


def constant_nodes(numbers: Any, dtype: torch.dtype = I64) -> Nodes:
    return each(lambda number: const(number, dtype), numbers)


def reader_of(table: Nodes) -> Callable[[Node], Any]:
    """`Context.reader` for entries that the row has at hand."""
    entries, whole = list(table.flat), functools.cache(lambda: Bundle.of(table).value)

    def read(at: Node) -> Any:
        if at.op == Opcode.CONST:
            return entries[at.attr]
        if is_long(len(entries)):
            return by_parts(lambda part: vectors.pick(part, at), whole())
        found = entries[0]
        for i, entry in enumerate(entries[1:], 1):
            found = choose(at.eq(i), entry, found)
        return found

    return read


def _mapped(function: Callable[..., Any], *arrays: Nodes) -> Nodes:
    """`each`, in one loop if the arrays are long. `function` may give pairs."""
    return array(across(function, np.broadcast(*arrays).shape, *arrays))


def _is_fixed(places: Nodes) -> bool:
    return all(place.op == Opcode.CONST for place in places.flat)


def _entries_at(read: Callable[[Node], Any], places: Nodes) -> Nodes:
    return (each if _is_fixed(places) else _mapped)(read, places)


def _counting(size: int, axis: int, rank: int) -> Any:
    return np.arange(size).reshape(-1, *[1] * (rank - 1 - axis))


def _places(
    context: Context, shape: Sequence[int], coordinates: Sequence[Any], wrap: bool = False
) -> Nodes:
    """Places in a flattened tensor of this shape. An index out of range is a fault, and reads 0."""

    def checked(size: int, index: Node) -> Node:
        index = index.to(I64)
        index = select(index < 0, index + size, index) if wrap else index
        inside = (index >= 0) & (index < size)
        context.require(inside, Fault.INDEX)
        return select(inside, index, 0)

    if not shape:
        return array(const(0, I64))
    fixed, moving, strides = np.zeros((), int), [], []
    for axis, (index, size) in enumerate(zip(coordinates, shape, strict=True)):
        stride = math.prod(shape[axis + 1 :])
        if index.dtype == object:
            moving.append(_mapped(functools.partial(checked, size), index))
            strides.append(stride)
        else:  # torch has checked it.
            fixed = fixed + index.astype(int) % size * stride

    def place(offset: Node, *indices: Node) -> Node:
        return sum(map(Node.__mul__, indices, strides), const(0, I64)) + offset

    return _mapped(place, constant_nodes(fixed), *moving) if moving else constant_nodes(fixed)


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
    found = _entries_at(context.reader(op.args[0]), places(op, context))
    return found.reshape(op.results[0].shape)


def _embedding(op: Op, context: Context) -> Nodes:
    if op.option("scale_grad_by_freq") or op.option("sparse"):
        raise Unsupported("the compiler has no embedding with sparse or scaled gradients")
    table, rows = op.args[0], context.fetch(op.args[1])[..., None]
    places = _places(context, table.shape, [rows, np.arange(table.shape[1])])
    found, padding = _entries_at(context.reader(table), places), op.option("padding_idx", -1)
    if padding < 0:
        return found
    rows = rows if rows.dtype == object else constant_nodes(rows)
    return _mapped(lambda x, row: select(row.eq(padding), stop_gradient(x), x), found, rows)


def _search(op: Op, context: Context) -> Nodes:
    edges, values = op.args[:2] if op.name == "searchsorted" else op.args[1::-1]
    if op.option("sorter") is not None or not isinstance(values, Operand):
        raise Unsupported(f"the compiler lacks this form of {op.name}")
    right = op.option("right") or op.option("side") == "right"
    examples = (
        torch.empty([0] * len(x.shape), dtype=x.dtype, device="cpu") for x in (edges, values)
    )
    dtype, read, size = torch.result_type(*examples), context.reader(edges), edges.shape[-1]
    count = math.prod(values.shape)  # A loop has the code of one search.
    levels = (_MOST_EDGES_AT_ONCE // (1 if is_long(count) else count)).bit_length()
    if size >> levels:  # A loop must follow, and the deepest levels would save it little.
        levels = max(0, levels - 2)

    def below(at: Node, value: Node) -> Any:
        edge = read(at).to(dtype)
        return edge > value.to(dtype) if right else edge >= value.to(dtype)

    def bisect(value: Node, first: Node) -> Node:
        """It takes torch's steps, so it agrees on NaN and on edges that are out of order."""

        def narrowed(low: int, high: int, levels: int) -> list[Node]:
            if low == high or not levels:
                return [const(low, I64), const(high, I64)]
            middle = (low + high) // 2
            sides = narrowed(low, middle, levels - 1), narrowed(middle + 1, high, levels - 1)
            at = first.like(first.attr + middle) if first.op == Opcode.CONST else first + middle
            return [select(below(at, value), a, b) for a, b in zip(*sides, strict=True)]

        # Where each entry has edges of its own, each comparison costs a lookup.
        start = narrowed(0, size, levels if first.size == 1 else 0)
        if start[0] is start[1]:
            return start[0].to(op.results[0].dtype)
        # The value is carried along, or a vector would be computed anew in each round.
        start = [vectors.spread(x, max(value.size, first.size)) for x in (*start, value)]
        low, high, kept = carried = [graph.variable(x.dtype, x.size) for x in start]
        middle, going = (low + high) >> 1, low < high
        is_below = below(select(going, middle, 0) + first, kept)
        halved = [select(is_below | ~going, low, middle + 1), select(is_below, middle, high), kept]
        found = graph.loop(start, carried, vectors.reduce(Opcode.OR, going), halved)[0]
        return found.to(op.results[0].dtype)

    lines = edges.shape[:-1]
    firsts = size * np.arange(math.prod(lines)).reshape(*lines, 1) if lines else 0
    return _mapped(bisect, context.fetch(values), constant_nodes(firsts))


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
    old, values = context.fetch(op.args[0]), np.broadcast_to(values, places.shape)
    if is_long(max(old.size, places.size)) and not _is_fixed(places):
        before, at, new = (Bundle.of(x).value for x in (old, places, values))
        at = vectors.spread(at, places.size)
        if adds:
            sums = by_parts(lambda part: vectors.put(part, at, old.size), new)
            return array(Bundle(before + sums * op.option("alpha", 1), target.shape))
        # For each entry, which value is the last to go there. They are counted from 1.
        numbers = vectors.pack(constant_nodes(np.arange(places.size) + 1).tolist())
        last = vectors.put(numbers, at, old.size, adds=False)
        found = reader_of(values)(select(last > 0, last - 1, 0))
        return array(Bundle(choose(last > 0, found, before), target.shape))
    entries = list(old.flat)
    for place, value in zip(places.flat, values.flat, strict=True):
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
    **dict.fromkeys(WRITES, _write),
}
