"""The step functions of a solve as functions on graph nodes, and the kernel code around them."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ...compiler.cpu.builder import KernelBuilder
from ...compiler.frontend.arrays import Nodes, array, flat
from ...compiler.frontend.lowering import LANE_ROW, input_nodes, lower
from ...compiler.frontend.program import Input, Program
from ...compiler.frontend.tracing import TRACE_BATCH
from ...compiler.ir import graph
from ...compiler.ir.graph import BOOL, I64, Node, Unsupported, const, load_row
from ...model.analysis.python_state import Snapshot
from ...noise.philox import BLOCK
from ...rows import map_tensors, refill, tensors_in, trace_call
from ...stepping.dynamics import RUNNING, Dynamics, Move, State


def leaves(tree: Any) -> list[Nodes]:
    """The arrays in nested tuples. Here a State, a Place or a Move holds arrays of nodes."""
    return [leaf for item in tree for leaf in leaves(item)] if isinstance(tree, tuple) else [tree]


def nodes_of(tree: Any) -> list[Node]:
    return flat(leaves(tree))


class TracedStep:
    """Tracing `advance` is what notices a change in a solver or a plugin, so every solve does it.

    The other step functions are the library's own, and are traced only to build a kernel.
    """

    def __init__(self, dynamics: Dynamics, start: State) -> None:
        self.dynamics, self.width = dynamics, dynamics.noise.width
        self.example = map_tensors(lambda x: x.new_empty((TRACE_BATCH, x.shape[1])), start)
        self._normals = self.example.y.new_empty((TRACE_BATCH, max(self.width, 1)))
        flag = self.example.status.bool()
        self.example_move = Move(self.example.place.t, self.example.y, flag, flag, flag, flag)
        arguments = self.example.place, self.example.y, self._normals

        try:
            (self.program, self.matches_autograd), changed = Snapshot(dynamics.solver).watch(
                lambda: trace_call(dynamics.advance, *arguments, name="step")
            )
        except Exception as error:  # The eager engine will report it, if it is not tracing's fault.
            raise Unsupported(f"the solver cannot be traced: {error}") from error
        if changed:
            raise Unsupported("the solver changes from call to call")
        self.key: Hashable = self.program.key, dynamics.model.key, dynamics.noise.key
        self.programs = [self.program, *dynamics.model.inspection.programs.values()]
        self.inputs: dict[str, Input] = {x.name: x for p in self.programs for x in p.inputs}

    def buffers(self) -> dict[str, Tensor]:
        found = {table.name: table.values for table in self.dynamics.tables}
        for program in self.programs:
            found |= program.buffers()
        return found

    def regroup(self, like: Any, nodes: Sequence[Node]) -> Any:
        remaining = iter(nodes)
        return map_tensors(lambda x: array([[next(remaining) for _ in range(x.shape[1])]]), like)

    def advance(self, state: Any, normals: Sequence[Node]) -> Any:
        normals = normals or [const(0, self._normals.dtype)]
        results = lower(self.program, [*leaves(state.place), state.y, array(normals)])
        return refill(self.example_move, results)

    def _program(self, function: Callable[..., Any], *like: Any) -> Program:
        return trace_call(function, *like).program

    @functools.cached_property
    def _settle(self) -> Program:
        return self._program(self.dynamics.settle, self.example, self.example_move)

    def settle(self, state: Any, move: Any) -> Any:
        return refill(self.example, lower(self._settle, leaves((state, move)), bake=True))

    def probed(self, state: Any, earlier: Node) -> Any:
        program = self._program(self.dynamics.probed, self.example, self.example.place.t)
        return refill(self.example, lower(program, [*leaves(state), array(earlier)], bake=True))

    def draw_ahead(self, path: Node, group: Node, block: Node) -> list[Node]:
        program = self._program(self.dynamics.noise.draw_ahead, *[self.example.status] * 3)
        return flat(lower(program, [array(path), array(group), array(block)], bake=True))


def state_buffers(prefix: str, state: State) -> dict[str, Tensor]:
    return {f"{prefix}{i}": x.detach().contiguous() for i, x in enumerate(tensors_in(state))}


class Lanes:
    """Writes the code that takes a vector of paths forward. Their state is in kernel variables."""

    def __init__(self, builder: KernelBuilder, step: TracedStep, row: Node) -> None:
        self.builder, self.step = builder, step
        builder.declare({LANE_ROW: row})
        builder.hoist(
            [x for source in step.inputs.values() if source.per_row for x in input_nodes(source)]
        )
        self.variables = [builder.variable(node) for node in nodes_of(self.load("state"))]
        self.state: Any = step.regroup(step.example, self.variables)
        self.running = builder.variable(const(False, BOOL))
        self.find_running()

    def load(self, prefix: str) -> Any:
        fields = enumerate(tensors_in(self.step.example))
        rows = [array([load_row(f"{prefix}{i}", LANE_ROW, x.shape[1], x.dtype)]) for i, x in fields]
        return refill(self.step.example, rows)

    def store(self) -> None:
        place = self.state.place
        for i, nodes in enumerate(leaves(self.state)):
            if nodes is not place.row and nodes is not place.path:
                self.builder.store(f"state{i}", LANE_ROW * nodes.size, flat([nodes]))

    def find_running(self) -> None:
        self.builder.assign([self.running], [self.state.status.item().eq(RUNNING)])

    def become(self, state: Any) -> None:
        self.builder.assign(self.variables, nodes_of(state))

    @contextlib.contextmanager
    def four_steps(self) -> Iterator[tuple[Node, list[Node]]]:
        """Loops over a group of steps, and yields each one's number in it and its normals."""
        builder, width, place = self.builder, self.step.width, self.state.place
        if width:
            with builder.repeat(width) as block:
                numbers = self.step.draw_ahead(place.path.item(), place.step.item() >> 2, block)
                builder.stash("normals", block * BLOCK, numbers)
        with builder.repeat(BLOCK) as i:
            yield i, builder.unstash("normals", i * width, [self.state.y.flat[0].dtype] * width)

    def take_step(
        self, normals: Sequence[Node], outputs: bool, watch: Callable[[Any], None] | None = None
    ) -> None:
        builder, state = self.builder, self.state
        with builder.only(self.running):
            move = self.step.advance(state, normals)
            move = self.step.regroup(self.step.example_move, builder.compute(nodes_of(move)))
            if watch:
                watch(move)
            before = self.step.regroup(self.step.example, builder.compute(self.variables))
            # Moving first, and correcting seldom, keeps the test off the next step's critical path.
            place = state.place._replace(t=move.t, step=state.place.step + 1)
            self.become(state._replace(place=place, y=move.y))
            with builder.when(move.notable.item()):
                after = self.step.settle(before, move)
                if outputs:
                    with builder.when(after.place.slot.item() > before.place.slot.item()):
                        at = before.place.slot.item() * builder.integer("batch") + LANE_ROW
                        builder.store("ys", at * move.y.size, flat([move.y]))
                self.become(after)
                self.find_running()


def counter(builder: KernelBuilder) -> Node:
    return builder.variable(graph.const(0, I64))


def lanes_for(register_bytes: int, dtype: torch.dtype, work: int) -> int:
    """Several registers' worth hides the latency of a short step. A long one has enough to do."""
    registers = 2 if work <= 60 else 1
    return register_bytes // dtype.itemsize * registers
