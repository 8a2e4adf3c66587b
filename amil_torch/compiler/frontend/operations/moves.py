"""Operations that only make or move entries, which an array does for a vector as for scalars.

NumPy supplies the views, so a write through one is seen through the others, as in torch.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .. import rewrites
from ..arrays import Nodes, array, each
from ..axes import Axes, axes_of
from ..pairs import convert, view_as_complex, view_as_real
from ..records import Op, define


def _zeros(op: Op) -> Nodes:
    return np.full(op.results[0].shape, convert(0, op.results[0].dtype), dtype=object)


def in_result_type(op: Op, x: Nodes) -> Nodes:
    return each(lambda node: convert(node, op.results[0].dtype), x)


def _at(dim: int, rank: int, index: Any) -> tuple[Any, ...]:
    return (*[slice(None)] * (dim % rank), index, ...)


def _split(op: Op, x: Nodes, *options: Any) -> list[Nodes]:
    dim = op.option("dim", 0)
    return np.split(x, np.cumsum([result.shape[dim] for result in op.results[:-1]], dtype=int), dim)


def _slice(op: Op, rank: int) -> tuple[Any, ...]:
    part = slice(op.option("start"), op.option("end"), op.option("step"))
    return _at(op.option("dim", 0), rank, part)


def _placed(op: Op, values: Nodes, where: Any) -> Nodes:
    result = _zeros(op)
    result[where] = values
    return result


def _diagonal(x: Nodes, offset: int, first: int, second: int) -> Nodes:
    view = np.diagonal(x, offset, first, second)
    view.flags.writeable = x.flags.writeable
    return view


def _diag_embed(op: Op, x: Nodes, offset: int = 0, first: int = -2, second: int = -1) -> Nodes:
    result = _zeros(op)
    _diagonal(result, offset, first, second)[...] = x
    return result


def _pad(op: Op, x: Nodes, pad: Sequence[int], value: float = 0) -> Nodes:
    pairs = [(0, 0)] * (x.ndim - len(pad) // 2) + list(zip(pad[-2::-2], pad[::-2], strict=True))
    cropped = x[tuple(slice(max(-a, 0), min(b, 0) or None) for a, b in pairs)]
    result = _zeros(op) + value
    result[tuple(slice(max(a, 0), min(-b, 0) or None) for a, b in pairs)] = cropped
    return result


def _triangle(op: Op, x: Nodes, diagonal: int = 0) -> Nodes:
    mask = (np.tril if op.name == "tril" else np.triu)(np.ones(x.shape[-2:], bool), diagonal)
    return array(np.where(mask, x, _zeros(op)))


def _pad_from_inside(op: Op, x: Nodes, pad: Sequence[int]) -> Nodes:
    for axis, (before, after) in enumerate(zip(pad[::2], pad[1::2], strict=True), 1):
        last = x.shape[-axis] - 1
        places = np.arange(-before, last + 1 + after)
        mirrored = op.name.startswith("reflection")
        x = x.take(last - abs(last - abs(places)) if mirrored else places.clip(0, last), -axis)
    return x


def _unfold(op: Op, x: Nodes, dim: int, size: int, step: int) -> Nodes:
    return array(sliding_window_view(x, size, dim)[_at(dim, x.ndim, slice(None, None, step))])


def _permutation(op: Op) -> list[int]:
    """The source of each axis of the result of t, transpose or permute."""
    order = list(range(len(op.args[0].shape)))
    if op.name == "permute":
        return [order[dim] for dim in op.args[1]]
    if op.name == "transpose" and order:
        _, a, b = op.args
        order[a], order[b] = order[b], order[a]
        return order
    return order[::-1]


def _repeats(op: Op) -> list[int]:
    old, new = op.args[0].shape, op.results[0].shape
    return [n // o for n, o in zip(new, (1,) * (len(new) - len(old)) + old, strict=True)]


def _view_axes(ties: Axes, op: Op) -> None:
    """Axes that merge, or that one splits into, stay separable along the outermost only."""
    sides = [[a for a in axes_of(x) if ties.size(a) != 1] for x in ties.tensors]
    while all(sides):
        outermost = [side.pop(0) for side in sides]
        ties.tie(outermost)
        sizes = list(map(ties.size, outermost))
        while sizes[0] != sizes[1] and sides[smaller := int(sizes[1] < sizes[0])]:
            ties.mix([inner := sides[smaller].pop(0)])
            sizes[smaller] *= ties.size(inner)


def _permutation_axes(ties: Axes, op: Op) -> None:
    source, result = map(axes_of, ties.tensors)
    for axis, origin in zip(result, _permutation(op), strict=True):
        ties.tie([axis, source[origin]])


def _repeat_axes(ties: Axes, op: Op) -> None:
    source, result = map(axes_of, ties.tensors)
    for old, new in zip(reversed(source), reversed(result), strict=False):
        if ties.size(old) in (1, ties.size(new)):
            ties.tie([old, new])
        else:
            ties.mix([old, new])


def _diagonal_axes(ties: Axes, op: Op) -> None:
    rank = max(len(operand.shape) for operand in ties.tensors)
    defaults = (0, 1) if op.name == "diagonal" else (-2, -1)
    dims = op.option("dim1", defaults[0]) % rank, op.option("dim2", defaults[1]) % rank
    ties.leading(min(dims), ties.tensors)


def _along_dim(ties: Axes, op: Op) -> None:
    ties.along(op.option("dim", 0))


def _along_dims(ties: Axes, op: Op) -> None:
    ties.along(op.option("dims"), certain=True)


def _padded_axes(ties: Axes, op: Op) -> None:
    ties.before_last(len(op.args[1]) // 2)


def _unfold_axes(ties: Axes, op: Op) -> None:
    ties.leading(op.args[1] % max(1, len(op.args[0].shape)), ties.tensors)


def _move(names: str, axes: Any, unrolled: Any, **fields: Any) -> None:
    define(names, axes=axes, unrolled=unrolled, **{"stays_rolled": lambda op: True, **fields})


def _reshaped(op: Op, x: Any) -> Any:
    return x.reshape(op.results[0].shape)


_view = functools.partial(_move, work=lambda op: 0)
_backward = functools.partial(
    _move, takes_shape=True, replay=lambda op, x, _, *rest: op.func(x, op.results[0].shape, *rest)
)

_view("view", _view_axes, _reshaped, by_shape="view", replay=_reshaped)
define("_unsafe_view squeeze unsqueeze alias _reshape_alias", by_shape="view")
_view(
    "expand",
    Axes.broadcast,
    lambda op, x: np.broadcast_to(x, op.results[0].shape),
    by_shape="expand",
    replay=lambda op, x: x.expand(op.results[0].shape),
)
_move(
    "repeat",
    _repeat_axes,
    lambda op, x: np.tile(x, _repeats(op)),
    by_shape="repeat",
    replay=lambda op, x: x.repeat(_repeats(op)),
)
_view("t transpose permute", _permutation_axes, lambda op, x, *_: x.transpose(_permutation(op)))
_view("select", _along_dim, lambda op, x, dim, index: x[_at(dim, x.ndim, index)])
_view("slice", _along_dim, lambda op, x, *_: x[_slice(op, x.ndim)])
_backward(
    "select_backward", _along_dim, lambda op, x, _, dim, i: _placed(op, x, _at(dim, x.ndim + 1, i))
)
_backward("slice_backward", _along_dim, lambda op, x, *_: _placed(op, x, _slice(op, x.ndim)))
_move("split split_with_sizes", _along_dim, _split)
_move(
    "unbind", _along_dim, lambda op, x, dim=0: [x[_at(dim, x.ndim, i)] for i in range(x.shape[dim])]
)
_move(
    "cat",
    _along_dim,
    lambda op, xs, dim=0: in_result_type(op, np.concatenate([x for x in xs if x.size], dim)),
)
_move("stack", _along_dim, lambda op, xs, dim=0: in_result_type(op, np.stack(xs, dim)))
_move("flip", _along_dims, lambda op, x, dims: np.flip(x, tuple(dims)).copy())
_move("roll", _along_dims, lambda op, x, by, dims=(): np.roll(x, tuple(by), tuple(dims) or None))
_move("diagonal", _diagonal_axes, lambda op, x, offset=0, a=0, b=1: _diagonal(x, offset, a, b))
_move("diag_embed", _diagonal_axes, _diag_embed)
_backward(
    "diagonal_backward",
    _diagonal_axes,
    lambda op, x, _, *options: _diag_embed(op, x, *options),
    stays_rolled=lambda op: False,
)
_move("tril triu", lambda ties, op: ties.before_last(2), _triangle)
_move("constant_pad_nd", _padded_axes, _pad)
_move("reflection_pad1d reflection_pad2d reflection_pad3d", _padded_axes, _pad_from_inside)
_move("replication_pad1d replication_pad2d replication_pad3d", _padded_axes, _pad_from_inside)
_move("unfold", _unfold_axes, _unfold)
_move("view_as_real", lambda ties, op: ties.before_last(0), lambda op, x: view_as_real(x))
_move("view_as_complex", lambda ties, op: ties.before_last(1), lambda op, x: view_as_complex(x))

define("zeros zeros_like new_zeros _efficientzerotensor", fill=lambda args: 0)
define("empty empty_like new_empty empty_strided new_empty_strided", fill=lambda args: 0)
define("ones ones_like new_ones", fill=lambda args: 1)
define("scalar_tensor", fill=lambda args: args[-1])
define("full full_like", fill=lambda args: args[-1], rewrite=functools.partial(rewrites.fill, 1))
define("new_full", fill=lambda args: args[-1], rewrite=functools.partial(rewrites.fill, 2))
define("rand_like randn_like bernoulli")
define("upsample_nearest2d upsample_bilinear2d")
