"""NumPy arrays of graph nodes, which stand for the tensors of one row."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch

from ..ir import graph
from ..ir.graph import Node

Nodes: TypeAlias = "np.ndarray[Any, Any]"


def array(nodes: Any, shape: Sequence[int] | None = None) -> Nodes:
    result = np.asarray(nodes, dtype=object)
    return result if shape is None else result.reshape(shape)


def each(function: Callable[..., Any], *arrays: Any) -> Nodes:
    return array(np.frompyfunc(function, len(arrays), 1)(*arrays))


def variables(shape: Sequence[int], dtype: torch.dtype) -> Nodes:
    return array([graph.variable(dtype) for _ in range(math.prod(shape))], shape)


def flat(arrays: Iterable[Nodes]) -> list[Node]:
    return [node for nodes in arrays for node in nodes.flat]


def shaped(nodes: Sequence[Node], like: Sequence[Nodes]) -> list[Nodes]:
    parts = np.split(array(nodes), np.cumsum([x.size for x in like[:-1]], dtype=int))
    return [part.reshape(x.shape) for part, x in zip(parts, like, strict=True)]
