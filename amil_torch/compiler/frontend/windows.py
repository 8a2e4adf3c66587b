"""Operations that combine neighbouring entries: paddings, convolutions and sorting."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..ir.graph import I64, Node, const, select
from .arrays import Nodes, array, each
from .tape import Op


def _pad(op: Op, x: Nodes, pad: Sequence[int]) -> Nodes:
    for axis, (before, after) in enumerate(zip(pad[::2], pad[1::2], strict=True), 1):
        last = x.shape[-axis] - 1
        places = np.arange(-before, last + 1 + after)
        mirrored = op.name.startswith("reflection")
        x = x.take(last - abs(last - abs(places)) if mirrored else places.clip(0, last), -axis)
    return x


def _convolution(op: Op, x: Nodes, weight: Nodes, bias: Nodes | None, *options: Any) -> Nodes:
    stride, padding, dilation, _, _, groups = options
    rank = x.ndim - 2
    stride, padding, dilation = (np.broadcast_to(v, rank) for v in (stride, padding, dilation))
    margins = [(0, 0), (0, 0), *((p, p) for p in padding)]
    x = np.pad(x, margins, constant_values=x.flat[0].like(0))
    spans = tuple((np.array(weight.shape[2:]) - 1) * dilation + 1)
    windows: Any = sliding_window_view(x, spans, tuple(range(2, x.ndim)))
    windows = windows[(..., *(slice(None, None, step) for step in (*stride, *dilation)))]
    summed = [1, *range(-rank, 0)]
    parts = zip(np.split(windows, groups, 1), np.split(weight, groups), strict=True)
    result = np.concatenate([np.tensordot(a, w, (summed, summed)) for a, w in parts], -1)
    return np.moveaxis(result if bias is None else result + bias, -1, 1)


def _unfold(op: Op, x: Nodes, dim: int, size: int, step: int) -> Nodes:
    windows = sliding_window_view(x, size, dim)
    return windows[(*[slice(None)] * (dim % x.ndim), slice(None, None, step))]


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


WINDOWS: dict[str, Callable[..., Any]] = {
    **{f"{mode}_pad{n}d": _pad for mode in ("reflection", "replication") for n in (1, 2, 3)},
    "convolution": _convolution,
    "unfold": _unfold,
    "sort": lambda op, x, *_: _sorted(x, op.option("dim", -1), op.option("descending", False)),
    "topk": _top,
}
