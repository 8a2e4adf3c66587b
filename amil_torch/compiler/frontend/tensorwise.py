"""ATen's operations on whole tensors, for NumPy arrays of graph nodes.

NumPy supplies the views, so a write through one is seen through the others, as in torch.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..ir.graph import BOOL, I64, Node, apply, const, select, sqrt
from ..ir.opcodes import Opcode
from .arrays import Nodes, array, each, each_at_once
from .axes import assigns_under_mask, permutation
from .linalg import LINEAR_ALGEBRA
from .pairs import Pair, choose, convert, view_as_complex, view_as_real
from .primitives import mark, pull_back
from .program import repeats
from .tape import Op
from .windows import WINDOWS


def _zeros(op: Op) -> Nodes:
    return np.full(op.results[0].shape, convert(0, op.results[0].dtype), dtype=object)


def _typed(op: Op, x: Nodes) -> Nodes:
    return each(lambda node: convert(node, op.results[0].dtype), x)


def _at(dim: int, rank: int, index: Any) -> tuple[Any, ...]:
    return (*[slice(None)] * (dim % rank), index, ...)


def _reduction(combine: Callable[[Op, list[Node]], Any]) -> Callable[..., Any]:
    def lower(op: Op, x: Nodes, *options: Any) -> Any:
        dim = op.option("dim")
        dims = [dim] if isinstance(dim, int) else list(dim or range(x.ndim))
        moved = np.moveaxis(x, dims, range(-len(dims), 0)) if x.ndim else x
        lines = moved.reshape(math.prod(op.results[0].shape), -1)
        dtype = x.flat[0].dtype if op.name.startswith("arg") else op.results[0].dtype
        dtype = dtype.to_complex() if op.is_complex else dtype  # Also for a norm, which is real.
        values = [combine(op, [convert(node, dtype) for node in line]) for line in lines]
        columns = array(values, (len(values), -1)).T
        return [c.reshape(r.shape) for c, r in zip(columns, op.results, strict=False)]

    return lower


def _total(line: Sequence[Node]) -> Node:
    return functools.reduce(operator.add, line)


def _extreme(which: Opcode, line: Sequence[Node]) -> Node:
    return functools.reduce(functools.partial(apply, which), line)


def _shared_extreme(which: Opcode, line: Sequence[Node]) -> Node:
    """Entries that tie share the derivative evenly. Pairwise, three would get ¼, ¼ and ½."""
    best = _extreme(which, line)
    if len(line) <= 2 or not best.dtype.is_floating_point:
        return best
    ties = [node.eq(best) for node in line]
    total = _total([select(tie, node, 0) for tie, node in zip(ties, line, strict=True)])
    return apply(
        Opcode.WITH_GRADIENT_OF, best, total / _total([tie.to(best.dtype) for tie in ties])
    )


def _first_extreme(which: Opcode, line: Sequence[Node]) -> list[Node]:
    """With its place. It has the whole derivative, and NaN beats any number."""
    best, place = line[0], const(0, I64)
    for i, node in enumerate(line[1:], 1):
        no_better = (node <= best) if which == Opcode.MAX else (node >= best)
        better = ~no_better & best.eq(best)
        best, place = select(better, node, best), select(better, i, place)
    return [best, place]


def _extremes(which: Opcode) -> dict[str, Callable[..., Any]]:
    def with_or_without_place(op: Op, line: list[Node]) -> Node | list[Node]:
        return (_first_extreme if len(op.results) > 1 else _shared_extreme)(which, line)

    return {
        **dict.fromkeys((f"{which}", f"a{which}"), _reduction(with_or_without_place)),
        f"arg{which}": _reduction(lambda op, line: _first_extreme(which, line)[1]),
    }


def _norm(order: float, line: list[Any]) -> Node:
    sizes = list(map(abs, line))
    if order == 0:
        return _total([size.to(BOOL).to(size.dtype) for size in sizes])
    if len(line) == 1 or order == 1:
        return _total(sizes)
    if math.isinf(order):
        return _shared_extreme(Opcode.MAX if order > 0 else Opcode.MIN, sizes)
    if order == 2:
        return sqrt(_total([x.square_norm() if isinstance(x, Pair) else x * x for x in line]))
    return apply(Opcode.POW, _total([apply(Opcode.POW, size, order) for size in sizes]), 1 / order)


def degrees_of_freedom(count: int, correction: float | None) -> float:
    return max(0, count - (1 if correction is None else correction))


def _variance(line: Sequence[Node], correction: float | None) -> Node:
    mean = _total(line) / len(line)
    squares = _total([(node - mean) * (node - mean) for node in line])
    return squares / degrees_of_freedom(len(line), correction)


def _logsumexp(line: Sequence[Node]) -> Node:
    top = apply(Opcode.STOP, _extreme(Opcode.MAX, line))
    top = select(abs(top) < math.inf, top, 0)
    return top + apply(Opcode.LOG, _total([apply(Opcode.EXP, node - top) for node in line]))


def _softmax(line: Sequence[Node]) -> list[Node]:
    top = apply(Opcode.STOP, _extreme(Opcode.MAX, line))
    weights = [apply(Opcode.EXP, node - top) for node in line]
    return [weight / _total(weights) for weight in weights]


def _log_softmax(line: Sequence[Node]) -> list[Node]:
    top = apply(Opcode.STOP, _extreme(Opcode.MAX, line))
    total = apply(Opcode.LOG, _total([apply(Opcode.EXP, node - top) for node in line]))
    return [(node - top) - total for node in line]


def _along(function: Callable[[Any], list[Node]], x: Nodes, dim: int) -> Nodes:
    return array(np.apply_along_axis(lambda line: array(function(list(line))), dim, x))


def distance_term(gap: Node, order: float) -> Node:
    """Unlike a norm, torch's count of differences keeps NaN, and its largest one skips NaN."""
    if order == 0:
        return apply(Opcode.MIN, apply(Opcode.CEIL, abs(gap)), 1)
    return select(gap.eq(gap), gap, 0) if order == math.inf else gap


