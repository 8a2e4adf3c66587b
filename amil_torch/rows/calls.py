"""Traces a function of nested tuples, and calls one traced function from another."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

from torch import Tensor

from ..compiler.frontend.arrays import Nodes
from ..compiler.frontend.lowering import lower
from ..compiler.frontend.primitives import primitive
from ..compiler.frontend.program import Program
from ..compiler.frontend.recorder import tracing
from ..compiler.frontend.tracing import TRACE_BATCH, Spec, Trace, trace
from .trees import Tree, lowered_by, refill, specs, tensors_in


def trace_call(function: Callable[..., Any], *like: Any, name: str = "") -> Trace:
    """Traces `function(*like)`. Of the tensors in `like`, a row's shape, type and device count."""
    arguments: list[Spec] = [
        ((TRACE_BATCH, *shape[1:]) if shape else (), dtype) for shape, dtype in specs(like)
    ]
    return trace(_on_leaves(function, like), arguments, name, device=tensors_in(like)[0].device)


def _on_leaves(function: Callable[..., Any], like: Any) -> Callable[..., list[Tensor]]:
    return lambda *tensors: tensors_in(function(*refill(like, tensors)))


def call_program(program: Program, *args: Tensor) -> Tensor:
    """In a trace: the only output of a program that was recorded before."""

    def lowering(*arrays: Nodes) -> list[Nodes]:
        return lower(program, arrays, keep_nan=True)

    (output,) = program.tape.outputs
    like: Spec = ((len(args[-1]), *output.shape[1:]), output.dtype)
    return primitive(program.prefix, lowering, args, [like])[0]


def subroutine(function: Callable[..., Any], key: Hashable, like: Tree, *args: Any) -> Tree:
    """Calls `function`, which is traced only when a kernel is built, and not on every solve.

    The tensors in `args` are its operands, and it may read no others. All else in `args` and in
    its closure is compiled in, so other values make another kernel, as another `key` does. The
    result has the shapes of `like`.
    """
    if not tracing():
        return function(*args)  # type: ignore[no-any-return]

    def lowering(*arrays: Nodes) -> list[Nodes]:
        traced = trace(_on_leaves(function, args), specs(args), "", closed=True)
        return lower(traced.program, arrays, bake=True)

    return lowered_by(lowering, (function.__qualname__, key), args, like=like)
