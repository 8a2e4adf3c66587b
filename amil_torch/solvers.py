"""Solvers: a rule for the step's size, and a rule for the step."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor

from . import registry
from .arguments import real_number
from .interfaces import (
    LENIENT,
    Attempt,
    Controller,
    Increment,
    LevyArea,
    Memory,
    MemoryKeeper,
    Scheme,
)
from .model.ito import ItoSDE
from .noise.increment import spread
from .rows import branch

DEFAULT_STEP = 1e-3
STRETCH = 0.02
"""By how much a step may grow to land on an output time, in the solvers that allow it."""


class Solver(MemoryKeeper):
    """What the engines ask of a solver. `levy_area` is None where it was left at "auto"."""

    stretch = 0.0
    remote_floor = False  # These two are a Controller's.
    tolerated_error = LENIENT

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

    @property
    def h_usual(self) -> float:
        """The shortest step that costs, such as the areas' terms, are planned for."""
        return self.h_max if self.remote_floor else self.h_min

    def propose(self, sde: ItoSDE, t: Tensor, y: Tensor) -> Tensor:
        """The float64 steps (batch, 1), before they are cut to land on an output time."""
        return torch.full_like(t, self.h_max)

    def forward(
        self, sde: ItoSDE, t: Tensor, y: Tensor, inc: Increment, smallest: Tensor
    ) -> Tensor:
        """The next state. `smallest` (batch, 1) marks the steps that are at most h_min."""
        raise NotImplementedError

    @property
    def keeper(self) -> MemoryKeeper:
        return self

    def plan(self, sde: ItoSDE, t: Tensor, y: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
        """`propose`, for a solver with a memory."""
        return self.propose(sde, t, y), memory

    def take(
        self, sde: ItoSDE, t: Tensor, y: Tensor, inc: Increment, smallest: Tensor, memory: Memory
    ) -> tuple[Tensor, Tensor, Memory]:
        """`forward`, for a solver with a memory. It also says where the backstop took the step."""
        return self(sde, t, y, inc, smallest), smallest, memory

    def with_step(self, h: float) -> Solver:
        """A copy whose largest step is `h`."""
        raise NotImplementedError


class AdaptiveMilstein(Solver):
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
    def stretch(self) -> float:  # type: ignore[override]
        return STRETCH if self.remote_floor else 0.0

    @property
    def remote_floor(self) -> bool:  # type: ignore[override]
        return self.controller.remote_floor

    @property
    def tolerated_error(self) -> float:  # type: ignore[override]
        return self.controller.tolerated_error

    @property
    def h_max(self) -> float:
        return self.controller.h_max

    @property
    def h_min(self) -> float:
        return self.controller.h_min

    def propose(self, sde: ItoSDE, t: Tensor, y: Tensor) -> Tensor:
        return self._clamped(self.controller(sde, t, y), t)

    def _clamped(self, h: Tensor, t: Tensor) -> Tensor:
        h, h_min = h.detach(), self.h_min
        if h.shape != t.shape or h.dtype != t.dtype:
            h = h.double().reshape(-1, 1).expand_as(t)
        # Written this way round, NaN becomes h_min.
        return torch.where(h > h_min, h, h_min).clamp(max=self.h_max)

    def forward(
        self, sde: ItoSDE, t: Tensor, y: Tensor, inc: Increment, smallest: Tensor
    ) -> Tensor:
        return branch(smallest, self.backstop, self.scheme, sde, t, y, inc)

    @property
    def keeper(self) -> MemoryKeeper:
        return self.controller

    def plan(self, sde: ItoSDE, t: Tensor, y: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
        if not memory:
            return super().plan(sde, t, y, memory)
        h, memory = self.controller.plan(sde, t, y, memory)
        return self._clamped(h, t), memory

    def take(
        self, sde: ItoSDE, t: Tensor, y: Tensor, inc: Increment, smallest: Tensor, memory: Memory
    ) -> tuple[Tensor, Tensor, Memory]:
        if not self.scheme.estimates_error:
            return super().take(sde, t, y, inc, smallest, memory)
        predicted, error = self.scheme.attempt(sde, t, y, inc)
        usual = spread(sde.diffusion(t, y), inc.h)
        step = Attempt(t, y.detach(), inc.h, predicted.detach(), error.detach(), usual)
        needs_backstop, memory = self.controller.review(sde, step, memory)

        def explicit(sde: ItoSDE, t: Tensor, start: Tensor, inc: Increment) -> Tensor:
            # `branch` asks again with tamer inputs, if an overflow would spoil the gradient.
            return predicted + error if start is y else self.scheme(sde, t, start, inc)

        backstop = smallest | needs_backstop
        return branch(backstop, self.backstop, explicit, sde, t, y, inc), backstop, memory

    def with_step(self, h: float) -> AdaptiveMilstein:
        solver = copy.deepcopy(self)
        solver.controller.set_step(real_number("h_max", h, above=0))
        return solver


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

    def forward(
        self, sde: ItoSDE, t: Tensor, y: Tensor, inc: Increment, smallest: Tensor
    ) -> Tensor:
        after: Tensor = self.scheme(sde, t, y, inc)
        return after

    def with_step(self, h: float) -> FixedStep:
        solver = copy.deepcopy(self)
        solver.dt = real_number("dt", h, above=0)
        return solver

    def extra_repr(self) -> str:
        return f"dt={self.dt:g}"
