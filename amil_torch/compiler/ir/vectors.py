"""Nodes with many entries, which become loops. Their code does not grow with their size.

Every scalar operation also acts on vectors, entry by entry, and a scalar operand then stands for
each entry. The operations here move entries about, or combine them. A size of 1 is a scalar.
"""

from __future__ import annotations

import contextlib
import contextvars
import itertools
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch

from ...context import set_to
from .graph import BOOL, I64, Node, const, load_row, make
from .opcodes import Opcode

Indices: TypeAlias = "np.ndarray[Any, Any]"

LONGEST_UNROLLED = 4  # No fewer than a block of normal numbers, which a kernel holds as scalars.

_looping = contextvars.ContextVar("looping", default=False)


def loops(wanted: bool) -> contextlib.AbstractContextManager[object]:
    """Says whether the graph that is built meanwhile has vectors."""
    return set_to(_looping, wanted)


def is_long(size: int) -> bool:
    return size > LONGEST_UNROLLED and _looping.get()


class Data(bytes):
    """An array as the attribute of a node."""

    def __str__(self) -> str:
        return f"{len(self)} bytes"


def _as_data(indices: Indices) -> Data:
    return Data(indices.astype(np.int32).tobytes())


def indices_of(node: Node) -> Indices:
    return np.frombuffer(node.attr, np.int32)


def spread(node: Node, size: int) -> Node:
    """A vector as it is, and a scalar repeated."""
    assert node.size in (1, size)
    return node if node.size == size else make(Opcode.SPREAD, [node], node.dtype, size=size)


def constants(values: torch.Tensor) -> Node:
    numbers = values.numpy(force=True).ravel()
    if (data := Data(numbers.tobytes())) == numbers[:1].tobytes() * numbers.size:
        return spread(const(numbers[0].item(), values.dtype), numbers.size)
    return make(Opcode.CONSTANTS, [], values.dtype, data, numbers.size)


def load_span(buffer: str, start: Node, size: int, dtype: torch.dtype) -> Node:
    return make(Opcode.SPAN, [start], dtype, buffer, size)


def load_flat(buffer: str, row: Node, size: int, dtype: torch.dtype) -> list[Node]:
    """A row as one vector if it is long, and else as scalars."""
    if is_long(size):
        return [load_span(buffer, row * size, size, dtype)]
    return load_row(buffer, row, size, dtype)


def take(node: Node, indices: Indices) -> Node:
    size = indices.size
    if node.op == Opcode.TAKE:
        return take(node.args[0], indices_of(node)[indices])
    if node.size == 1 or node.op == Opcode.SPREAD:
        return spread(node if node.size == 1 else node.args[0], size)
    if size == 1:
        return make(Opcode.ENTRY, [node], node.dtype, int(indices.item()), 1)
    if np.array_equal(indices.ravel(), np.arange(node.size)):
        return node
    return make(Opcode.TAKE, [node], node.dtype, _as_data(indices), size)


def scatter(node: Node, indices: Indices, size: int) -> Node:
    """Adds each entry to its place among `size` zeros. It is the transpose of `take`."""
    node, order = spread(node, indices.size), np.argsort(indices.ravel(), kind="stable")
    counts = np.bincount(indices.ravel(), minlength=size)
    if counts.min() == counts.max():
        return reduce(Opcode.ADD, take(node, order), size)
    return make(Opcode.SCATTER, [node], node.dtype, _as_data(indices), size)


def pick(node: Node, index: Node) -> Node:
    """`take` for indices that each lane computes. They must be in range."""
    if node.size == 1 or node.op == Opcode.SPREAD:
        return spread(node if node.size == 1 else node.args[0], index.size)
    if node.dtype == BOOL:  # How these lie in memory depends on the CPU.
        return pick(node.to(I64), index).to(BOOL)
    return make(Opcode.PICK, [node, index], node.dtype, size=index.size)


def put(node: Node, index: Node, size: int, adds: bool = True) -> Node:
    """`scatter` for indices that each lane computes.

    Unless it `adds`, the last value for a place stays. That is for integers only.
    """
    if node.dtype == BOOL:
        return put(node.to(I64), index, size, adds).to(BOOL)
    count = max(node.size, index.size)
    return make(Opcode.PUT, [spread(node, count), spread(index, count)], node.dtype, adds, size)


def join(parts: Sequence[Node]) -> Node:
    size = sum(part.size for part in parts)
    return parts[0] if len(parts) == 1 else make(Opcode.JOIN, parts, parts[0].dtype, size=size)


def reduce(op: Opcode, node: Node, size: int = 1) -> Node:
    """Cuts `node` into `size` runs, and combines the entries of each by `op`, from the left."""
    if node.is_const(0):
        return spread(node.like(0), size)
    return node if node.size == size else make(Opcode.REDUCE, [node], node.dtype, op, size)


def product(a: Node, b: Node, shape: tuple[int, int, int, int]) -> Node:
    """Of matrices (count, rows, inner) and (count, inner, columns), with `shape` in this order."""
    count, rows, inner, columns = shape
    factors = spread(a, count * rows * inner), spread(b, count * inner * columns)
    return make(Opcode.PRODUCT, factors, a.dtype, shape, count * rows * columns)


def transposed(node: Node, count: int, rows: int, columns: int) -> Node:
    indices = np.arange(count * rows * columns).reshape(count, rows, columns)
    return take(node, indices.swapaxes(1, 2))


def entries(node: Node) -> list[Node]:
    """As scalars, for which there is no code unless a scalar operation reads them."""
    if node.size == 1 or node.op == Opcode.SPREAD:
        return [node if node.size == 1 else node.args[0]] * node.size
    if node.entries is None:
        args = (node,)
        node.entries = [Node(Opcode.ENTRY, args, node.dtype, i) for i in range(node.size)]
    return node.entries


def pack(scalars: list[Node]) -> Node:
    """The vector of these entries. It undoes `entries`."""
    first = scalars[0]
    if first.op == Opcode.ENTRY and scalars == first.args[0].entries:
        return first.args[0]
    if scalars == [first] * len(scalars):
        return spread(first, len(scalars))
    places: dict[Node | None, list[int]] = {}
    for i, x in enumerate(scalars):
        source = x.args[0] if x.op == Opcode.ENTRY else None if x.op == Opcode.CONST else x
        places.setdefault(source, []).append(i)
    parts: list[Node] = []
    origins, starts = np.empty(len(scalars), int), itertools.accumulate(x.size for x in parts)
    for source, at in places.items():
        parts.append(_part(source, [scalars[i] for i in at]))
        origins[at] = next(starts) - parts[-1].size + np.arange(len(at)) % parts[-1].size
    return take(join(parts), origins)


def _part(source: Node | None, scalars: Sequence[Node]) -> Node:
    """Entries of one vector, or constants, or one scalar several times."""
    first = scalars[0]
    if all(x is first for x in scalars):
        return first
    values = [x.attr for x in scalars]
    if source is not None:
        return take(source, np.array(values))
    return constants(torch.tensor(values, dtype=first.dtype, device="cpu"))
