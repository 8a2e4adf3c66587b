"""Operations along whole axes: reductions, scans, normalisations, distances and sorting."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...ir.graph import I64, Node, apply, const, select, sqrt
from ...ir.opcodes import Opcode
from ..arrays import Nodes, array, each
from ..axes import Axes, axes_of
from ..bundles import Bundle, across
from ..pairs import convert
from ..primitives import mark, pull_back
from ..records import Op, define
from .lines import Line, VectorLines
from .moves import in_result_type


def _moved(x: Any, source: Any, destination: Any) -> Any:
    move = functools.partial(np.moveaxis, source=source, destination=destination)
    return x.rearranged(move) if isinstance(x, Bundle) else move(x)


def _by_lines(
    formula: Callable[[Line, Any], Sequence[Any]], x: Any, dims: Sequence[int], like: Sequence[Any]
) -> list[Any]:
    """A formula's results for each line along `dims`: one by one, or all at once for a bundle.

    Each is one value or a whole line, and they are gathered in the shapes of `like`.
    """
    x = _moved(x, dims, range(-len(dims), 0)) if x.shape else x
    length = math.prod(x.shape[-len(dims) :])
    if isinstance(x, Bundle):
        values = formula(VectorLines(length, x.size // length), x.value)
        return [Bundle(value, own.shape) for value, own in zip(values, like, strict=True)]
    found = [formula(Line(length), list(line)) for line in x.reshape(-1, length)]
    columns = zip(*found, strict=True)
    return [array(column, own.shape) for column, own in zip(columns, like, strict=True)]


def _reduction(names: str, combine: Callable[[Op, Line, Any], Any], **fields: Any) -> None:
    def lowering(op: Op, x: Any, *options: Any) -> list[Any]:
        dim = op.option("dim")
        dims = [dim] if isinstance(dim, int) else dim or range(len(x.shape))
        dtype = (op.args if op.name.startswith("arg") else op.results)[0].dtype
        dtype = dtype.to_complex() if op.is_complex else dtype  # Also for a norm, which is real.

        def formula(line: Line, entries: Any) -> list[Any]:
            found = combine(op, line, line.each(lambda v: convert(v, dtype), entries))
            return found if isinstance(found, list) else [found]

        return _by_lines(formula, x, dims, op.results)

    define(names, axes=_reduced_axes, unrolled=lowering, **{"looped": lowering, **fields})


def _reduced_axes(ties: Axes, op: Op) -> None:
    ties.along(op.option("dim"), certain=True)


def _extreme(which: Opcode, op: Op, line: Line, x: Any) -> Any:
    if op.name.startswith("arg"):
        return line.first_extreme(which, x)[1]
    return (line.first_extreme if len(op.results) > 1 else line.shared_extreme)(which, x)


def _normalisation(name: str, function: Callable[[Line, Any], Any]) -> None:
    def lowering(op: Op, x: Any, dim: int, *options: Any) -> list[Any]:
        x = _moved(x, dim, -1)
        (result,) = _by_lines(lambda line, entries: [function(line, entries)], x, [-1], [x])
        return [_moved(result, -1, dim)]

    _along(name, unrolled=lowering, looped=lowering, real_only=True)


def _layer_norm(op: Op, x: Any, shape: Any, weight: Any, bias: Any, eps: float) -> list[Any]:
    def standardised(line: Line, entries: Any) -> list[Any]:
        mean, scale = line.mean(entries), 1 / sqrt(line.variance(entries, 0) + eps)
        return [line.each(lambda v: (v - line.back(mean)) * line.back(scale), entries), mean, scale]

    standard, *moments = _by_lines(standardised, x, range(-len(shape), 0), op.results)
    terms = standard, 1 if weight is None else weight, 0 if bias is None else bias
    return [across(lambda a, b, c: a * b + c, x.shape, *terms), *moments]


def _layer_norm_backward_axes(ties: Axes, op: Op) -> None:
    by, source, shape, mean, scale, _, _, wanted = op.args
    count = 0 if any(wanted[1:]) else len(source.shape) - len(shape)
    ties.leading(count, [by, source, mean, scale, *op.results])


def _batch_norm_axes(ties: Axes, op: Op) -> None:
    source = op.args[0]
    if op.option("training"):
        ties.mix(axes_of(source), certain=True)
    ties.leading(1, [source, op.results[0]])


def _distance_term(gap: Node, order: float) -> Node:
    """Unlike a norm, torch's count of differences keeps NaN, and its largest one skips NaN."""
    if order == 0:
        return apply(Opcode.MIN, apply(Opcode.CEIL, abs(gap)), 1)
    return select(gap.eq(gap), gap, 0) if order == math.inf else gap


def _distances(op: Op, a: Nodes, b: Nodes, order: float = 2, *_: Any) -> Nodes:
    gaps = each(lambda gap: _distance_term(gap, order), a[..., :, None, :] - b[..., None, :, :])
    return array(np.apply_along_axis(lambda x: array(Line(len(x)).norm(x, order or 1)), -1, gaps))


def _distances_backward(op: Op, by: Nodes, a: Nodes, b: Nodes, order: float, _: Nodes) -> Nodes:
    a = mark(np.broadcast_to(a, op.results[0].shape))
    return pull_back([_distances(op, a, b, order)], [a], [by])[0]


