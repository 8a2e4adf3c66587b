"""NumPy arrays of graph nodes, which stand for the tensors of one row."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch

from ..ir import graph, vectors
from ..ir.graph import Node
from ..ir.vectors import is_long

Nodes: TypeAlias = "np.ndarray[Any, Any]"


def array(nodes: Any, shape: Sequence[int] | None = None) -> Nodes:
    result = np.asarray(nodes, dtype=object)
    return result if shape is None else result.reshape(shape)


def entries_of(node: Node, shape: Sequence[int]) -> Nodes:
    """Of a vector, or of a scalar that stands for each entry."""
    if node.size == 1:
        return np.full(shape, node, dtype=object)
    return np.fromiter(vectors.entries(node), object, node.size).reshape(shape)


def each(function: Callable[..., Any], *arrays: Any) -> Nodes:
    return array(np.frompyfunc(function, len(arrays), 1)(*arrays))


def each_at_once(function: Callable[..., Any], *arrays: Nodes) -> Nodes:
    """For a `function` that serves vectors too, and is then called once for long arrays."""
    shape = np.broadcast(*arrays).shape
    if is_long(math.prod(shape)) and all(isinstance(x.flat[0], Node) for x in arrays):
        return entries_of(function(*flat(np.broadcast_to(x, shape) for x in arrays)), shape)
    return each(function, *arrays)


def variables(shape: Sequence[int], dtype: torch.dtype) -> Nodes:
    if is_long(size := math.prod(shape)):
        return entries_of(graph.variable(dtype, size), shape)
    return array([graph.variable(dtype) for _ in range(size)], shape)


def flat(arrays: Iterable[Nodes]) -> list[Node]:
    """One vector for each long array, and the entries of the others."""
    found: list[Node] = []
    for x in arrays:
        found += [vectors.pack(x.ravel().tolist())] if is_long(x.size) else x.flat
    return found


def shaped(nodes: Iterable[Node], like: Iterable[Any]) -> list[Nodes]:
    """Undoes `flat`. Of the arrays or tensors in `like`, only the shapes count."""
    remaining, found = iter(nodes), []
    for x in like:
        size = math.prod(x.shape)
        part = list(itertools.islice(remaining, 1 if is_long(size) else size))
        assert sum(node.size for node in part) == size
        found.append(entries_of(part[0], x.shape) if is_long(size) else array(part, x.shape))
    return found
