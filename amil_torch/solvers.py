"""Solvers: a rule for the step's size, and a rule for the step."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor

from . import contracts, registry
from .adapter import ControlledHooks, Memory, SolverHooks, with_twins
from .arguments import real_number
from .interfaces import Attempt, Controller, Increment, LevyArea, Scheme
from .model.ito import ItoSDE
from .noise.areas import relative_step
from .noise.increment import spread
from .rows import branch

DEFAULT_STEP = 1e-3


class Solver(SolverHooks):
    """It has `plan` to choose a step, and `take` to take it. `levy_area` is None for "auto"."""

    def __init__(self, levy_area: str | LevyArea) -> None:
        super().__init__()
        self.levy_area = None if levy_area == "auto" else registry.levy_area(levy_area)

    @property
    def h_max(self) -> float:
        raise NotImplementedError

    @property
    def h_min(self) -> float:
        return self.h_max

    @property
    def adaptive(self) -> bool:
        return self.h_min < self.h_max

    @property
    def uses_area(self) -> bool:
        return True

    def with_step(self, h: float) -> Solver:
        """A copy whose largest step is `h`."""
        raise NotImplementedError


def areas_for(solver: Solver, span: float, m: int, refinement: int = 1) -> tuple[LevyArea, int]:
    """Their generator and its terms, for the solver's steps or ones so many times shorter."""
    area = registry.levy_area(solver.levy_area or "auto")
    return area, area.terms_for(relative_step(solver.h_usual / refinement, span), m)


def _step(scheme: Scheme, sde: ItoSDE, t: Tensor, y: Tensor, inc: Increment) -> Tensor:
    return contracts.state(scheme, "forward", scheme(sde, t, y, inc), y)


@with_twins
class AdaptiveMilstein(Solver, ControlledHooks):
    """Explicit steps of `scheme` above h_min, and steps of the backstop at it.

    With Milstein's scheme and a path-bounded controller it is the method of Kelly, Lord and Sun,
    of strong order 1 for monotone coefficients of polynomial growth.

    Args:
        controller: Chooses each path's steps, between its h_min and h_max.
        backstop: A scheme that stays stable where the steps can shrink no further.
        levy_area: How to draw the Lévy areas that non-commutative noise needs.
        h_max: The longest step of a controller that is given by name.
        scheme: The usual step. The default solver of `solve` has "corrected".
    """

    controller: Controller

    def __init__(
        self,
        controller: Controller | str = "growth-bounded",
        backstop: Scheme | str = "ssbm",
        levy_area: LevyArea | str = "auto",
        *,
        h_max: float | None = None,
        scheme: Scheme | str = "milstein",
    ) -> None:
        super().__init__(levy_area)
        if h_max is not None and not isinstance(controller, str):
            raise ValueError("h_max goes with a controller's name. An instance has its own h_max.")
        self.controller = registry.controller(controller, DEFAULT_STEP if h_max is None else h_max)
        self.backstop = registry.make(Scheme, ["backstop"], backstop)
        self.scheme = registry.scheme(scheme)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        if not hasattr(self, "scheme"):  # Pickles from before it was an argument.
            self.scheme = registry.scheme("milstein")

    @property
    def h_max(self) -> float:
        return self.controller.h_max

    @property
    def h_min(self) -> float:
        return self.controller.h_min

    @property
    def uses_area(self) -> bool:
        return self.scheme.uses_area or self.backstop.uses_area

    def plan(self, sde: ItoSDE, t: Tensor, y: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
        controller = self.controller
        name = "forward" if type(controller).plan is Controller.plan else "plan"
        planned = controller.plan(sde, t, y, memory)
        h, after = contracts.pair(controller, name, "the steps and the memory", planned)
        h, memory = (
            contracts.steps(controller, name, h, t),
            contracts.memory(controller, name, after, memory),
        )
        # Written this way round, NaN becomes h_min.
        return torch.where(h > self.h_min, h, self.h_min).clamp(max=self.h_max), memory

    def take(
        self, sde: ItoSDE, t: Tensor, y: Tensor, inc: Increment, smallest: Tensor, memory: Memory
    ) -> tuple[Tensor, Tensor, Memory]:
        needs_backstop, attempted = smallest, None
        if self.scheme.estimates_error:
            attempted, overshot, memory = self._reviewed(sde, t, y, inc, memory)
            needs_backstop = smallest | overshot

        def backstop(sde: ItoSDE, t: Tensor, start: Tensor, inc: Increment) -> Tensor:
            return _step(self.backstop, sde, t, start, sde._with_deferred_area(inc))

        def explicit(sde: ItoSDE, t: Tensor, start: Tensor, inc: Increment) -> Tensor:
            # `branch` asks again with tamer inputs, if an overflow would spoil the gradient.
            if attempted is not None and start is y:
                return attempted
            return _step(self.scheme, sde, t, start, inc)

        return branch(needs_backstop, backstop, explicit, sde, t, y, inc), needs_backstop, memory

    def _reviewed(
        self, sde: ItoSDE, t: Tensor, y: Tensor, inc: Increment, memory: Memory
    ) -> tuple[Tensor, Tensor, Memory]:
        """The explicit step, and what the controller makes of it."""
        scheme, controller = self.scheme, self.controller
        parts = contracts.pair(
            scheme, "attempt", "a step and its correction", scheme.attempt(sde, t, y, inc)
        )
        predicted, error = (contracts.state(scheme, "attempt", x, y) for x in parts)
        usual = spread(sde.diffusion(t, y), inc.h)
        step = Attempt(t, y.detach(), inc.h, predicted.detach(), error.detach(), usual)
        review = controller.review(sde, step, memory)
        rows, after = contracts.pair(controller, "review", "a mask and the memory", review)
        rows = contracts.rows(controller, "review", rows, t)
        return predicted + error, rows, contracts.memory(controller, "review", after, memory)

    def with_step(self, h: float) -> AdaptiveMilstein:
        solver = copy.deepcopy(self)
        solver.controller.set_step(real_number("h_max", h, above=0))
        return solver


@with_twins
class FixedStep(Solver):
    """One scheme at the step `dt`, cut short only to land on an output time."""

    def __init__(self, scheme: Scheme | str, dt: float, levy_area: LevyArea | str = "auto") -> None:
        super().__init__(levy_area)
        self.scheme = registry.scheme(scheme)
        self.dt = real_number("dt", dt, above=0)

    @property
    def h_max(self) -> float:
        return self.dt

    @property
    def uses_area(self) -> bool:
        return self.scheme.uses_area

    def plan(self, sde: ItoSDE, t: Tensor, y: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
        return torch.full_like(t, self.h_max), memory

    def take(
        self, sde: ItoSDE, t: Tensor, y: Tensor, inc: Increment, smallest: Tensor, memory: Memory
    ) -> tuple[Tensor, Tensor, Memory]:
        return _step(self.scheme, sde, t, y, inc), smallest, memory

    def with_step(self, h: float) -> FixedStep:
        solver = copy.deepcopy(self)
        solver.dt = real_number("dt", h, above=0)
        return solver

    def extra_repr(self) -> str:
        return f"dt={self.dt:g}"
