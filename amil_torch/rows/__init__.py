"""Batched code in which each row goes its own way: all that the mathematics knows of the compiler.

Everything here runs as plain torch, and also inside a trace, from which a kernel is built.
"""

from ..compiler.frontend.tracing import (
    Table,
    map_tensors,
    refill,
    subroutine,
    tensors_in,
    tracing,
    within,
)
from .control import (
    all_finite,
    branch,
    copy_of_one_row,
    fold,
    only_rows,
    shortcut,
    where_rows,
    while_loop,
)
from .linear import Operator, solve_linear

__all__ = [
    "Operator",
    "Table",
    "all_finite",
    "branch",
    "copy_of_one_row",
    "fold",
    "map_tensors",
    "only_rows",
    "refill",
    "shortcut",
    "solve_linear",
    "subroutine",
    "tensors_in",
    "tracing",
    "where_rows",
    "while_loop",
    "within",
]
