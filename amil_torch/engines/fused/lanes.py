"""The kernel code that takes a vector of paths forward, for the forward and backward kernels."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor

from ...compiler.frontend.arrays import array, flat, variables
from ...compiler.frontend.lowering import LANE_ROW, input_nodes
from ...compiler.ir.graph import BOOL, I64, Node, const
from ...compiler.ir.vectors import load_flat
from ...compiler.llvm.builder import Builder
from ...noise.philox import BLOCK
from ...rows import tensors_in
from ...stepping.state import RUNNING, State
from .normals import draw_ahead
from .traced import TracedStep, leaves, nodes_of


def state_buffers(prefix: str, state: State) -> dict[str, Tensor]:
    return {f"{prefix}{i}": x.contiguous() for i, x in enumerate(tensors_in(state))}


class Lanes:
    """Writes the code that takes a vector of paths forward. Their state is in kernel variables."""

    def __init__(self, builder: Builder, step: TracedStep, row: Node) -> None:
        self.builder, self.step = builder, step
        builder.declare({LANE_ROW: row})
        builder.hoist(
            [x for source in step.inputs.values() if source.per_row for x in input_nodes(source)]
        )
        self.variables = [builder.variable(node) for node in nodes_of(self.load("state"))]
        self.state: Any = step.regroup(step.example, self.variables)
        self.like_normals = flat([variables([step.width], step.example.y.dtype)])
        self.running = builder.variable(const(False, BOOL))
        self.find_running()
        # Nothing reads these once a path has ended. So a step need neither spare them in idle lanes
        # nor keep their old values in case it fails, and what it leaves as it is costs nothing.
        unread = () if step.keeps_last_memory else self.state.step_input.memory[0]
        self._disposable = {x for x in nodes_of(unread) if x.size == 1}

    def load(self, prefix: str) -> Any:
        fields = enumerate(tensors_in(self.step.example))
        rows = [load_flat(f"{prefix}{i}", LANE_ROW, x.shape[1], x.dtype) for i, x in fields]
        return self.step.regroup(self.step.example, [node for row in rows for node in row])

    def store(self) -> None:
        place = self.state.place
        for i, nodes in enumerate(leaves(self.state)):
            if nodes is not place.row and nodes is not place.path:
                self.builder.store(f"state{i}", LANE_ROW * nodes.size, flat([nodes]))

    def find_running(self) -> None:
        self.builder.assign([self.running], [self.state.status.item().eq(RUNNING)])

    def become(self, state: Any) -> None:
        """But for the disposable variables."""
        pairs = zip(self.variables, nodes_of(state), strict=True)
        values = [old if old in self._disposable else new for old, new in pairs]
        self.builder.assign(self.variables, values)

    @contextlib.contextmanager
    def four_steps(self, group: Node) -> Iterator[tuple[Node, list[Node]]]:
        """Loops over a group of steps, and yields each one's number in it and its normals.

        `group` counts from zero the groups that the lanes take in a row.
        """
        builder, place = self.builder, self.state.place
        normals = draw_ahead(builder, self.step, place, self.like_normals, BLOCK, group)
        with builder.repeat(BLOCK) as i:
            yield i, normals(i)

    def take_steps(self, count: int, run: Node) -> None:
        """With their outputs. Those in which no lane is notable have a loop of their own."""
        builder, step, state = self.builder, self.step, self.state
        normals = draw_ahead(builder, step, state.place, self.like_normals, count, run)
        move = step.advance(state.step_input, self.like_normals)

        def begin(i: Node) -> Node:
            builder.declare(dict(zip(self.like_normals, normals(i), strict=True)))
            return self.running

        usual = dict(zip(self.variables, nodes_of(step.commit(state, move)), strict=True))
        length = move.t.item() - state.place.t.item()
        with builder.speculate(count, begin, usual, ~move.notable.item(), steady=length):
            self._take(move, outputs=True)

    def take_step(self, normals: Sequence[Node], outputs: bool, record: bool = False) -> None:
        self._take(self.step.advance(self.state.step_input, normals), outputs, record)

    def _take(self, move: Any, outputs: bool, record: bool = False) -> None:
        builder, state = self.builder, self.state
        with builder.only(self.running):
            move = self.step.regroup(self.step.example_move, builder.compute(nodes_of(move)))
            if record:
                self._record(move)
            # Moving first, and correcting seldom, keeps the test off the next step's critical path.
            moved = self.step.commit(state, move)
            before = self._kept_from(moved)
            self.become(moved)
            pairs = zip(self.variables, nodes_of(moved), strict=True)
            builder.declare({old: new for old, new in pairs if old in self._disposable})
            with builder.when(move.notable.item()):
                self._settle(before, move, outputs)

    def _record(self, move: Any) -> None:
        builder, place = self.builder, self.state.place
        y, number = self.state.y[:, : self.step.dynamics.model.d], place.step.item()
        with builder.only(~move.failed.item() & (number < builder.integer("capacity"))):
            at = number * builder.integer("batch") + LANE_ROW
            builder.store("steps.t", at, flat([place.t]))
            builder.store("steps.h", at, flat([move.t - place.t]))
            builder.store("steps.y", at * y.size, flat([y]))
            builder.store("steps.backstop", at, [move.backstop.item().to(I64)])

    def _kept_from(self, following: Any) -> Any:
        """The present state, in nodes that becoming `following` leaves alone."""
        pairs = zip(self.variables, nodes_of(following), strict=True)
        changing = [old for old, new in pairs if old is not new]
        copies = dict(zip(changing, self.builder.compute(changing), strict=True))
        return self.step.regroup(self.step.example, [copies.get(x, x) for x in self.variables])

    def _settle(self, before: Any, move: Any, outputs: bool) -> None:
        """Every step may land on an output time, so a move that has not failed has its own code."""
        builder, failed = self.builder, move.failed.item()
        sound, broken = (move._replace(failed=array([[const(x, BOOL)]])) for x in (False, True))
        with builder.only(~failed):
            after, slot = self.step.settle(before, sound), before.place.slot.item()
            if outputs:
                with builder.only(after.place.slot.item() > slot):
                    at = slot * builder.integer("batch") + LANE_ROW
                    kept = self.step.dynamics.outputs(move.y)
                    builder.store("ys", at * kept.size, flat([kept]))
            # What the commit has done already is not done again.
            committed = nodes_of(self.step.commit(before, move))
            fields = zip(self.variables, committed, nodes_of(after), strict=True)
            builder.assign(self.variables, [x if new is done else new for x, done, new in fields])
        with builder.when(failed):
            self.become(self.step.settle(before, broken))
        self.find_running()
