"""Batched code in which each row goes its own way: all that the mathematics knows of the compiler.

What is here runs as plain torch, and also inside a trace, from which a kernel is built. Only
`call_program`, `with_gradient_of` and the derivatives need a trace: outside one, autograd does
their work.
"""

from ..compiler.frontend.recorder import tracing
from ..compiler.ir.graph import Unsupported
from .calls import call_program, subroutine, trace_call
from .control import (
    all_finite,
    branch,
    copy_of_one_row,
    fold,
    largest,
    only_rows,
    refreshed,
    repeat,
    shortcut,
    where_rows,
    while_loop,
)
from .derivatives import independent, jvp, vjp
from .hints import with_gradient_of, within
from .linear import Operator, matmul, solve_linear
from .mapping import map_rows, tabulate
from .table import Table
from .trees import map_tensors, refill, tensors_in

__all__ = [
    "Operator",
    "Table",
    "Unsupported",
    "all_finite",
    "branch",
    "call_program",
    "copy_of_one_row",
    "fold",
    "independent",
    "jvp",
    "largest",
    "map_rows",
    "map_tensors",
    "matmul",
    "only_rows",
    "refill",
    "refreshed",
    "repeat",
    "shortcut",
    "solve_linear",
    "subroutine",
    "tabulate",
    "tensors_in",
    "trace_call",
    "tracing",
    "vjp",
    "where_rows",
    "while_loop",
    "with_gradient_of",
    "within",
]