def _looped_distances(op: Op, a: Bundle, b: Bundle, order: float = 2, *_: Any) -> list[Bundle]:
    shape, length = op.results[0].shape, a.shape[-1]
    first = a.rearranged(lambda indices: indices[..., :, None, :]).broadcast((*shape, length))
    second = b.rearranged(lambda indices: indices[..., None, :, :]).broadcast((*shape, length))
    gaps = _distance_term(first - second, order)
    return [Bundle(VectorLines(length, math.prod(shape)).norm(gaps, order or 1), shape)]


def _distances_axes(ties: Axes, op: Op) -> None:
    first, second, result = map(axes_of, ties.tensors)
    ties.mix([first[-1], second[-1]], certain=True)
    ties.tie([first[-2], result[-2]])
    ties.tie([second[-2], result[-1]])
    ties.tie_from_the_right(axes[:-2] for axes in (first, second, result))


def _distances_backward_axes(ties: Axes, op: Op) -> None:
    by, first, second, distances, result = map(axes_of, ties.tensors)
    ties.mix(axes[-1] for axes in (by, first, second, distances, result))
    ties.mix([second[-2]])
    ties.tie_from_the_right(axes[:-1] for axes in (by, first, distances, result))
    ties.tie_from_the_right([second[:-2], result[:-2]])


def _sorted(x: Nodes, dim: int, descending: bool) -> list[Nodes]:
    """With the places. Only neighbours are exchanged, so it is stable. NaN is the largest."""
    values = np.moveaxis(x, dim, 0).copy()
    places = np.empty_like(values)
    for i in range(len(values)):
        places[i] = const(i, I64)

    def out_of_order(a: Node, b: Node) -> Node:
        a, b = (b, a) if descending else (a, b)
        return ~(a <= b) & b.eq(b)

    for turn in range(len(values)):
        first, second = slice(turn % 2, -1, 2), slice(turn % 2 + 1, None, 2)
        swap = each(out_of_order, values[first], values[second])
        for line in (values, places):
            a, b = line[first], line[second]
            line[first], line[second] = each(select, swap, b, a), each(select, swap, a, b)
    return [np.moveaxis(line, 0, dim) for line in (values, places)]


def _top(op: Op, x: Nodes, k: int, dim: int = -1, largest: bool = True, *_: Any) -> list[Nodes]:
    return [array(line.take(range(k), dim)) for line in _sorted(x, dim, largest)]


def _pairwise_work(op: Op) -> int:
    return math.prod(op.results[0].shape) * int(op.args[0].shape[-1])


def _sort(op: Op, x: Nodes, *_: Any) -> list[Nodes]:
    return _sorted(x, op.option("dim", -1), op.option("descending", False))


_of_reals = functools.partial(_reduction, real_only=True)
_of_truths = functools.partial(_of_reals, can_loop=lambda op: True)
_along = functools.partial(define, axes=lambda ties, op: ties.along(op.option("dim", -1)))

_reduction("sum", lambda op, line, x: line.total(x), can_loop=lambda op: True)
_reduction("mean", lambda op, line, x: line.mean(x))
_reduction("prod", lambda op, line, x: line.combined(Opcode.MUL, x), looped=None)
_reduction("linalg_vector_norm", lambda op, line, x: line.norm(x, op.option("ord", 2)))
_of_truths("any", lambda op, line, x: line.combined(Opcode.OR, x))
_of_truths("all", lambda op, line, x: line.combined(Opcode.AND, x))
_of_reals("max amax argmax", functools.partial(_extreme, Opcode.MAX))
_of_reals("min amin argmin", functools.partial(_extreme, Opcode.MIN))
_of_reals("var", lambda op, line, x: line.variance(x, op.option("correction")))
_of_reals("std", lambda op, line, x: sqrt(line.variance(x, op.option("correction"))))
_of_reals("logsumexp", lambda op, line, x: line.logsumexp(x))
define("median var_mean", fixed_shape=False, axes=_reduced_axes)

_along("cumsum", unrolled=lambda op, x, dim: np.cumsum(in_result_type(op, x), dim))
_along("cumprod", unrolled=lambda op, x, dim: np.cumprod(in_result_type(op, x), dim))
_along("sort", unrolled=_sort, real_only=True, work=_pairwise_work)
_along("topk", unrolled=_top, real_only=True, work=_pairwise_work)
_along("glu logcumsumexp _softmax_backward_data _log_softmax_backward_data")
_normalisation("_softmax", Line.softmax)
_normalisation("_log_softmax", Line.log_softmax)
define(
    "native_layer_norm",
    axes=lambda ties, op: ties.before_last(len(op.args[1]), results=3),
    unrolled=_layer_norm,
    looped=_layer_norm,
    real_only=True,
)
define("native_layer_norm_backward", axes=_layer_norm_backward_axes)
define("native_batch_norm", axes=_batch_norm_axes)
# Common in networks. Their records spare a first trial on meta tensors, which takes over a second.
define("native_group_norm _native_batch_norm_legit_no_training avg_pool2d max_pool2d_with_indices")
define(
    "_cdist_forward _euclidean_dist",
    axes=_distances_axes,
    unrolled=_distances,
    looped=_looped_distances,
    real_only=True,
    work=_pairwise_work,
)
define("_cdist_backward", axes=_distances_backward_axes, unrolled=_distances_backward)
