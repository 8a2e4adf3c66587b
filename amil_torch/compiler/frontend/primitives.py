"""Operations that traced code puts on the tape itself, each with its own lowering."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from ... import internals
from ..ir import autodiff, graph
from ..ir.opcodes import Opcode
from .arrays import Nodes, each_at_once, flat, shaped
from .fingerprint import fingerprint
from .recorder import Primitive, current_recorder
from .records import define
from .tracing import Spec

_labels = itertools.count()

define(
    "primitive",
    axes=lambda ties, op: ties.leading(1, ties.tensors),
    unrolled=lambda op, *arrays: op.func.lower(*arrays),
    real_only=True,
)


def primitive(
    key: Hashable,
    lowering: Callable[..., Sequence[Nodes]],
    args: Sequence[Tensor],
    like: list[Spec],
) -> list[Tensor]:
    """Puts an operation on the tape. Whatever `lowering` closes over becomes part of its key."""
    recorder, operation = current_recorder(), Primitive((key, fingerprint(lowering)), lowering)
    assert recorder is not None
    forward_mode = internals.under_forward_mode()
    if forward_mode or any(arg.requires_grad for arg in args):
        return list(_Differentiable.apply(operation, like, *args))  # type: ignore[no-untyped-call]
    return recorder.primitive(operation, args, like)


def mark(nodes: Nodes) -> Nodes:
    """The same values as new nodes, so that derivatives can be taken with respect to them alone."""
    return each_at_once(lambda x: graph.make(Opcode.MARK, [x], x.dtype, next(_labels)), nodes)


def push_forward(
    outputs: Sequence[Nodes], inputs: Sequence[Nodes], by: Sequence[Nodes]
) -> list[Nodes]:
    tangents = dict(zip(flat(inputs), flat(by), strict=True))
    return shaped(autodiff.jvp(flat(outputs), tangents), outputs)


def pull_back(
    outputs: Sequence[Nodes], inputs: Sequence[Nodes], by: Sequence[Nodes]
) -> list[Nodes]:
    return shaped(autodiff.vjp(flat(outputs), flat(by), flat(inputs)), inputs)


class _Differentiable(torch.autograd.Function):
    """Lets traced code use autograd on a primitive. The derivative is another primitive."""

    @staticmethod
    def forward(operation: Primitive, like: list[Spec], *args: Tensor) -> tuple[Tensor, ...]:
        recorder = current_recorder()
        assert recorder is not None
        return tuple(recorder.primitive(operation, args, like))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.operation, ctx.like, *ctx.args = inputs

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        found = _derivative(pull_back, ctx, cotangents, [(x.shape, x.dtype) for x in ctx.args])
        wanted = zip(found, ctx.needs_input_grad[2:], strict=True)
        return None, None, *(gradient if needed else None for gradient, needed in wanted)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        given = zip(tangents[2:], ctx.args, strict=True)
        directions = [torch.zeros_like(arg) if v is None else v for v, arg in given]
        return tuple(_derivative(push_forward, ctx, directions, ctx.like))


def _derivative(
    mode: Callable[..., list[Nodes]], ctx: Any, by: Sequence[Tensor], like: list[Spec]
) -> list[Tensor]:
    count, operation = len(ctx.args), ctx.operation

    def lowering(*arrays: Nodes) -> list[Nodes]:
        inputs = [mark(nodes) for nodes in arrays[:count]]
        return mode(operation.lower(*inputs), inputs, arrays[count:])

    return primitive("derivative", lowering, [*ctx.args, *by], like)
