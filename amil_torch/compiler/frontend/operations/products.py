"""Products of matrices and vectors, and convolutions."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...ir import vectors
from ...ir.graph import Node
from ..arrays import Nodes, array, each
from ..axes import Axes, axes_of
from ..bundles import Bundle, by_parts
from ..pairs import Pair
from ..records import Op, Operand, define


def _add_product(op: Op, addend: Nodes, a: Nodes, b: Nodes) -> Any:
    return addend * op.option("beta", 1) + (a @ b) * op.option("alpha", 1)


def _cross(op: Op, a: Nodes, b: Nodes) -> Any:
    turn = functools.partial(np.roll, axis=op.option("dim", -1))
    return turn(a, -1) * turn(b, 1) - turn(a, 1) * turn(b, -1)


def _times(x: Any, y: Any, shape: tuple[int, int, int, int]) -> Any:
    if not isinstance(x, Pair):
        return vectors.product(x, y, shape)

    def part(a: Node, b: Node) -> Node:
        return a.like(0) if a.is_const(0) or b.is_const(0) else vectors.product(a, b, shape)

    real = part(x.real, y.real) - part(x.imag, y.imag)
    return Pair(real, part(x.real, y.imag) + part(x.imag, y.real))


def _looped_product(op: Op, a: Bundle, b: Bundle) -> list[Bundle]:
    count, inner = math.prod(a.shape[:-2]), a.shape[-1]
    shape = count, a.size // (count * inner), inner, b.size // (count * inner)
    return [Bundle(_times(a.value, b.value, shape), op.results[0].shape)]


def _looped_add_product(op: Op, addend: Bundle, a: Bundle, b: Bundle) -> list[Bundle]:
    (product,) = _looped_product(op, a, b)
    scaled = addend.broadcast(product.shape) * op.option("beta", 1)
    return [Bundle(scaled + product.value * op.option("alpha", 1), product.shape)]


def _windows(x: Any, weight: Any, op: Op) -> Any:
    """Places in x, as (channel, weight, image, result). `x.size` stands for the padding."""
    stride, padding, dilation = op.args[3:6]
    rank = len(x.shape) - 2
    margins = [(0, 0), (0, 0), *((p, p) for p in np.broadcast_to(padding, rank))]
    padded = np.pad(np.arange(x.size).reshape(x.shape), margins, constant_values=x.size)
    dilation, stride = (np.reshape(steps, (-1, 1, 1)) for steps in (dilation, stride))
    offsets = np.indices(weight.shape[2:]).reshape(rank, -1, 1) * dilation
    corners = np.indices(op.results[0].shape[2:]).reshape(rank, 1, -1) * stride
    return np.moveaxis(padded[(slice(None), slice(None), *(offsets + corners))], 0, 2)


def _convolution(op: Op, x: Nodes, weight: Nodes, bias: Nodes | None, *options: Any) -> Any:
    (images, channels, *rest), groups = op.results[0].shape, options[-1]
    windows = np.append(x, array(x.flat[0].like(0)))[_windows(x, weight, op)]
    windows = windows.reshape(groups, weight.size // channels, -1)
    parts = zip(windows, weight.reshape(groups, channels // groups, -1), strict=True)
    result = np.concatenate([np.dot(a.T, w.T) for a, w in parts], -1)
    result = result if bias is None else result + bias
    return np.moveaxis(result.reshape(images, *rest, -1), -1, 1)


def _looped_convolution(
    op: Op, x: Bundle, weight: Bundle, bias: Any, *options: Any
) -> list[Bundle]:
    """A product of each group's weights with its windows."""
    images, shape, groups = x.shape[0], op.results[0].shape, options[-1]
    inner, places = weight.size // shape[1], _windows(x, weight, op)

    def windows(part: Node) -> Node:
        return vectors.take(vectors.join([vectors.spread(part, x.size), part.like(0)]), places)

    sizes = groups, shape[1] // groups, inner, places.size // (groups * inner)
    sums = _times(weight.value, by_parts(windows, x.value), sizes)
    if bias is not None:
        sums = sums + Bundle(bias.value, (shape[1], 1)).broadcast((shape[1], sizes[-1]))
    by_channel = Bundle(sums, (shape[1], images, *shape[2:]))
    return [by_channel.rearranged(lambda indices: indices.swapaxes(0, 1))]


