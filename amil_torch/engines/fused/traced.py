"""The step functions of a solve as functions on graph nodes."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ...adapter import MemoryHooks, method_of
from ...compiler.frontend.arrays import Nodes, array, flat, shaped
from ...compiler.frontend.lowering import lower
from ...compiler.frontend.program import Input, Program
from ...compiler.frontend.tracing import TRACE_BATCH, Trace
from ...compiler.ir.graph import F32, F64, I32, I64, Node, Unsupported, const
from ...model.analysis.python_state import Snapshot
from ...rows import map_tensors, refill, tensors_in, trace_call
from ...stepping.dynamics import Dynamics
from ...stepping.state import Move, State
from .identity import step_identity
from .size import has_loops


def leaves(tree: Any) -> list[Nodes]:
    """The arrays in nested tuples. Here a State, a MeshPlace or a Move holds arrays of nodes."""
    if isinstance(tree, tuple):
        return [leaf for item in tree for leaf in leaves(item)]
    return [] if tree is None else [tree]


def nodes_of(tree: Any) -> list[Node]:
    return flat(leaves(tree))


class _Summary(NamedTuple):
    """What a solve needs of its step's trace, if the kernel exists. It holds on to no model."""

    key: Hashable
    inputs: list[Input]
    buffers: dict[str, Tensor]
    matches_autograd: bool
    example: State


def _example(x: Tensor) -> Tensor:
    return x.new_empty((TRACE_BATCH, x.shape[1]))


@functools.lru_cache(maxsize=256)
def _summaries(identity: Hashable) -> list[_Summary]:
    """A place for one summary."""
    return []


class TracedStep:
    """Tracing `advance` is what notices a change in a plugin, so every solve with one does it.

    The other step functions are the library's own, and are traced only to build a kernel.
    """

    def __init__(self, dynamics: Dynamics, start: State) -> None:
        self.dynamics, self.width = dynamics, dynamics.noise.width
        self.looped = has_loops(dynamics.model)
        self._programs: dict[str, Program] = {}
        identity, observed = step_identity(dynamics), tuple(x is None for x in start.observed)
        known = [] if identity is None else _summaries((identity, start.y.device, observed))
        self.example = known[0].example if known else map_tensors(_example, start)
        if not known:
            program, matches_autograd = self._trace
            parts = program.key, program.inputs, program.buffers(), matches_autograd
            known.append(_Summary(*parts, self.example))
        self._summary = summary = known[0]
        self.matches_autograd = summary.matches_autograd
        doubt = getattr(dynamics.method.memory_owner.doubt, "__func__", None)
        self.keeps_last_memory = doubt is not MemoryHooks.doubt
        self.key: Hashable = (
            summary.key,
            dynamics.model.key,
            dynamics.noise.key,
            self.looped,
            observed,
            self.keeps_last_memory,
        )
        self._models = list(dynamics.model.inspection.programs.values())
        inputs = [*summary.inputs, *(x for program in self._models for x in program.inputs)]
        self.inputs: dict[str, Input] = {x.name: x for x in inputs}

    @functools.cached_property
    def _normals(self) -> Tensor:
        return self.example.y.new_empty((TRACE_BATCH, max(self.width, 1)))

    @functools.cached_property
    def example_move(self) -> Move:
        (place, y, memory), count = self.example.step_input, self.example.status
        flag = count.bool()
        return Move(place.t, y, memory, flag, count, flag, flag)

    @functools.cached_property
    def _trace(self) -> Trace:
        dynamics, arguments = self.dynamics, (self.example.step_input, self._normals)
        try:
            trace, changed = Snapshot(dynamics.solver).watch(
                lambda: trace_call(dynamics.advance, *arguments, name="step")
            )
        except Exception as error:  # The eager engine will report it, if it is not tracing's fault.
            cause = f"{TRACE_BATCH} rows: {str(error).removesuffix('.')}"
            raise Unsupported(f"the solver cannot be traced on {cause}") from error
        if changed:
            raise Unsupported("the solver changes from call to call")
        for x, like in zip(trace.program.tape.outputs, tensors_in(self.example_move), strict=True):
            if x.dtype != like.dtype:
                raise Unsupported(f"a step turns a {like.dtype} of its memory into a {x.dtype}")
        if odd := {x.dtype for x in tensors_in(self.example)} - {F32, F64, I32, I64}:
            raise Unsupported(f"its memory has a {odd.pop()}, where an int64 or a float64 compiles")
        return trace

    @property
    def can_wait(self) -> bool:
        """Whether a copy of the solver would repeat this step later, in either engine. A user's
        plugin may read anything, and an eager replay gives no gradients of a solver's tensors."""
        trainable = any(x.tensor.requires_grad for x in self._summary.inputs)
        return not trainable and self.dynamics.method.identity is not None

    def keep_solver(self) -> None:
        """For a kernel that is built later, when the user may have changed the solver."""
        method = method_of(copy.deepcopy(self.dynamics.solver))
        self.dynamics = dataclasses.replace(self.dynamics, method=method)

    @property
    def program(self) -> Program:
        return self._trace.program

    def buffers(self, dynamics: Dynamics) -> dict[str, Tensor]:
        found = {table.name: table.values for table in dynamics.tables} | self._summary.buffers
        for program in self._models:
            found |= program.buffers()
        return found

    def regroup(self, like: Any, nodes: Sequence[Node]) -> Any:
        return refill(like, shaped(nodes, [x[:1] for x in tensors_in(like)]))

    def advance(self, step_input: Any, normals: Sequence[Node]) -> Any:
        normals = normals or [const(0, self._normals.dtype)]
        results = lower(self.program, [*leaves(step_input), self.regroup(self._normals, normals)])
        return refill(self.example_move, results)

    def _updated(self, name: str, state: Any, detail: Any, like: Any) -> Any:
        """Calls that method of the Dynamics on nodes. `like` is an example of the `detail`."""
        if name not in self._programs:
            method = getattr(self.dynamics, name)
            self._programs[name] = trace_call(method, self.example, like).program
        return refill(self.example, lower(self._programs[name], leaves((state, detail)), bake=True))

    def commit(self, state: Any, move: Any) -> Any:
        return self._updated("commit", state, move, self.example_move)

    def settle(self, state: Any, move: Any) -> Any:
        return self._updated("settle", state, move, self.example_move)

    def probed(self, state: Any, earlier: Node) -> Any:
        return self._updated("probed", state, array(earlier), self.example.place.t)
