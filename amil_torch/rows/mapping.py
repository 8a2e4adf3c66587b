"""The simplest kernel: one call of a function for each row."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from torch import Tensor

from ..compiler.cpu.builder import row_builder
from ..compiler.cpu.cache import cached
from ..compiler.cpu.kernel import Kernel
from ..compiler.cpu.target import Target
from ..compiler.frontend.arrays import array, flat
from ..compiler.frontend.lowering import lower
from ..compiler.frontend.program import Program
from ..compiler.frontend.tracing import tracing
from ..compiler.ir.graph import BOOL, I64, Unsupported, load_row
from .calls import trace_call
from .table import Table


def map_rows(
    function: Callable[..., Any], arguments: Sequence[Tensor], tables: Sequence[Table] = ()
) -> list[Tensor]:
    """The results of `function`, from a kernel that serves any number of rows. No gradients."""
    program = trace_call(function, *arguments, name="map").program
    kernel = cached(("map", program.key), functools.partial(_compile, program))
    return _call(program, kernel.run, kernel.lanes, arguments, tables)


def map_rows_often(
    function: Callable[..., Any],
    key: Hashable,
    arguments: Sequence[Tensor],
    tables: Sequence[Table],
) -> list[Tensor] | None:
    """`map_rows` for a small function that `key` determines, or None if no kernel can run here."""

    def build(target: Target) -> tuple[Program, Kernel] | None:
        with contextlib.suppress(Unsupported):
            program = trace_call(function, *arguments, name="map").program
            return program, _compile(program, target)
        return None

    built = cached(("map", key), build) if arguments[0].is_cpu and not tracing() else None
    return built and _call(built[0], built[1].run_here, built[1].lanes, arguments, tables)


def _call(
    program: Program,
    run: Callable[[dict[str, Any], int], None],
    lanes: int,
    arguments: Sequence[Tensor],
    tables: Sequence[Table],
) -> list[Tensor]:
    batch, outputs = len(arguments[0]), program.tape.outputs
    results = [
        arguments[0].new_empty((batch, *x.shape[1:]), dtype=I64 if x.dtype == BOOL else x.dtype)
        for x in outputs
    ]
    buffers = {f"in{i}": x.detach().contiguous() for i, x in enumerate(arguments)}
    buffers |= {f"out{i}": result for i, result in enumerate(results)}
    buffers |= {table.name: table.values for table in tables}
    buffers |= program.buffers()
    run({**buffers, "batch": batch}, -(-batch // lanes))
    program.raise_faults("the function", buffers)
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