def _transposed_convolution(x: Tensor, weight: Tensor, bias: Tensor | None, *options: Any) -> Any:
    """A plain one with the weights mirrored, over the input with zeros between its entries."""
    rank, margins = x.dim() - 2, list[int]()
    stride, padding, dilation, _, extra, groups = _per_axis(options, rank)
    for i, step in enumerate(stride):
        spaced = functional.pad(x.movedim(2 + i, -1)[..., None], (0, step - 1))
        x = spaced.flatten(-2).movedim(-1, 2 + i)
        margin = dilation[i] * (weight.shape[2 + i] - 1) - padding[i]
        margins = [margin, margin + extra[i] - (step - 1), *margins]
    swapped = weight.unflatten(0, (groups, -1)).transpose(1, 2).flatten(0, 1)
    mirrored = swapped.flip(list(range(2, x.dim())))
    plain = [1] * rank, [0] * rank, dilation, False, [0] * rank, groups
    return torch.convolution(functional.pad(x, margins), mirrored, bias, *plain)


def _input_gradient(grad: Tensor, x: Tensor, weight: Tensor, _: Any, *options: Any) -> Any:
    """Of a convolution. It is one of the other kind."""
    rank = x.dim() - 2
    stride, padding, dilation, transposed, _, groups = _per_axis(options[:-1], rank)
    common = grad, weight, None, stride, padding, dilation
    if transposed:
        return torch.convolution(*common, False, [0] * rank, groups)[tuple(map(slice, x.shape))]
    sizes = zip(x.shape[2:], weight.shape[2:], stride, padding, dilation, strict=True)
    unread = [(n + 2 * p - d * (k - 1) - 1) % s for n, k, s, p, d in sizes]
    return _transposed_convolution(*common, True, unread, groups)


def _per_axis(options: tuple[Any, ...], rank: int) -> list[Any]:
    """A list of one number stands for all axes."""
    return [x * (rank // len(x)) if isinstance(x, list) else x for x in options]


def _is_input_gradient(op: Op) -> bool:
    """Of a convolution, and without those of its weights, which are sums over the rows."""
    return tuple(op.args[-1]) == (True, False, False)


def _product_axes(einsum: str, ties: Axes, op: Op) -> None:
    letters = defaultdict(list)
    *addend, left, right, result = ties.tensors
    for operand, spec in zip((left, right, result), einsum.split(","), strict=True):
        for letter, axis in zip(spec, axes_of(operand), strict=True):
            letters[letter].append(axis)
    ties.mix(letters.pop("k"), certain=True)
    for axes in letters.values():
        ties.tie(axes)
    ties.tie_from_the_right(map(axes_of, (*addend, result)))


def _convolution_work(op: Op, weight: Operand) -> int:
    shape = op.results[0].shape
    return math.prod(shape) * math.prod(weight.shape) // max(1, shape[1])


def _matrix_work(op: Op) -> int:
    return math.prod(op.results[0].shape) * int(op.args[-2].shape[-1])


def _product(name: str, einsum: str, **fields: Any) -> None:
    define(name, axes=functools.partial(_product_axes, einsum), only_multiplies=True, **fields)


_MATRIX: dict[str, Any] = {"work": _matrix_work, "is_matrix_product": True}
for plain, added, einsum in (
    ("mm", "addmm", "ik,kj,ij"),
    ("bmm", "baddbmm", "bik,bkj,bij"),
    ("mv", "addmv", "ik,k,i"),
):
    _product(plain, einsum, unrolled=lambda op, a, b: a @ b, looped=_looped_product, **_MATRIX)
    _product(added, einsum, unrolled=_add_product, looped=_looped_add_product, **_MATRIX)
_product("dot", "k,k,", unrolled=lambda op, a, b: a @ b, looped=_looped_product)
_product("vdot", "k,k,", unrolled=lambda op, a, b: (each(Pair.conj, a) if op.is_complex else a) @ b)
define("_sparse_addmm addbmm", **_MATRIX)
define("linalg_cross", axes=lambda ties, op: ties.along(op.option("dim", -1)), unrolled=_cross)
define(
    "convolution",
    axes=lambda ties, op: ties.before_last(len(op.args[0].shape) - 1),
    unrolled=_convolution,
    looped=_looped_convolution,
    definition=lambda op: _transposed_convolution if op.option("transposed") else None,
    work=lambda op: _convolution_work(op, op.args[1]),
    is_matrix_product=True,
)
define(
    "convolution_backward",
    axes=lambda ties, op: ties.leading(int(_is_input_gradient(op)), [*op.args[:2], *op.results]),
    definition=lambda op: _input_gradient if _is_input_gradient(op) else None,
    work=lambda op: _convolution_work(op, op.args[2]) if _is_input_gradient(op) else op.size,
    stays_rolled=lambda op: True,
    is_matrix_product=True,
)
