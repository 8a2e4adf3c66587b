"""The kernel that backpropagates: it replays a segment of steps, then reverses through it."""

from __future__ import annotations

from collections.abc import Sequence

from ...compiler.cpu.builder import KernelBuilder
from ...compiler.frontend.arrays import flat
from ...compiler.frontend.lowering import LANE_ROW, input_nodes
from ...compiler.frontend.program import Input
from ...compiler.ir import autodiff, vectors
from ...compiler.ir.graph import F64, Node, const, select
from ...noise.philox import BLOCK
from ...rows import tensors_in
from .lanes import Lanes
from .tables import TableSums
from .traced import TracedStep, nodes_of


def record_size(step: TracedStep) -> int:
    """How many vectors one replayed step leaves: its point and its normals."""
    return sum(x.shape[1] for x in tensors_in(step.example.step_input)) + step.width


def write_backward(builder: KernelBuilder, step: TracedStep, trainable: Sequence[Input]) -> None:
    """A task is a fixed run of vectors with its own sums, so no sum depends on the threads."""
    with vectors.loops(step.looped), builder.tasks() as task:
        shared = [node for x in trainable if not x.per_row for node in input_nodes(x)]
        sums = _zero_sums(builder, shared)
        with builder.repeat(builder.integer("vectors_per_task")) as vector:
            first = (task * builder.integer("vectors_per_task") + vector) * builder.lanes
            with builder.when(first + builder.lane < builder.integer("batch"), seldom=False):
                lanes = Lanes(builder, step, first + builder.lane)
                own = {x.name: input_nodes(x) for x in trainable if x.per_row}
                zero = _zero_sums(builder, [node for nodes in own.values() for node in nodes])
                tables = TableSums(builder, trainable, task)
                _Sweep(builder, lanes, {**sums, **zero}, tables).write()
                for name, nodes in own.items():
                    builder.store(
                        f"by.{name}", LANE_ROW * _size(nodes), [zero[node] for node in nodes]
                    )
        builder.stash("sums", task * _size(shared), list(sums.values()))


def _size(nodes: Sequence[Node]) -> int:
    return sum(node.size for node in nodes)


def _zero_sums(builder: KernelBuilder, nodes: Sequence[Node]) -> dict[Node, Node]:
    return {node: builder.variable(vectors.spread(const(0, F64), node.size)) for node in nodes}


class _Sweep:
    def __init__(
        self, builder: KernelBuilder, lanes: Lanes, sums: dict[Node, Node], tables: TableSums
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

    def write(self) -> None:
        builder, lanes, size = self.builder, self.lanes, _size(self.lanes.variables)
        most, segment = builder.largest(self.steps), self.shift.like(1) << self.shift
        segments = (most + segment - 1) >> self.shift
        last = segments - 1
        # The first passes only leave checkpoints. The rest go back through the segments.
        with builder.repeat(last + segments) as turn:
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

    def _step_back(self, offset: Node, first_step: Node) -> None:
        builder, step, d = self.builder, self.lanes.step, len(self.adjoint)
        like = self._record(self.lanes.like_normals)
        record = builder.unstash("records", offset * record_size(step), like)
        step_input, normals = (
            step.regroup(step.example.step_input, record),
            record[len(record) - len(self.lanes.like_normals) :],
        )
        y, slot, number = flat([step_input.y]), step_input.place.slot.item(), first_step + offset
        with builder.only(number < self.steps):
            with builder.when(slot < self.later_slot):
                row = slot * builder.integer("batch") + LANE_ROW
                by_output = vectors.load_flat("by_ys", row, step_input.y.size, y[0].dtype)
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
