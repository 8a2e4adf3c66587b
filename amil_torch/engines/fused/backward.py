"""The kernel that backpropagates: it replays a segment of steps, then reverses through it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

from ...compiler.frontend.arrays import flat
from ...compiler.frontend.lowering import LANE_ROW, input_nodes
from ...compiler.frontend.program import Input
from ...compiler.ir import autodiff, vectors
from ...compiler.ir.graph import F64, Node, const, select
from ...compiler.llvm.builder import Builder
from ...noise.philox import BLOCK
from ...rows import tensors_in
from .lanes import Lanes
from .tables import TableSums
from .traced import TracedStep, nodes_of


def record_size(step: TracedStep) -> int:
    """How many vectors one replayed step leaves: its point and its normals."""
    return sum(x.shape[1] for x in tensors_in(step.example.step_input)) + step.width


def state_size(step: TracedStep) -> int:
    return sum(x.shape[1] for x in tensors_in(step.example))


def carry_size(step: TracedStep, trainable: Sequence[Input]) -> int:
    """What a path keeps between two parts: its state, its adjoint, a slot and its own sums."""
    own = sum(x.tensor[0].numel() for x in trainable if x.per_row and not x.is_table)
    return state_size(step) + step.example.y.shape[1] + 1 + own


def write_backward(
    builder: Builder, step: TracedStep, trainable: Sequence[Input], in_parts: bool
) -> None:
    """A task is a fixed run of vectors with its own sums, so no sum depends on the threads.

    `in_parts`, it is one path from "first_row" on, and takes "turns" turns from "first_turn" on.
    """

    def write_vector(first: Node) -> None:
        with builder.when(first + builder.lane < builder.integer("batch"), seldom=False):
            lanes = Lanes(builder, step, first + builder.lane)
            own = {x.name: input_nodes(x) for x in trainable if x.per_row}
            zero = _zero_sums(builder, [node for nodes in own.values() for node in nodes])
            tables = TableSums(builder, trainable, task)
            sweep = _Sweep(builder, lanes, {**sums, **zero}, tables)
            carried = [*lanes.variables, *sweep.adjoint, sweep.later_slot, *zero.values()]
            assert _size(carried) == carry_size(step, trainable)
            sweep.write(carried if in_parts else [])
            for name, nodes in own.items():
                builder.store(f"by.{name}", LANE_ROW * _size(nodes), [zero[node] for node in nodes])

    with vectors.loops(step.looped), builder.tasks() as own_task:
        task = own_task if in_parts else builder.integer("first_task") + own_task
        shared = [node for x in trainable if not x.per_row for node in input_nodes(x)]
        sums = _zero_sums(builder, shared)
        if in_parts:
            write_vector(builder.integer("first_row") + task)
        else:
            with builder.repeat(builder.integer("vectors_per_task")) as vector:
                write_vector((task * builder.integer("vectors_per_task") + vector) * builder.lanes)
        start = task.like(0) if in_parts else own_task * _size(shared)
        builder.stash("sums", start, list(sums.values()))


def _size(nodes: Sequence[Node]) -> int:
    return sum(node.size for node in nodes)


def _zero_sums(builder: Builder, nodes: Sequence[Node]) -> dict[Node, Node]:
    return {node: builder.variable(vectors.spread(const(0, F64), node.size)) for node in nodes}


class _Sweep:
    def __init__(
        self, builder: Builder, lanes: Lanes, sums: dict[Node, Node], tables: TableSums
    ) -> None:
        self.builder, self.lanes, self.sums, self.tables = builder, lanes, sums, tables
        final, y = lanes.load("final"), lanes.state.y
        (self.steps,) = builder.compute([final.place.step.item()])
        self.later_slot = builder.variable(final.place.slot.item())
        self.adjoint = [
            builder.variable(x)
            for x in vectors.load_flat("by_last", LANE_ROW, y.size, y.item(0).dtype)
        ]
        self.shift = builder.integer("log2_segment")

    def write(self, carried: Sequence[Node]) -> None:
        builder, lanes, size = self.builder, self.lanes, _size(self.lanes.variables)
        most, segment = builder.largest(self.steps), self.shift.like(1) << self.shift
        segments = (most + segment - 1) >> self.shift
        last = segments - 1
        # The first passes only leave checkpoints. The rest go back through the segments.
        with self._turns(last + segments, carried) as turn:
            reversing = turn >= last
            index = select(reversing, 2 * last - turn, turn)
            with builder.when(turn <= last, seldom=False):
                builder.stash("checkpoints", index * size, lanes.variables)
            checkpoint = builder.unstash("checkpoints", index * size, lanes.variables)
            builder.assign(lanes.variables, checkpoint)
            lanes.find_running()
            left = most - index * segment
            length = select(left < segment, left, segment)
            self._replay(length)
            with builder.repeat(select(reversing, length, 0)) as count:
                self._step_back(length - 1 - count, index * segment)
        builder.store("by_first", LANE_ROW * _size(self.adjoint), self.adjoint)

    @contextlib.contextmanager
    def _turns(self, count: Node, carried: Sequence[Node]) -> Iterator[Node]:
        """All of them, or with variables that are `carried` over, those of this part."""
        builder = self.builder
        if not carried:
            with builder.repeat(count) as turn:
                yield turn
            return
        first, most = builder.integer("first_turn"), builder.integer("turns")
        with builder.when(first > 0):
            builder.assign(carried, builder.unstash("carry", first.like(0), carried))
        with builder.repeat(select(count - first < most, count - first, most)) as turn:
            yield first + turn
        builder.stash("carry", first.like(0), carried)

    def _record(self, normals: Sequence[Node]) -> list[Node]:
        return [*nodes_of(self.lanes.state.step_input), *normals]

    def _replay(self, length: Node) -> None:
        builder, lanes = self.builder, self.lanes
        with (
            builder.repeat((length + BLOCK - 1) >> 2) as group,
            lanes.four_steps(group) as (i, normals),
        ):
            builder.stash(
                "records", (group * BLOCK + i) * record_size(lanes.step), self._record(normals)
            )
            lanes.take_step(normals, outputs=False)

    def _by_output(self, row: Node) -> list[Node]:
        """In the form of the adjoint, which may have more columns than the outputs."""
        step, zero = self.lanes.step, self.adjoint[0].like(0)
        width, size = step.dynamics.outputs(step.example.y).shape[1], _size(self.adjoint)
        found = vectors.load_flat("by_ys", row, width, zero.dtype)
        if len(self.adjoint) == size:
            return found + [zero] * (size - width)
        return [vectors.join(found + [vectors.spread(zero, size - width)] * (size > width))]

    def _step_back(self, offset: Node, first_step: Node) -> None:
        builder, step, d = self.builder, self.lanes.step, len(self.adjoint)
        like = self._record(self.lanes.like_normals)
        record = builder.unstash("records", offset * record_size(step), like)
        step_input = step.regroup(step.example.step_input, record)
        normals = record[len(record) - len(self.lanes.like_normals) :]
        y, slot, number = flat([step_input.y]), step_input.place.slot.item(), first_step + offset
        with builder.only(number < self.steps):
            with builder.when(slot < self.later_slot):
                row = slot * builder.integer("batch") + LANE_ROW
                by_output = self._by_output(row)
                summed = list(map(Node.__add__, self.adjoint, by_output))
                builder.assign([*self.adjoint, self.later_slot], [*summed, slot])
            after = flat([step.advance(step_input, normals).y])
            inputs, reads = [*y, *self.sums], self.tables.reads(after)
            found = autodiff.vjp(after, self.adjoint, [*inputs, *reads])
            found = self.tables.add(after, reads, found)
            sums = list(self.sums.values())
            if step.looped:  # A network's gradient is too large to be copied about.
                earlier = [builder.variable(vectors.spread(x.like(0), x.size)) for x in y]
                builder.add([*earlier, *sums], found)
                builder.assign(self.adjoint, earlier)
            else:
                totals = [total + x.to(F64) for total, x in zip(sums, found[d:], strict=True)]
                builder.assign([*self.adjoint, *sums], [*found[:d], *totals])
