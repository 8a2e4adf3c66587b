"""ATen's products and reductions for bundles. tensorwise.py has their unrolled forms."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..ir import vectors
from ..ir.graph import F64, I64, Node, apply, const, select, sqrt, stop_gradient
from ..ir.opcodes import Opcode
from .axes import assigns_under_mask
from .bundles import Bundle, across, by_parts
from .lookups import LOOKUPS
from .pairs import POINTWISE, Pair, convert
from .pointwise import ARITHMETIC, TESTS
from .tape import Op, is_continuous, operands
from .tensorwise import degrees_of_freedom, distance_term


class _Lines(NamedTuple):
    """A vector, seen as `count` lines of one `length`."""

    count: int  # type: ignore[assignment]
    length: int

    def combined(self, op: Opcode, x: Any) -> Any:
        size = self.count * self.length
        return by_parts(lambda part: vectors.reduce(op, vectors.spread(part, size), self.count), x)

    def total(self, x: Any) -> Any:
        return self.combined(Opcode.ADD, x)

    def mean(self, x: Any) -> Any:
        return self.total(x) / self.length

    def back(self, x: Node) -> Node:
        """Each line's value, at all its entries."""
        return Bundle(x, (self.count, 1)).broadcast(self)  # type: ignore[no-any-return]

    def shared_extreme(self, which: Opcode, x: Node) -> Node:
        """Entries that tie share the derivative evenly."""
        best = self.combined(which, x)
        ties = x.eq(self.back(best))
        shared = self.total(select(ties, x, 0)) / self.total(ties.to(x.dtype))
        return apply(Opcode.WITH_GRADIENT_OF, best, shared)

    def first_extreme(self, which: Opcode, x: Node) -> list[Node]:
        """With its place. It has the whole derivative, and NaN beats any number."""
        best, numbers = self.combined(which, x), [const(i, F64) for i in range(self.length)]
        places = Bundle(vectors.pack(numbers), (self.length,)).broadcast(self)
        winners = x.eq(self.back(best)) | ~x.eq(x)
        first = self.combined(Opcode.MIN, select(winners, places, math.inf))
        chosen = self.total(select(places.eq(self.back(first)), x, 0))
        return [apply(Opcode.WITH_GRADIENT_OF, best, chosen), first.to(I64)]

    def norm(self, x: Any, order: float) -> Node:
        if order == 0:
            return self.total((~x.eq(0)).to(x.dtype.to_real()))  # type: ignore[no-any-return]
        if order == 1 or self.length == 1:
            return self.total(abs(x))  # type: ignore[no-any-return]
        if math.isinf(order):
            return self.shared_extreme(Opcode.MAX if order > 0 else Opcode.MIN, abs(x))
        if order == 2:
            return sqrt(self.total(x.square_norm() if isinstance(x, Pair) else x * x))
        return apply(Opcode.POW, self.total(apply(Opcode.POW, abs(x), order)), 1 / order)

    def variance(self, x: Node, correction: float | None) -> Node:
        centred = x - self.back(self.mean(x))
        squares: Node = self.total(centred * centred)
        return squares / degrees_of_freedom(self.length, correction)

    def logsumexp(self, x: Node) -> Node:
        top = stop_gradient(self.combined(Opcode.MAX, x))
        top = select(abs(top) < math.inf, top, 0)
        return top + apply(Opcode.LOG, self.total(apply(Opcode.EXP, x - self.back(top))))

    def below_top(self, x: Node) -> Node:
        return x - self.back(stop_gradient(self.combined(Opcode.MAX, x)))

    def log_softmax(self, x: Node) -> Node:
        x = self.below_top(x)
        return x - self.back(apply(Opcode.LOG, self.total(apply(Opcode.EXP, x))))

    def softmax(self, x: Node) -> Node:
        weights = apply(Opcode.EXP, self.below_top(x))
        return weights / self.back(self.total(weights))


def _moved_last(x: Bundle, dims: Sequence[int]) -> Bundle:
    return x.rearranged(lambda indices: np.moveaxis(indices, dims, range(-len(dims), 0)))


