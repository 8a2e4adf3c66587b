"""The kernel that solves. It can be resumed, so that unfinished paths can be packed anew."""

from __future__ import annotations

from ...compiler.frontend.lowering import LANE_ROW
from ...compiler.ir import graph, vectors
from ...compiler.ir.graph import I64, Node
from ...compiler.llvm.builder import Builder
from ...noise.philox import BLOCK
from ...stepping.observer import PROBE_FIRST, PROBE_PERIOD
from .lanes import Lanes
from .traced import TracedStep

_PERIODS_PER_CALL = 2**13


def write_forward(builder: Builder, step: TracedStep, record: bool, in_parts: bool) -> None:
    """Advances the paths in "rows", until they finish or too many lanes of their vector idle.

    `in_parts`, a task is one path, and the argument "periods" limits how far it goes.
    """
    with vectors.loops(step.looped), builder.tasks() as task:
        (_write_part if in_parts else _write_vector)(builder, step, task, record)


def _write_vector(builder: Builder, step: TracedStep, task: Node, record: bool) -> None:
    position = task * builder.lanes + builder.lane
    present = position < builder.integer("count")
    with builder.only(present):
        lanes = Lanes(builder, step, graph.load("rows", position, I64))
        started = builder.how_many(lanes.running)
        periods, wasteful, going = map(builder.variable, (task.like(0), task.like(0), present))
        with builder.while_any(lanes.running & going):
            _write_period(builder, lanes, record)
            sparse = 4 * builder.how_many(lanes.running) <= 3 * started
            builder.assign([periods, wasteful], [periods + 1, wasteful + sparse.to(I64)])
            # Paths that are about to finish are not worth moving.
            patient = wasteful <= 2 + (periods >> 4)
            builder.assign([going], [patient & (periods < _PERIODS_PER_CALL)])
        lanes.store()


def _write_part(builder: Builder, step: TracedStep, task: Node, record: bool) -> None:
    row = graph.load("rows", task, I64)
    lanes = Lanes(builder, step, row)
    with builder.repeat(builder.integer("periods"), while_any=lanes.running):
        _write_period(builder, lanes, record)
    # It is read again, or the address of every field would take up registers all the while.
    builder.declare({LANE_ROW: row})
    lanes.store()


def _write_period(builder: Builder, lanes: Lanes, record: bool) -> None:
    (earlier,) = builder.compute([lanes.state.place.t.item()])
    speculates = builder.lanes > 1 and not (record or lanes.step.looped)
    count = PROBE_FIRST if speculates else BLOCK
    with builder.repeat(PROBE_PERIOD // count, while_any=lanes.running) as run:
        with builder.when(lanes.running & run.eq(PROBE_FIRST // count)):
            lanes.become(lanes.step.probed(lanes.state, earlier))
        if speculates:
            lanes.take_steps(count, run)
        else:
            with lanes.four_steps(run) as (_, normals):
                lanes.take_step(normals, outputs=True, record=record)
