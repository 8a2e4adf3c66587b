"""How the diffusion depends on the state, which decides how much work order 1 takes."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...compiler.cpu.cache import cached
from ...compiler.frontend.arrays import variables
from ...compiler.frontend.axes import Axes, Obstacle
from ...compiler.frontend.lowering import lower
from ...compiler.frontend.program import Program
from ...compiler.ir import autodiff, graph
from ...compiler.ir.graph import Node, Unsupported
from ...compiler.ir.identity import all_vanish
from .inspection import Inspection, jitter

_MOST_WORK = 20_000  # Operations. A proof goes through them one by one, in Python.


class Structure(NamedTuple):
    varies: bool  # g may depend on the state.
    elementwise: bool  # The noise is diagonal, and g_i depends on y_i alone.
    commutative: bool  # Proved for all states, times and parameters.


def find_structure(
    inspection: Inspection, noise_type: str, times: Sequence[Tensor], y0: Tensor
) -> Structure:
    """`times` are where to try a g whose tape cannot be read. Without any, its word is taken."""
    diagonal, program = noise_type == "diagonal", inspection.programs.get("g")
    if inspection.traceable and not inspection.g_reads_state:
        return Structure(False, diagonal, True)
    if inspection.m == 1 and noise_type != "additive":
        return Structure(True, diagonal, True)
    if program is not None:
        sees_state = inspection.autograd_sees_state["g"]
        key = ("structure", program.key, diagonal, sees_state)
        with contextlib.suppress(Exception):  # Without a proof there is only more work to do.
            if proved := cached(key, lambda _: _prove(program, diagonal, sees_state)):
                return proved
    if not diagonal:
        return Structure(noise_type != "additive", False, noise_type == "additive")

    def mixes_coordinates(t: Tensor) -> bool | None:
        g = inspection.repeatable(lambda y: inspection.call("g", t, y))
        return _probe(g, y0, dim=1, off_zero=True)

    def is_elementwise() -> bool:
        with inspection.undisturbed():
            findings, again = itertools.tee(map(mixes_coordinates, times))
            return True not in findings and False in again

    if not times:
        return Structure(True, True, False)
    elementwise = inspection.findings.of(("elementwise", *map(float, times)), is_elementwise)
    return Structure(True, elementwise, elementwise)


def _prove(program: Program, diagonal: bool, sees_state: bool) -> Structure | None:
    (time, state, *marks), (output,) = program.tape.arguments, program.tape.outputs
    if diagonal:
        found = Axes(program.tape).separate([(state.number, 1), (output.number, 1)])
        if not isinstance(found, Obstacle):
            return Structure(True, True, True)
    if program.work > _MOST_WORK:
        return None
    y = variables(state.shape, state.dtype)
    try:
        arguments = [variables((), time.dtype), y, *(variables(x.shape, x.dtype) for x in marks)]
        (g,) = lower(program, arguments, checked=False)
    except Unsupported:
        return None
    coordinates = list(y.flat)
    if not set(coordinates).intersection(graph.walk(g.flat)):
        return Structure(False, diagonal, True)
    if not diagonal:
        columns = [list(column) for column in g[0].T]
    else:
        pairs = zip(g.flat, coordinates, strict=True)
        if all(set(coordinates).intersection(graph.walk([gi])) <= {yi} for gi, yi in pairs):
            return Structure(True, True, True)
        columns = [
            [x if i == j else x.like(0) for j, x in enumerate(g.flat)] for i in range(g.size)
        ]
    small = program.work * len(columns) <= _MOST_WORK
    return Structure(True, False, sees_state and small and _commute(columns, coordinates))


def _commute(columns: Sequence[Sequence[Node]], y: Sequence[Node]) -> bool:
    """Whether Dg_i g_j = Dg_j g_i for all i and j. Two arbitrary combinations show it."""
    fields = []
    for _ in range(2):
        weights = [graph.variable(y[0].dtype) for _ in columns]
        rows = zip(*columns, strict=True)
        fields.append([sum(map(Node.__mul__, weights, row), y[0].like(0)) for row in rows])
    try:
        a, b = (
            autodiff.jvp(field, dict(zip(y, direction, strict=True)))
            for field, direction in itertools.permutations(fields)
        )
    except Unsupported:
        return False
    return all_vanish(list(map(Node.__sub__, a, b)))


def depends_across(function: Callable[[Tensor], Tensor], y: Tensor, dim: int) -> bool:
    """Whether a change at one index along `dim` may show at another, near `y`."""
    return _probe(function, y, dim) is not False


@torch.no_grad()
def _probe(
    function: Callable[[Tensor], Tensor], y: Tensor, dim: int, off_zero: bool = False
) -> bool | None:
    """None if the function refuses the states on both sides of `y`, which no path need visit.

    With `off_zero` it starts beside `y`, where no factor of zero hides a dependence.
    """
    for outwards in (True, False):
        start = jitter(y, outwards) if off_zero else y
        with contextlib.suppress(Exception):
            return _shows_elsewhere(function, start, jitter(start, outwards), dim)
    return None


def _shows_elsewhere(
    function: Callable[[Tensor], Tensor], y: Tensor, nearby: Tensor, dim: int
) -> bool:
    """Any two indices differ in some bit, so moving all those with a given bit tries every pair."""
    index = torch.arange(y.shape[dim], device=y.device).unsqueeze(1 - dim)
    before = function(y)
    for bit, side in itertools.product(range((y.shape[dim] - 1).bit_length()), (0, 1)):
        moved = (index >> bit) & 1 == side
        after = function(torch.where(moved, nearby, y))
        if (((after - before).abs() > 0) & ~moved).any():
            return True
    return False
