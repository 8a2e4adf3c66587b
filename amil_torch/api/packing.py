"""Turns what an engine leaves into the fields of a Solution, in the shapes that the user gave."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..schedule import Schedule
from ..solution import Solution, Steps
from ..stepping.dynamics import Dynamics
from ..stepping.state import Outcome
from .options import Options, Problem


def fields(y0: Tensor, options: Options, dynamics: Dynamics, outcome: Outcome) -> dict[str, Any]:
    state, ys = outcome.state, dynamics.schedule.returned(outcome.completed())
    n_steps = state.place.step[:, 0]
    found: dict[str, Any] = {
        "ys": ys.view(-1, *_shape(y0, options)),
        "ts": _output_times(dynamics.schedule),
        "seed": options.seed,
        "n_steps": n_steps,
        "n_backstop": state.n_backstop[:, 0],
        "n_jumps": torch.zeros_like(n_steps),
        "t_event": torch.full_like(state.place.t[:, 0], math.nan),
        "steps": _steps(y0, options, outcome.steps, int(n_steps.max())),
    }
    return found | dynamics.reports(state)


def empty(problem: Problem, options: Options) -> Solution:
    y0, schedule, seed = problem.y0, problem.schedule, options.seed or 0
    counts = y0.new_zeros(0, dtype=torch.int64)
    count = len(schedule.times if schedule.outputs is None else schedule.outputs)
    ys, steps = y0.reshape(count, *_shape(y0, options)), _steps(y0, options, None, 0)
    return Solution(
        ys,
        counts,
        counts,
        counts,
        counts.double(),
        "eager",
        "path",
        seed,
        0.0,
        steps,
        (),
        counts,
        solver=problem.solver,
    )


def _output_times(schedule: Schedule) -> Tensor:
    return schedule.returned(schedule.times[:, :, None])[:, :, 0].squeeze(1)


def _shape(y0: Tensor, options: Options) -> tuple[int, ...]:
    batch, *rest = y0.shape
    return (batch, rest[0] + 1) if options.logqp else (batch, *rest)


def _steps(y0: Tensor, options: Options, steps: Steps | None, count: int) -> Steps | None:
    if not options.record_steps:
        return None
    if steps is None:
        none = y0.new_empty((0, len(y0)), dtype=torch.float64)
        return Steps(none, none, y0.new_empty((0, *y0.shape)), none.bool())
    t, h, y, backstop = (x[:count] for x in steps)
    return Steps(t, h, y.reshape(len(y), *y0.shape), backstop)
