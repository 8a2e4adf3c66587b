"""Turns what an engine leaves into the fields of a Solution, in the user's terms."""

from __future__ import annotations

import math
from typing import Any

import torch

from ..model.user import UserModel
from ..solution import Solution, Steps
from ..stepping.dynamics import Dynamics
from ..stepping.state import Outcome
from .options import Options, Problem


def fields(options: Options, dynamics: Dynamics, outcome: Outcome) -> dict[str, Any]:
    state, schedule, user = outcome.state, dynamics.schedule, dynamics.model.user
    n_steps, reports = state.place.step[:, 0], dynamics.reports(state)
    never = torch.full_like(n_steps, math.nan, dtype=torch.float64)
    return {
        "ys": user.unflat(user.joined(schedule.returned(outcome.completed()))),
        "ts": user.time(schedule.returned(schedule.times[:, :, None])[:, :, 0].squeeze(1)),
        "seed": options.seed,
        "n_steps": n_steps,
        "n_backstop": state.n_backstop[:, 0],
        "n_jumps": reports.get("n_jumps", torch.zeros_like(n_steps)),
        "t_event": user.time(reports.get("t_event", never)),
        "steps": _steps(user, outcome.steps, dynamics.coordinates(state.y), n_steps)
        if options.record_steps
        else None,
    }


def empty(problem: Problem, options: Options) -> Solution:
    user, y0, schedule, solver = problem
    none = y0.new_zeros(0, dtype=torch.int64)
    count = len(schedule.times if schedule.outputs is None else schedule.outputs)
    ys = user.unflat(user.joined(y0.reshape(count, 0, y0.shape[1] + options.logqp)))
    steps = _steps(user, None, y0, none) if options.record_steps else None
    known = ys, none, none, none, none.double(), "eager", "path", options.seed or 0
    return Solution(*known, steps=steps, n_jumps=none, solver=solver)


def _steps(user: UserModel, steps: Steps | None, y: torch.Tensor, n_steps: torch.Tensor) -> Steps:
    if steps is None:
        none = y.new_empty((0, len(y)), dtype=torch.float64)
        steps = Steps(none, none, y.new_empty((0, *y.shape)), none.bool())
    t, h, y, backstop = (x[: max(n_steps.tolist(), default=0)] for x in steps)
    return Steps(user.time(t), user.direction * h, user.unflat(user.joined(y)), backstop)