def _reduction(combine: Callable[[Op, _Lines, Any], Any]) -> Callable[..., Any]:
    def lower(op: Op, x: Bundle, *options: Any) -> list[Bundle]:
        dim, count = op.option("dim"), math.prod(op.results[0].shape)
        x = _moved_last(x, [dim] if isinstance(dim, int) else list(dim or range(len(x.shape))))
        dtype = x.value.dtype if op.name.startswith("arg") else op.results[0].dtype
        value = convert(x.value, dtype.to_complex() if op.is_complex else dtype)
        found = combine(op, _Lines(count, x.size // count), value)
        pairs = zip(found if isinstance(found, list) else [found], op.results, strict=True)
        return [Bundle(value, result.shape) for value, result in pairs]

    return lower


def _extremes(which: Opcode) -> dict[str, Callable[..., Any]]:
    def with_or_without_place(op: Op, lines: _Lines, x: Node) -> Node | list[Node]:
        return (lines.first_extreme if len(op.results) > 1 else lines.shared_extreme)(which, x)

    return {
        **dict.fromkeys((f"{which}", f"a{which}"), _reduction(with_or_without_place)),
        f"arg{which}": _reduction(lambda op, lines, x: lines.first_extreme(which, x)[1]),
    }


def _along(function: Callable[[_Lines, Node], Node]) -> Callable[..., Any]:
    def lower(op: Op, x: Bundle, dim: int, *options: Any) -> list[Bundle]:
        moved, lines = _moved_last(x, [dim]), _Lines(x.size // x.shape[dim], x.shape[dim])
        result = Bundle(function(lines, moved.value), moved.shape)
        return [result.rearranged(lambda indices: np.moveaxis(indices, -1, dim))]

    return lower


def _layer_norm(op: Op, x: Bundle, shape: Any, weight: Any, bias: Any, eps: float) -> list[Any]:
    lines = _Lines(x.size // math.prod(shape), math.prod(shape))
    mean, scale = lines.mean(x.value), 1 / sqrt(lines.variance(x.value, 0) + eps)
    standard = Bundle((x.value - lines.back(mean)) * lines.back(scale), x.shape)
    terms = standard, 1 if weight is None else weight, 0 if bias is None else bias
    result = across(lambda a, b, c: a * b + c, x.shape, *terms)
    return [result, Bundle(mean, op.results[1].shape), Bundle(scale, op.results[2].shape)]


def _times(x: Any, y: Any, shape: tuple[int, int, int, int]) -> Any:
    if not isinstance(x, Pair):
        return vectors.product(x, y, shape)

    def part(a: Node, b: Node) -> Node:
        return a.like(0) if a.is_const(0) or b.is_const(0) else vectors.product(a, b, shape)

    real = part(x.real, y.real) - part(x.imag, y.imag)
    return Pair(real, part(x.real, y.imag) + part(x.imag, y.real))


def _product(op: Op, a: Bundle, b: Bundle) -> list[Bundle]:
    count, inner = math.prod(a.shape[:-2]), a.shape[-1]
    shape = count, a.size // (count * inner), inner, b.size // (count * inner)
    return [Bundle(_times(a.value, b.value, shape), op.results[0].shape)]


def _convolution(op: Op, x: Bundle, weight: Bundle, bias: Any, *options: Any) -> list[Bundle]:
    """A product of each group's weights with its windows."""
    stride, padding, dilation, _, _, groups = options
    images, shape = x.shape[0], op.results[0].shape
    rank, inner = len(shape) - 2, weight.size // shape[1]
    margins = [(0, 0), (0, 0), *((p, p) for p in np.broadcast_to(padding, rank))]
    padded = np.pad(np.arange(x.size).reshape(x.shape), margins, constant_values=x.size)
    offsets = np.indices(weight.shape[2:]).reshape(rank, -1, 1) * np.reshape(dilation, (-1, 1, 1))
    corners = np.indices(shape[2:]).reshape(rank, 1, -1) * np.reshape(stride, (-1, 1, 1))
    places = np.moveaxis(padded[(slice(None), slice(None), *(offsets + corners))], 0, 2)

    def windows(part: Node) -> Node:
        return vectors.take(vectors.join([vectors.spread(part, x.size), part.like(0)]), places)

    sizes = groups, shape[1] // groups, inner, places.size // (groups * inner)
    sums = _times(weight.value, by_parts(windows, x.value), sizes)
    if bias is not None:
        sums = sums + Bundle(bias.value, (shape[1], 1)).broadcast((shape[1], sizes[-1]))
    by_channel = Bundle(sums, (shape[1], images, *shape[2:]))
    return [by_channel.rearranged(lambda indices: indices.swapaxes(0, 1))]


def _distances(op: Op, a: Bundle, b: Bundle, order: float = 2, *_: Any) -> list[Bundle]:
    shape, length = op.results[0].shape, a.shape[-1]
    first = a.rearranged(lambda indices: indices[..., :, None, :]).broadcast((*shape, length))
    second = b.rearranged(lambda indices: indices[..., None, :, :]).broadcast((*shape, length))
    gaps = distance_term(first - second, order)
    return [Bundle(_Lines(math.prod(shape), length).norm(gaps, order or 1), shape)]


def _index_add(op: Op, x: Bundle, dim: int, index: Any, values: Bundle) -> list[Bundle]:
    places = np.arange(x.size).reshape(x.shape or 1).take(index.ravel(), dim)
    sums = by_parts(lambda part: vectors.scatter(part, places, x.size), values.value)
    return [Bundle(x.value + sums * op.option("alpha", 1), x.shape)]


def _add_product(op: Op, addend: Bundle, a: Bundle, b: Bundle) -> list[Bundle]:
    (product,) = _product(op, a, b)
    scaled = addend.broadcast(product.shape) * op.option("beta", 1)
    return [Bundle(scaled + product.value * op.option("alpha", 1), product.shape)]


_OF_FLOATS: dict[str, Callable[..., Any]] = {
    "mean": _reduction(lambda op, lines, x: lines.mean(x)),
    **_extremes(Opcode.MAX),
    **_extremes(Opcode.MIN),
    "linalg_vector_norm": _reduction(lambda op, lines, x: lines.norm(x, op.option("ord", 2))),
    "var": _reduction(lambda op, lines, x: lines.variance(x, op.option("correction"))),
    "std": _reduction(lambda op, lines, x: sqrt(lines.variance(x, op.option("correction")))),
    "logsumexp": _reduction(lambda op, lines, x: lines.logsumexp(x)),
    "_softmax": _along(_Lines.softmax),
    "_log_softmax": _along(_Lines.log_softmax),
    "native_layer_norm": _layer_norm,
    "convolution": _convolution,
    "index_add": _index_add,
}
_OF_FLOATS |= dict.fromkeys(("_cdist_forward", "_euclidean_dist"), _distances)
_OF_FLOATS |= dict.fromkeys(("mm", "bmm", "mv", "dot"), _product)
_OF_FLOATS |= dict.fromkeys(("addmm", "baddbmm", "addmv"), _add_product)

# Each takes the operation, and then its positional arguments, with bundles for all tensors
# but constant indices.
OPERATIONS: dict[str, Callable[..., Any]] = {
    **_OF_FLOATS,
    "sum": _reduction(lambda op, lines, x: lines.total(x)),
    "any": _reduction(lambda op, lines, x: lines.combined(Opcode.OR, x)),
    "all": _reduction(lambda op, lines, x: lines.combined(Opcode.AND, x)),
}


def loop_length(op: Op) -> int:
    """The size of its largest tensor, or 0 if it has no rule here."""
    if op.name not in OPERATIONS or (op.name == "index_add" and op.args[2].kind != "index"):
        return 0
    sizes = [math.prod(x.shape) for x in operands((op.args, op.results))]
    whole_numbers = op.name in _OF_FLOATS and not is_continuous(op.args[0].dtype)
    return 0 if whole_numbers or 0 in sizes else max(sizes)


# These only move entries, which an array of them does as well for a vector as for scalars.
_MOVES = {"view", "expand", "repeat", "t", "transpose", "permute", "select", "slice", "unbind"}
_MOVES |= {"select_backward", "slice_backward", "split", "split_with_sizes", "cat", "stack", "flip"}
_MOVES |= {"roll", "diagonal", "diag_embed", "tril", "triu", "constant_pad_nd"}
_MOVES |= {"view_as_real", "view_as_complex", "unfold"}
_MOVES |= {f"{mode}_pad{n}d" for mode in ("reflection", "replication") for n in (1, 2, 3)}


def stays_rolled(op: Op) -> bool:
    """Whether its code has a fixed size, however long its tensors are."""
    if op.name in LOOKUPS and not assigns_under_mask(op):
        fixed = all(x.kind == "index" for x in operands(op.args[1:]) if not is_continuous(x.dtype))
        if not fixed or not (op.name.endswith("_add") or op.option("accumulate")):
            return True
    tables = _MOVES, ARITHMETIC, TESTS, POINTWISE, ("convolution_backward",)
    return (
        any(op.name in table for table in tables) or assigns_under_mask(op) or loop_length(op) > 0
    )
