"""Which axes meet in a read or a write at indices. lookups.py has the operations."""

from __future__ import annotations

import torch

from ..axes import Axes, Axis, axes_of
from ..records import Op, Operand, operands


def index_layout(op: Op) -> tuple[dict[int, int], range]:
    """Where `x[indices]` has each axis of x that is left, and where it has those of the indices."""
    used = [i for i, index in enumerate(op.args[1]) if index is not None]
    start = used[0] if used[-1] - used[0] == len(used) - 1 else 0
    rank = max(len(op.args[1][i].shape) for i in used)
    left = [axis for axis in range(len(op.args[0].shape)) if axis not in used]
    kept = {axis: i if i < start else i + rank for i, axis in enumerate(left)}
    return kept, range(start, start + rank)


def assigns_under_mask(op: Op) -> bool:
    """Whether this is `x[mask] = number`, for a mask of the shape of x."""
    if op.name != "index_put" or len(op.args[1]) != 1 or op.option("accumulate"):
        return False
    source, (mask,), value = op.args[:3]
    return bool(mask.dtype == torch.bool and mask.shape == source.shape and not value.shape)


def index(ties: Axes, op: Op) -> None:
    if assigns_under_mask(op):
        return ties.leading(len(op.args[0].shape), [op.args[0], op.args[1][0], *op.results])
    if not any(x.dtype in (torch.bool, torch.uint8) for x in operands(op.args[1])):
        return _index_by_numbers(ties, op)
    used = [i for i, index in enumerate(op.args[1]) if index is not None]
    adjacent = used[-1] - used[0] == len(used) - 1
    known = all(op.args[1][i].kind == "index" for i in used)
    tied = [op.args[0], *op.results]
    if op.name == "index_put" and len(op.args[2].shape) > len(op.args[1][used[0]].shape):
        tied.append(op.args[2])
        known &= len(op.args[2].shape) == len(op.args[0].shape) - len(used) + 1
    return ties.leading(used[0] if adjacent and known else 0, tied)


def _index_by_numbers(ties: Axes, op: Op) -> None:
    source, indices, (kept, block) = axes_of(op.args[0]), op.args[1], index_layout(op)
    # What is read or written, as the axes that meet in each of its own.
    columns: list[list[Axis]] = [[] for _ in range(len(kept) + len(block))]
    counted, looked_up = set(), []
    for i, axis in enumerate(source):
        if i in kept:
            columns[kept[i]].append(axis)
            continue
        for own, place in zip(reversed(axes_of(indices[i])), reversed(block), strict=False):
            columns[place].append(own)
            if isinstance(indices[i].source, range) and ties.size(own) > 1:
                columns[place].append(axis)
                counted.add(place)
        if not isinstance(indices[i].source, range):
            looked_up.append(axis)
    ties.mix(looked_up)
    moved = op.results[0] if op.name == "index" else op.args[2]
    for axis, column in zip(reversed(axes_of(moved)), reversed(columns), strict=False):
        column.append(axis)
    for column in columns:
        ties.tie(column)
    if op.name == "index_put":
        ties.tie_from_the_right([source, axes_of(op.results[0])])
        ties.mix(axis for place in block if place not in counted for axis in columns[place])


def index_along(ties: Axes, op: Op) -> None:
    source, dim, index, *values = op.args
    if values or not source.shape:
        ties.mix(axes_of(index))
        ties.tensors.remove(index)
        return ties.along(dim)
    result = axes_of(op.results[0])
    for axis, new in zip(axes_of(source), result, strict=True):
        if new == result[dim]:
            ties.mix([axis])
        ties.tie([new, *axes_of(index)] if new == result[dim] else [new, axis])
    return None


def gather(ties: Axes, op: Op) -> None:
    """A shorter index cuts the other operands down, and never broadcasts."""
    source, dim, index = op.args[:3]
    if not (source.shape and index.shape):
        return ties.leading(0, [])
    reads = op.name == "gather"
    ties.tie_from_the_right(map(axes_of, (index if reads else source, *op.results)))
    for column in zip(*(axes_of(x) for x in ties.inputs if x.shape), strict=True):
        if column[0] == axes_of(source)[dim]:
            ties.mix(column[:1] if reads else column)
        elif len(set(map(ties.size, column))) > 1:
            ties.mix(column)
        else:
            ties.tie(column)
    return None


def look_up(ties: Axes, op: Op, count: int) -> None:
    """The index takes the place of the table's first `count` axes."""
    table, index = op.args[:2]
    ties.mix(axes_of(table)[:count])
    ties.tie_from_the_right([axes_of(index) + axes_of(table)[count:], axes_of(op.results[0])])


def search(ties: Axes, op: Op) -> None:
    edges, values = op.args[:2] if op.name == "searchsorted" else op.args[1::-1]
    if op.option("sorter") is not None or not isinstance(values, Operand):
        return ties.leading(0, [])
    ties.mix(axes_of(edges)[-1:])
    ties.tie_from_the_right([axes_of(edges)[:-1], axes_of(values)[:-1]])
    return ties.tie_from_the_right(map(axes_of, (values, *op.results)))