def _distances(op: Op, a: Nodes, b: Nodes, order: float = 2, *_: Any) -> Nodes:
    gaps = each(lambda gap: distance_term(gap, order), a[..., :, None, :] - b[..., None, :, :])
    return _along(lambda line: [_norm(order or 1, line)], gaps, -1)[..., 0]


def _distances_backward(op: Op, by: Nodes, a: Nodes, b: Nodes, order: float, _: Nodes) -> Nodes:
    a = mark(np.broadcast_to(a, op.results[0].shape))
    return np.asarray(pull_back([_distances(op, np.asarray(a), b, order)], [a], [by])[0])


def _layer_norm(op: Op, x: Nodes, shape: Any, weight: Any, bias: Any, eps: float) -> list[Nodes]:
    lines = x.reshape(-1, math.prod(shape)).tolist()
    means = array([_total(line) / len(line) for line in lines], (-1, 1))
    scales = array([1 / sqrt(_variance(line, 0) + eps) for line in lines], (-1, 1))
    result = ((array(lines) - means) * scales).reshape(x.shape)
    result = result * (1 if weight is None else weight) + (0 if bias is None else bias)
    return [result, means.reshape(op.results[1].shape), scales.reshape(op.results[2].shape)]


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


def _key(indices: Sequence[Any]) -> tuple[Any, ...]:
    return (*(slice(None) if index is None else index for index in indices), ...)


def _index_put(op: Op, x: Nodes, indices: Any, values: Nodes, accumulate: bool = False) -> Nodes:
    if assigns_under_mask(op):
        mask = indices[0]
        mask = mask if mask.dtype == object else each(lambda entry: const(entry, BOOL), mask)
        return each_at_once(choose, mask, values, x)
    result = x.copy()
    if accumulate:
        np.add.at(result, _key(indices), values)
    else:
        result[_key(indices)] = values
    return result


def _triangle(op: Op, x: Nodes, diagonal: int = 0) -> Nodes:
    mask = (np.tril if op.name == "tril" else np.triu)(np.ones(x.shape[-2:], bool), diagonal)
    return array(np.where(mask, x, _zeros(op)))


def _add_product(op: Op, addend: Nodes, a: Nodes, b: Nodes) -> Any:
    return addend * op.option("beta", 1) + (a @ b) * op.option("alpha", 1)


