"""Kernels by their key, and the simplest kernel: one call of a function for each row."""

from __future__ import annotations

import collections
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from .cpu.builder import KernelBuilder
from .cpu.kernel import COMPILER_LOCK, Kernel, Target, host_target
from .frontend.lowering import lower
from .frontend.program import Program
from .frontend.tensorwise import array
from .frontend.tracing import ROWS, Table, flat, trace
from .ir import graph
from .ir.graph import BOOL, I64, Node

Built = TypeVar("Built")

_CACHE_SIZE = 256
_cache: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()


def cached(key: Hashable, build: Callable[[Target], Built]) -> Built:
    """What `build` made for this key and this CPU. The least recently used result is dropped."""
    target = host_target()
    with COMPILER_LOCK, graph.new_graph():
        built: Built = _cache.pop((key, target)) if (key, target) in _cache else build(target)
        _cache[key, target] = built
        if len(_cache) > _CACHE_SIZE:
            _cache.popitem(last=False)
    return built


def load_row(buffer: str, row: Node, size: int, dtype: torch.dtype) -> list[Node]:
    return [graph.load(buffer, row * size + i, dtype) for i in range(size)]


def row_builder(target: Target) -> KernelBuilder:
    """With as many lanes as two registers hold in float64."""
    return KernelBuilder(2 * target.register_bytes // 8)


def map_rows(
    function: Callable[..., Any], arguments: Sequence[Tensor], tables: Sequence[Table] = ()
) -> list[Tensor]:
    """The results of `function`, from a kernel that serves any number of rows. No gradients."""
    program = trace(function, [((ROWS, *x.shape[1:]), x.dtype) for x in arguments], "map").program
    kernel = cached(("map", program.key), functools.partial(_compile, program))
    batch, outputs = len(arguments[0]), program.tape.outputs
    results = [
        arguments[0].new_empty((batch, *x.shape[1:]), dtype=I64 if x.dtype == BOOL else x.dtype)
        for x in outputs
    ]
    buffers = {f"in{i}": x.detach().contiguous() for i, x in enumerate(arguments)}
    buffers |= {f"out{i}": result for i, result in enumerate(results)}
    buffers |= {table.name: table.values for table in tables}
    kernel.run({**buffers, **program.buffers(), "batch": batch}, -(-batch // kernel.lanes))
    return [result.to(x.dtype) for result, x in zip(results, outputs, strict=True)]


def _compile(program: Program, target: Target) -> Kernel:
    builder = row_builder(target)
    with builder.tasks() as task:
        row = task * builder.lanes + builder.lane
        with builder.only(row < builder.integer("batch")):
            loaded = [
                array(load_row(f"in{i}", row, math.prod(x.shape), x.dtype))
                for i, x in enumerate(program.tape.arguments)
            ]
            outputs = lower(program, loaded, keep_nan=True)
            builder.hoist(flat(outputs))
            for i, nodes in enumerate(outputs):
                stored = [x.to(I64) if x.dtype == BOOL else x for x in nodes.flat]
                builder.store(f"out{i}", row * nodes.size, stored)
    return builder.compile(target)
