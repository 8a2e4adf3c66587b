"""Follows tensor axes through a tape, to prove that the rows of a batch never meet.

Each operation ties some axes together, as the letters of an einsum do, and mixes the entries along
others. An axis is separable if nothing tied to it is mixed. Sizes play no part, so a batch that
happens to be as long as another axis is no trouble.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch

from .records import Op, Operand, operands
from .tape import Tape

Axis = tuple[int, int]


class Obstacle(NamedTuple):
    """Why an axis is not separable. It is `certain` if entries do meet, and not just may."""

    operation: str
    certain: bool


def axes_of(operand: Operand) -> list[Axis]:
    return [(operand.number, i) for i in range(len(operand.shape))]


class Axes:
    """A record's rule finds the tensors of its operation in `inputs` and `tensors`."""

    def __init__(self, tape: Tape) -> None:
        self._parent: dict[Axis, Axis] = {}
        self._mixed: list[tuple[Axis, Obstacle]] = []
        self._operands = {operand.number: operand for operand in (*tape.arguments, *tape.outputs)}
        self._makers: dict[int, str] = defaultdict(lambda: "an argument")
        for op in tape.ops:
            self._op = op
            self.inputs = [x for x in operands((op.args, op.kwargs)) if x.kind != "scalar"]
            self.tensors = [*self.inputs, *op.results]
            self._operands.update({x.number: x for x in self.tensors})
            self._makers.update({x.number: op.name for x in op.results})
            if torch.Tag.pointwise in getattr(op.func, "tags", ()):
                self.broadcast(op)
            elif op.record.axes:
                op.record.axes(self, op)
            else:
                self.leading(0, [])

    def separate(self, axes: Sequence[Axis]) -> dict[int, int] | Obstacle:
        """For each operand that has it, the position of the axis that `axes` all stand for."""
        self.tie(axes)
        root, length = self._find(axes[0]), self.size(axes[0])
        obstacles = [obstacle for axis, obstacle in self._mixed if self._find(axis) == root]
        if obstacles:
            return max(obstacles, key=lambda obstacle: obstacle.certain)
        positions = {}
        for number, operand in self._operands.items():
            found = [axis for axis in axes_of(operand) if self._find(axis) == root]
            if len(found) > 1 or any(self.size(axis) % length for axis in found):
                return Obstacle(self._makers[number], certain=False)
            if found:
                positions[number] = found[0][1]
        return positions

    def size(self, axis: Axis) -> int:
        return self._operands[axis[0]].shape[axis[1]]

    def _find(self, axis: Axis) -> Axis:
        root = axis
        while root in self._parent:
            root = self._parent[root]
        if root != axis:
            self._parent[axis] = root
        return root

    def tie(self, axes: Iterable[Axis]) -> None:
        roots = list(dict.fromkeys(self._find(axis) for axis in axes if self.size(axis) != 1))
        self._parent.update(dict.fromkeys(roots[1:], roots[0]) if roots else {})

    def tie_from_the_right(self, lists: Iterable[Sequence[Axis]]) -> None:
        columns = defaultdict(list)
        for axes in lists:
            for i, axis in enumerate(reversed(axes)):
                columns[i].append(axis)
        for column in columns.values():
            self.tie(column)

    def mix(self, axes: Iterable[Axis], certain: bool = False) -> None:
        self._mixed += [(axis, Obstacle(self._op.name, certain)) for axis in axes]

    def broadcast(self, op: Op) -> None:
        self.tie_from_the_right(map(axes_of, self.tensors))

    def leading(self, count: int, tied: Sequence[Operand]) -> None:
        """The first `count` axes of `tied` go together. All others are mixed."""
        self.tie_from_the_right(axes_of(operand)[:count] for operand in tied)
        for operand in self.tensors:
            self.mix(axes_of(operand)[count if operand in tied else 0 :])

    def before_last(self, count: int, results: int = 1) -> None:
        source = self._op.args[0]
        self.leading(len(source.shape) - count, [source, *self._op.results[:results]])

    def along(self, dims: int | Sequence[int] | None, certain: bool = False) -> None:
        rank = max(len(operand.shape) for operand in self.tensors)
        listed = [dims] if isinstance(dims, int) else dims or range(rank)
        mixed = {dim % max(rank, 1) for dim in listed}
        kept = []
        for axes in map(axes_of, self.tensors):
            dropped = mixed if len(axes) == rank else set()
            self.mix((axis for axis in axes if axis[1] in dropped), certain)
            kept.append([axis for axis in axes if axis[1] not in dropped])
        self.tie_from_the_right(kept)
