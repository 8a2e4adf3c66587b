"""Long tensors as single vector nodes, in the kernels that have loops over them.

Any operation can read a bundle as an array of scalar nodes, and any array can become a bundle. So
an operation needs no rule for vectors: without one it is merely unrolled.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..ir import vectors
from ..ir.graph import Node
from ..ir.opcodes import Opcode
from .arrays import Nodes, array, each, entries_of
from .pairs import Pair


def by_parts(function: Callable[[Node], Node], value: Any) -> Any:
    """A linear function of a node, or of a pair."""
    if isinstance(value, Pair):
        return Pair(function(value.real), function(value.imag))
    return function(value)


class Bundle:
    """`value` is a vector, or a scalar that stands for every entry, or a pair of these."""

    def __init__(self, value: Any, shape: Sequence[int]) -> None:
        self.value = by_parts(lambda x: x.args[0] if x.op == Opcode.SPREAD else x, value)
        self.shape, self.size = tuple(shape), math.prod(shape)
        self._nodes: Nodes | None = None

    @staticmethod
    def of(x: Bundle | Nodes) -> Bundle:
        if isinstance(x, Bundle) and x._nodes is None:  # Else its array may have been written to.
            return x
        entries = array(x).ravel().tolist()
        if isinstance(entries[0], Pair):
            parts = [z.real for z in entries], [z.imag for z in entries]
            return Bundle(Pair(*map(vectors.pack, parts)), x.shape)
        return Bundle(vectors.pack(entries), x.shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Nodes:
        if self._nodes is None and isinstance(self.value, Pair):
            parts = self.value.real, self.value.imag
            self._nodes = each(Pair, *(entries_of(x, self.shape) for x in parts))
        elif self._nodes is None:
            self._nodes = entries_of(self.value, self.shape)
        return self._nodes

    def rearranged(self, move: Callable[[vectors.Indices], vectors.Indices]) -> Bundle:
        """`move` does to an array of indices what is to be done to the entries."""
        indices = move(np.arange(self.size).reshape(self.shape))
        return Bundle(by_parts(lambda x: vectors.take(x, indices), self.value), indices.shape)

    def broadcast(self, shape: Sequence[int]) -> Any:
        if math.prod(shape) == self.size or (isinstance(self.value, Node) and self.value.size == 1):
            return self.value
        return self.rearranged(lambda indices: np.broadcast_to(indices, shape)).value


def across(function: Callable[..., Any], shape: Sequence[int], *args: Any) -> Any:
    """An elementwise function of arrays, bundles and single values, broadcast to `shape`."""
    if not vectors.is_long(math.prod(shape)):
        found = each(function, *map(array, args))
        return found if found.shape == tuple(shape) else np.broadcast_to(found, shape).copy()
    values = (
        Bundle.of(x).broadcast(shape) if isinstance(x, Bundle | np.ndarray) else x for x in args
    )
    return Bundle(function(*values), shape)
