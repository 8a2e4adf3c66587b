"""Decreasing ts, as a solve in the time s = -t: dy = -f(-s, y) ds + g(-s, y) dW, with fresh W."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable

from torch import Tensor

from ..errors import SolveError
from ..lattice import BrownianLattice
from ..noise.grid import Lattice
from ..solution import Solution
from .options import Problem, Solve


def in_reverse(solve: Solve, noise: object, problem: Problem) -> Solution:
    """The schedule is in the time s."""
    # The lattices of a multilevel estimate belong to its schedule, and so are fresh noise too.
    if isinstance(noise, BrownianLattice) or not isinstance(noise, Lattice | None):
        raise ValueError(
            "ts is decreasing, so the noise must be fresh: a Brownian path that is read backwards "
            "would not retrace a forward solve. Leave noise (bm) out, and give a seed to repeat "
            "the paths."
        )
    user, mirrored = problem.sde, copy.copy(problem.sde)
    mirrored.functions = {name: _mirrored(name, f) for name, f in user.functions.items()}
    mirrored.direction = -1
    try:
        solution = solve(problem._replace(sde=mirrored))
    except SolveError as error:
        if error.time is not None:
            s, error.time = error.time, 0 - error.time
            error.args = (str(error).replace(f"t = {s:.6g}", f"t = {error.time:.6g}", 1),)
        raise
    steps = solution.steps and solution.steps._replace(t=0 - solution.steps.t, h=-solution.steps.h)
    ts = None if solution.ts is None else 0 - solution.ts
    return dataclasses.replace(solution, ts=ts, t_event=0 - solution.t_event, steps=steps)


def _mirrored(name: str, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Only the drift changes its sign. Jumps and divergence accrue with the time that passes."""
    if name == "f":
        return lambda s, *rest: -function(-s, *rest)
    return lambda s, *rest: function(-s, *rest)
