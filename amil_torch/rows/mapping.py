"""The simplest kernel: one call of a function for each row."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..compiler.cpu.builder import row_builder
from ..compiler.cpu.cache import cached
from ..compiler.cpu.kernel import Kernel
from ..compiler.cpu.target import Target
from ..compiler.frontend.arrays import array, flat
from ..compiler.frontend.lowering import lower
from ..compiler.frontend.program import Program
from ..compiler.ir.graph import BOOL, F64, I64, Unsupported, load_row
from .calls import trace_call
from .table import Table


def map_rows(
    function: Callable[..., Any], arguments: Sequence[Tensor], tables: Sequence[Table] = ()
) -> list[Tensor]:
    """The results of `function`, from a kernel that serves any number of rows. No gradients."""
    program = _traced(lambda *rows: function(*rows[:-2]), arguments)
    kernel = cached(("map", program.key), functools.partial(_compile, program))
    return _call(program, kernel.run, kernel.lanes, arguments, tables, 1, 1)


def tabulate(
    function: Callable[..., Tensor],
    key: Hashable,
    arguments: Sequence[Any],
    tables: Sequence[Table],
    outer: int,
    inner: int,
) -> Tensor:
    """`function(*arguments, i, j)`, with the axes (i, row, j) in front, up to `outer` and `inner`.

    It is for a small function of integers, which broadcasts, and which `key` determines. The first
    argument is (batch, 1). On the CPU a kernel runs it, if this process can make one.
    """
    like = arguments[0]

    def build(target: Target) -> tuple[Program, Kernel] | None:
        with contextlib.suppress(Unsupported):
            program = _traced(function, [like] * len(arguments))
            return program, _compile(program, target)
        return None

    if not (built := cached(("table", key), build) if like.is_cpu else None):
        i, j = (torch.arange(count, device=like.device) for count in (outer, inner))
        return function(*arguments, i[:, None, None], j)
    rows = [torch.as_tensor(x, device="cpu").expand_as(like) for x in arguments]
    (found,) = _call(built[0], built[1].run_here, built[1].lanes, rows, tables, outer, inner)
    return found.view(outer, len(like), inner, found.shape[-1])


def _traced(function: Callable[..., Any], arguments: Sequence[Tensor]) -> Program:
    index = torch.empty((0, 1), dtype=I64, device="cpu")
    return trace_call(function, *arguments, index, index, name="map").program


def _call(
    program: Program,
    run: Callable[[dict[str, Any], int], None],
    lanes: int,
    arguments: Sequence[Tensor],
    tables: Sequence[Table],
    outer: int,
    inner: int,
) -> list[Tensor]:
    count, outputs = len(arguments[0]) * inner, program.tape.outputs
    results = [
        arguments[0].new_empty(
            (outer * count, *x.shape[1:]), dtype=I64 if x.dtype == BOOL else x.dtype
        )
        for x in outputs
    ]
    buffers = {f"in{i}": x.detach().contiguous() for i, x in enumerate(arguments)}
    buffers |= {f"out{i}": result for i, result in enumerate(results)}
    buffers |= {table.name: table.values for table in tables} | program.buffers()
    run({**buffers, "count": count, "outer": outer, "inner": inner}, -(-count // lanes))
    program.raise_faults("the function", buffers)
    return [result.to(x.dtype) for result, x in zip(results, outputs, strict=True)]


def _compile(program: Program, target: Target) -> Kernel:
    """A lane takes one row and one j through all values of i."""
    builder, rows = row_builder(target), program.tape.arguments[:-2]
    count, outer, inner = map(builder.integer, ("count", "outer", "inner"))
    with builder.tasks() as task, builder.only((at := task * builder.lanes + builder.lane) < count):
        row = (at.to(F64) / inner.to(F64)).to(I64)
        loaded = [load_row(f"in{k}", row, math.prod(x.shape), x.dtype) for k, x in enumerate(rows)]
        *given, j = map(array, [*loaded, at - row * inner])
        builder.hoist(flat([*given, j]))
        with builder.repeat(outer) as i:
            outputs = lower(program, [*given, array(i), j], keep_nan=True)
            builder.hoist(flat(outputs))
            for k, nodes in enumerate(outputs):
                stored = [x.to(I64) if x.dtype == BOOL else x for x in nodes.flat]
                builder.store(f"out{k}", (i * count + at) * nodes.size, stored)
    return builder.compile(target)
