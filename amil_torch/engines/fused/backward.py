"""The kernel that backpropagates: it replays a segment of steps, then reverses through it."""

from __future__ import annotations

from collections.abc import Sequence

from ...compiler.cpu.builder import KernelBuilder
from ...compiler.frontend.arrays import flat
from ...compiler.frontend.lowering import LANE_ROW, input_nodes
from ...compiler.frontend.program import Input
from ...compiler.ir import autodiff
from ...compiler.ir.graph import F64, Node, const, load_row, select
from ...noise.philox import BLOCK
from ...rows import tensors_in
from .lanes import Lanes
from .tables import TableSums
from .traced import TracedStep, nodes_of


def record_size(step: TracedStep) -> int:
    """How many vectors one replayed step leaves: its point and its normals."""
    return sum(x.shape[1] for x in tensors_in(step.example.point)) + step.width


def write_backward(builder: KernelBuilder, step: TracedStep, trainable: Sequence[Input]) -> None:
    """A task is a fixed run of vectors with its own sums, so no sum depends on the threads."""
    shared = [node for x in trainable if not x.per_row for node in input_nodes(x)]
    with builder.tasks() as task:
        sums = {node: builder.variable(const(0, F64)) for node in shared}
        with builder.repeat(builder.integer("vectors_per_task")) as vector:
            first = (task * builder.integer("vectors_per_task") + vector) * builder.lanes
            with builder.when(first + builder.lane < builder.integer("batch"), seldom=False):
                lanes = Lanes(builder, step, first + builder.lane)
                own = {x.name: input_nodes(x) for x in trainable if x.per_row}
                zero = {node: builder.variable(const(0, F64)) for xs in own.values() for node in xs}
                _Sweep(
                    builder, lanes, {**sums, **zero}, TableSums(builder, trainable, task)
                ).write()
                for name, nodes in own.items():
                    builder.store(
                        f"by.{name}", LANE_ROW * len(nodes), [zero[node] for node in nodes]
                    )
        builder.stash("sums", task * len(shared), list(sums.values()))


class _Sweep:
    def __init__(
        self, builder: KernelBuilder, lanes: Lanes, sums: dict[Node, Node], tables: TableSums
    ) -> None:
        self.builder, self.lanes, self.sums, self.tables = builder, lanes, sums, tables
        final, y = lanes.load("final"), flat([lanes.state.y])
        (self.steps,) = builder.compute([final.place.step.item()])
        self.later_slot = builder.variable(final.place.slot.item())
        self.adjoint = [
            builder.variable(x) for x in load_row("by_last", LANE_ROW, len(y), y[0].dtype)
        ]
        self.shift = builder.integer("log2_segment")

    def write(self) -> None:
        builder, lanes, size = self.builder, self.lanes, len(self.lanes.variables)
        most, segment = builder.largest(self.steps), self.shift.like(1) << self.shift
        segments = (most + segment - 1) >> self.shift
        last = segments - 1
        # The first passes only leave checkpoints. The rest go back through the segments.
        with builder.repeat(last + segments) as turn:
            reversing = turn >= last
            index = select(reversing, 2 * last - turn, turn)
            with builder.when(turn <= last, seldom=False):
                builder.stash("checkpoints", index * size, lanes.variables)
            dtypes = [node.dtype for node in lanes.variables]
            builder.assign(lanes.variables, builder.unstash("checkpoints", index * size, dtypes))
            lanes.find_running()
            left = most - index * segment
            length = select(left < segment, left, segment)
            self._replay(length)
            with builder.repeat(select(reversing, length, 0)) as count:
                self._step_back(length - 1 - count, index * segment)
        builder.store("by_first", LANE_ROW * len(self.adjoint), self.adjoint)

    def _record(self, normals: Sequence[Node]) -> list[Node]:
        return [*nodes_of(self.lanes.state.point), *normals]

    def _replay(self, length: Node) -> None:
        builder, lanes = self.builder, self.lanes
        with builder.repeat((length + BLOCK - 1) >> 2) as group, lanes.four_steps() as (i, normals):
            builder.stash(
                "records", (group * BLOCK + i) * record_size(lanes.step), self._record(normals)
            )
            lanes.take_step(normals, outputs=False)

    def _step_back(self, offset: Node, first_step: Node) -> None:
        builder, step, d = self.builder, self.lanes.step, len(self.adjoint)
        dtype = self.adjoint[0].dtype
        dtypes = [node.dtype for node in self._record([const(0, dtype)] * step.width)]
        record = builder.unstash("records", offset * record_size(step), dtypes)
        point, normals = (
            step.regroup(step.example.point, record),
            record[len(record) - step.width :],
        )
        y, slot, number = flat([point.y]), point.place.slot.item(), first_step + offset
        with builder.only(number < self.steps):
            with builder.when(slot < self.later_slot):
                by_output = load_row("by_ys", slot * builder.integer("batch") + LANE_ROW, d, dtype)
                summed = list(map(Node.__add__, self.adjoint, by_output))
                builder.assign([*self.adjoint, self.later_slot], [*summed, slot])
            after = flat([step.advance(point, normals).y])
            inputs, reads = [*y, *self.sums], self.tables.reads(after)
            found = autodiff.vjp(after, self.adjoint, [*inputs, *reads])
            found = self.tables.add(after, reads, found)
            totals = [
                total + x.to(F64) for total, x in zip(self.sums.values(), found[d:], strict=True)
            ]
            builder.assign([*self.adjoint, *self.sums.values()], [*found[:d], *totals])
