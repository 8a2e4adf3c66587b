"""Reads and writes at indices that are known only when the kernel runs.

A table stays in its buffer, so the code does not grow with it. A tensor that the row has computed
is in registers, and its entries are chosen among, unless it is a vector. Long indices make loops.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...ir import graph, vectors
from ...ir.graph import BOOL, I64, Node, Unsupported, const, select, stop_gradient
from ...ir.opcodes import Opcode
from ...ir.vectors import is_long
from .. import rewrites
from ..arrays import Nodes, array, each, each_at_once
from ..bundles import Bundle, across, by_parts
from ..checks import Fault, check
from ..pairs import choose, convert
from ..records import Context, Op, Operand, define, is_continuous, operands
from . import index_axes
from .index_axes import assigns_under_mask, index_layout

_MOST_EDGES_AT_ONCE = 63  # Comparing with them all is faster than a search's dependent loads.
_LOOKUP_WORK = 6  # Scalar operations, with the check of the index.
_MOST_CHOICES = 3000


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
    is_tensor = isinstance(values, Operand)
    values = context.fetch(values) if is_tensor else array(convert(values, target.dtype))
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


def _key(indices: Sequence[Any]) -> tuple[Any, ...]:
    return (*(slice(None) if index is None else index for index in indices), ...)


def _all_constant(indices: Sequence[Any]) -> bool:
    return all(x.kind == "index" for x in operands(indices))


def _index(op: Op, context: Context) -> Any:
    if not _all_constant(op.args[1]):
        return _read(_by_indices, op, context)
    x, indices = context.fetch(op.args)
    return x[_key(indices)].copy()


def _index_put(op: Op, context: Context) -> Nodes:
    if not (assigns_under_mask(op) or _all_constant(op.args[1])):
        return _write(op, context)
    x, indices, values = context.fetch(op.args[:3])
    if assigns_under_mask(op):
        mask = indices[0] if indices[0].dtype == object else constant_nodes(indices[0], BOOL)
        return each_at_once(choose, mask, values, x)
    result: Nodes = x.copy()
    if op.option("accumulate"):
        np.add.at(result, _key(indices), values)
    else:
        result[_key(indices)] = values
    return result


def _index_add(op: Op, x: Bundle, dim: int, index: Any, values: Bundle) -> list[Bundle]:
    places = np.arange(x.size).reshape(x.shape or 1).take(index.ravel(), dim)
    sums = by_parts(lambda part: vectors.scatter(part, places, x.size), values.value)
    return [Bundle(x.value + sums * op.option("alpha", 1), x.shape)]


def _replay_index_put(op: Op, x: Tensor, indices: Any, *rest: Any, **options: Any) -> Any:
    if not assigns_under_mask(op):
        return op.func(x, indices, *rest, **options)
    filled = torch.where(indices[0], rest[0], x)  # vmap has no rule for an index that is a mask.
    return x.copy_(filled) if op.mutates else filled


def _replay_embedding(op: Op, table: Tensor, rows: Tensor, *rest: Any) -> Any:
    check((rows < 0) | (rows >= len(table)), Fault.INDEX)  # vmap would read the next row's table.
    return op.func(table, rows, *rest)


def _choices(count: int, entries: int) -> int:
    """Unrolled, each index is compared with each place. Much of that makes loops instead."""
    return min(count * entries, _MOST_CHOICES + count * _LOOKUP_WORK)


def _read_work(op: Op) -> int:
    if (at := op.record.table(op)) is None:
        return op.size
    table, found = op.args[at], math.prod(op.results[0].shape)
    is_computed = table.kind == "value"
    return _choices(found, math.prod(table.shape)) if is_computed else found * _LOOKUP_WORK


def _write_work(op: Op) -> int:
    indices = operands(op.args[1:2] if op.name == "index_put" else op.args[2:3])
    moving = [math.prod(x.shape) for x in indices if x.kind != "index"]
    if not moving or assigns_under_mask(op):
        return op.size
    return max(op.size, _choices(max(moving), math.prod(op.results[0].shape)))


def _write_stays_rolled(op: Op) -> bool:
    fixed = _all_constant([x for x in operands(op.args[1:]) if not is_continuous(x.dtype)])
    return not (fixed and (op.name.endswith("_add") or op.option("accumulate")))


_reader = functools.partial(define, work=_read_work, stays_rolled=lambda op: True)
_lookup = functools.partial(
    _reader, takes_indices=True, table=lambda op: None if _all_constant(op.args[1:]) else 0
)
_writer = functools.partial(
    define,
    in_context=_write,
    takes_indices=True,
    work=_write_work,
    stays_rolled=_write_stays_rolled,
)

_lookup("index", fixed_shape=False, axes=index_axes.index, in_context=_index)
_lookup("gather", axes=index_axes.gather, in_context=functools.partial(_read, _along))
_lookup(
    "index_select",
    axes=index_axes.index_along,
    in_context=functools.partial(_read, _along),
    replay=lambda op, x, dim, i: x.index_select(dim, i.flatten()),  # vmap mistakes a 0-d index.
)
_lookup(
    "take",
    axes=lambda ties, op: index_axes.look_up(ties, op, len(op.args[0].shape)),
    in_context=functools.partial(_read, _flat),
    replay=lambda op, x, i: torch.ops.aten.index.Tensor(x.flatten(), [i]),  # vmap has no `take`.
)
_lookup(
    "embedding",
    axes=functools.partial(index_axes.look_up, count=1),
    in_context=_embedding,
    replay=_replay_embedding,
)
_reader("searchsorted", axes=index_axes.search, in_context=_search, table=lambda op: 0)
_reader("bucketize", axes=index_axes.search, in_context=_search, table=lambda op: 1)
_writer("index_put", axes=index_axes.index, in_context=_index_put, replay=_replay_index_put)
_writer("index_copy", axes=index_axes.index_along)
_writer("scatter scatter_add", axes=index_axes.gather)
_writer(
    "index_add",
    axes=index_axes.index_along,
    looped=_index_add,
    can_loop=lambda op: op.args[2].kind == "index" and is_continuous(op.args[0].dtype),
)
define("one_hot", fixed_shape=False, rewrite=rewrites.one_hot)