def _cross(op: Op, a: Nodes, b: Nodes) -> Any:
    turn = functools.partial(np.roll, axis=op.option("dim", -1))
    return turn(a, -1) * turn(b, 1) - turn(a, 1) * turn(b, -1)


# Each takes the operation, and then its positional arguments.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "view": lambda op, x: x.reshape(op.results[0].shape),
    "expand": lambda op, x: np.broadcast_to(x, op.results[0].shape),
    "repeat": lambda op, x: np.tile(x, repeats(op)),
    **dict.fromkeys(("t", "transpose", "permute"), lambda op, x, *_: x.transpose(permutation(op))),
    "select": lambda op, x, dim, index: x[_at(dim, x.ndim, index)],
    "slice": lambda op, x, *_: x[_slice(op, x.ndim)],
    "select_backward": lambda op, x, _, dim, index: _placed(op, x, _at(dim, x.ndim + 1, index)),
    "slice_backward": lambda op, x, *_: _placed(op, x, _slice(op, x.ndim)),
    "split": _split,
    "split_with_sizes": _split,
    "unbind": lambda op, x, dim=0: [x[_at(dim, x.ndim, i)] for i in range(x.shape[dim])],
    "cat": lambda op, xs, dim=0: _typed(op, np.concatenate([x for x in xs if x.size], dim)),
    "stack": lambda op, xs, dim=0: _typed(op, np.stack(xs, dim)),
    "flip": lambda op, x, dims: np.flip(x, tuple(dims)).copy(),
    "roll": lambda op, x, shifts, dims=(): np.roll(x, tuple(shifts), tuple(dims) or None),
    "diagonal": lambda op, x, offset=0, first=0, second=1: _diagonal(x, offset, first, second),
    "diag_embed": _diag_embed,
    "diagonal_backward": lambda op, x, _, *options: _diag_embed(op, x, *options),
    "tril": _triangle,
    "triu": _triangle,
    "constant_pad_nd": _pad,
    "index": lambda op, x, indices: x[_key(indices)].copy(),
    "index_put": _index_put,
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), lambda op, a, b: a @ b),
    **dict.fromkeys(("addmm", "baddbmm", "addmv"), _add_product),
    "vdot": lambda op, a, b: (each(Pair.conj, a) if op.is_complex else a) @ b,
    "linalg_cross": _cross,
    "view_as_real": lambda op, x: view_as_real(x),
    "view_as_complex": lambda op, x: view_as_complex(x),
    "sum": _reduction(lambda op, line: _total(line)),
    "mean": _reduction(lambda op, line: _total(line) / len(line)),
    "prod": _reduction(lambda op, line: functools.reduce(operator.mul, line)),
    "any": _reduction(lambda op, line: functools.reduce(operator.or_, line)),
    "all": _reduction(lambda op, line: functools.reduce(operator.and_, line)),
    **_extremes(Opcode.MAX),
    **_extremes(Opcode.MIN),
    "linalg_vector_norm": _reduction(lambda op, line: _norm(op.option("ord", 2), line)),
    "var": _reduction(lambda op, line: _variance(line, op.option("correction"))),
    "std": _reduction(lambda op, line: sqrt(_variance(line, op.option("correction")))),
    "logsumexp": _reduction(lambda op, line: _logsumexp(line)),
    "cumsum": lambda op, x, dim: np.cumsum(_typed(op, x), dim),
    "cumprod": lambda op, x, dim: np.cumprod(_typed(op, x), dim),
    "_softmax": lambda op, x, dim, _: _along(_softmax, x, dim),
    "_log_softmax": lambda op, x, dim, _: _along(_log_softmax, x, dim),
    "native_layer_norm": _layer_norm,
    "_cdist_forward": _distances,
    "_euclidean_dist": _distances,
    "_cdist_backward": _distances_backward,
    **LINEAR_ALGEBRA,
    **WINDOWS,
}

# The others only move, add and multiply their entries, which may as well be pairs.
REAL_ONLY = {"any", "all", *_extremes(Opcode.MAX), *_extremes(Opcode.MIN), "var", "std"}
REAL_ONLY |= {"logsumexp", "_softmax", "_log_softmax", "native_layer_norm", *LINEAR_ALGEBRA}
REAL_ONLY |= {"_cdist_forward", "_euclidean_dist", "sort", "topk"}
