"""The tests of a controller."""

from __future__ import annotations

import contextlib
import functools
from typing import Any

import torch
from torch import Tensor

from ..adapter import Memory
from ..api.solve import solve
from ..interfaces import Controller, Increment
from ..model.ito import ItoSDE
from ..solvers import AdaptiveMilstein
from . import common
from .common import SIZES, STEPS, TIMES
from .models import MODELS, T0, Model, column, in_a_step
from .report import Result, Tests, judged

_MODELS = MODELS[-1], MODELS[3]
_LARGE, _LATE = 30, 100.0  # A size of the state, and a time.
_MOST_STEPS = 400  # Of a trial solve, which would not end if its steps stay at a tiny h_min.
_MOSTLY = 0.9  # Above this share of backstop steps on a mild model, nothing is being controlled.


def controller_tests(controller: Controller) -> Tests:
    calls = [common.Call(functools.partial(_sample, controller, x), (1,)) for x in _MODELS]
    # Steps of either dtype will do, and no gradient flows through them.
    yield from common.common_tests(calls, keeps_dtype=False)
    trial = functools.cache(lambda size: _Trial(controller, size).run())
    yield "positive, finite steps", lambda: _steps(controller, trial(1))
    yield "backstop's share", lambda: _share(trial(1), trial(_LARGE))
    yield "both engines", lambda: _engines(trial(1))


def _first_steps(controller: Controller, model: Model, y0: Tensor, *times: Tensor) -> Any:
    def plan(sde: ItoSDE, t: Tensor, y: Tensor, inc: Increment) -> Tensor:
        return controller.plan(sde, t, y, controller.first_memory(y))[0]

    return in_a_step(plan, model.sde(), y0, *times)


def _sample(controller: Controller, model: Model, rows: slice, dtype: torch.dtype) -> Any:
    y0 = model.states(SIZES[rows]).to(dtype)
    return _first_steps(controller, model, y0, STEPS[rows], TIMES[rows])


class _Trial(AdaptiveMilstein):
    """A short solve that keeps what the controller asks for, before the solver clamps it."""

    def __init__(self, controller: Controller, size: float) -> None:
        super().__init__(controller, scheme="corrected")
        self.size, self.finished = size, False
        self.t_end = T0 + min(64 * self.h_max, 1)
        self.ended = torch.tensor(False)
        self.asked: list[Tensor] = []
        self.fell_back: list[Tensor] = []

    def plan(self, sde: ItoSDE, t: Tensor, y: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
        if len(self.asked) == _MOST_STEPS:
            raise TimeoutError
        h = self.controller.plan(sde, t, y, memory)[0].detach().double()
        # A path that has ended waits for the others, and its steps are not used.
        self.asked.append(torch.where(self.ended, self.h_max, h))
        return super().plan(sde, t, y, memory)

    def take(
        self, sde: ItoSDE, t: Tensor, y: Tensor, inc: Increment, smallest: Tensor, memory: Memory
    ) -> tuple[Tensor, Tensor, Memory]:
        taken = super().take(sde, t, y, inc, smallest, memory)
        # A step that a stop cuts to h_min is not the controller's doing.
        cut = smallest & (self.asked[-1] > self.h_min)
        self.fell_back.append((taken[1] & ~cut)[~self.ended.expand_as(cut)])
        self.ended = self.ended | (t + 1.001 * inc.h >= self.t_end)
        return taken

    def run(self) -> _Trial:
        model, ts = _MODELS[1], [T0, self.t_end]
        y0 = model.states(self.size * common.SIZES[common.MILD])
        with contextlib.suppress(TimeoutError):
            options: Any = {"on_failure": "mask", "breakpoints": [(3 * T0 + self.t_end) / 4]}
            solve(model.sde(), y0, ts, self, seed=0, engine="eager", **options)
            self.finished = True
        return self

    @property
    def share(self) -> float:
        return float(torch.cat(self.fell_back).double().mean())


def _steps(controller: Controller, mild: _Trial) -> Result:
    change = "Return a positive number for every state. Use abs, or clamp, or add 1 to a divisor."
    sizes = column(1, -1, 1e-3, 10, -10, 100, -100, 0)
    for model, t in zip((*_MODELS, _MODELS[1]), (T0, 0.0, _LATE), strict=True):
        steps = _first_steps(
            controller, model, model.states(sizes), torch.ones_like(sizes), t + 0 * sizes
        )
        for y, h in zip(model.states(sizes), steps.flatten().tolist(), strict=True):
            # Dividing by ‖y‖ = 0 does no harm, since the solver takes h_max then.
            if not (h > 0 and (h < torch.inf or not y.any())):
                return "FAIL", f"a step of {h:g} at t = {t:g}, y = ({y[0]:g}, {y[1]:g})", change
    asked = torch.cat(mild.asked)
    found = f"from {asked.min():.2g} to {asked.max():.2g} in a solve"
    return judged(bool(((asked > 0) & asked.isfinite()).all()), found, change)


def _share(mild: _Trial, large: _Trial) -> Result:
    found = (
        f"{mild.share:.0%} of the steps from ‖y‖ near 1, and {large.share:.0%} near {large.size}"
    )
    return judged(
        mild.share <= _MOSTLY,
        found,
        "Propose steps above h_max / rho, or raise rho. Let review return few rows.",
    )


def _engines(mild: _Trial) -> Result:
    if not mild.finished:
        return "note", f"not tested, since a short solve takes over {_MOST_STEPS} steps", ""
    return common.engines(_MODELS[1], AdaptiveMilstein(mild.controller, scheme="corrected"))
