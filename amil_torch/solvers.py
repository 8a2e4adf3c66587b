"""Solvers: a rule for the step's size, and a rule for the step."""

from __future__ import annotations

import copy

import torch
from torch import Tensor, nn

from . import registry
from .arguments import real_number
from .interfaces import Controller, Increment, LevyArea, Memory, Scheme
from .model.ito import ItoSDE
from .rows import branch

DEFAULT_STEP = 1e-3


class Solver(nn.Module):
    """What the engines ask of a solver. `levy_area` is None where it was left at "auto"."""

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

    def propose(self, sde: ItoSDE, t: Tensor, y: Tensor) -> Tensor:
        """The float64 steps (batch, 1), before they are cut to land on an output time."""
        return torch.full_like(t, self.h_max)

    def forward(
        self, sde: ItoSDE, t: Tensor, y: Tensor, inc: Increment, smallest: Tensor
    ) -> Tensor:
        """The next state. `smallest` (batch, 1) marks the steps that are at most h_min."""
        raise NotImplementedError

    def first_memory(self, y: Tensor) -> Memory:
        """What each path carries into its first step. Most solvers carry nothing."""
        return ()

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
    """The method of Kelly, Lord and Sun: Milstein steps above h_min, and a backstop at it.

    Its strong order is 1 for monotone coefficients of polynomial growth, with a path-bounded
    controller. `h_max` is the step of a controller that is given by name.
    """

    def __init__(
        self,
        controller: Controller | str = "growth-bounded",
        backstop: Scheme | str = "ssbm",
        levy_area: LevyArea | str = "auto",
        *,
        h_max: float | None = None,
    ) -> None:
        super().__init__(levy_area)
        if h_max is not None and not isinstance(controller, str):
            raise ValueError("h_max goes with a controller's name. An instance has its own h_max.")
        self.controller = registry.controller(controller, DEFAULT_STEP if h_max is None else h_max)
        self.backstop = registry.make(Scheme, ["backstop"], backstop)

    @property
    def h_max(self) -> float:
        return self.controller.h_max

    @property
    def h_min(self) -> float:
        return self.controller.h_min

    def propose(self, sde: ItoSDE, t: Tensor, y: Tensor) -> Tensor:
        controller = self.controller
        h, h_min = controller(sde, t, y).detach(), controller.h_min
        if h.shape != t.shape or h.dtype != t.dtype:
            h = h.double().reshape(-1, 1).expand_as(t)
        # Written this way round, NaN becomes h_min.
        return torch.where(h > h_min, h, h_min).clamp(max=controller.h_max)

    def forward(
        self, sde: ItoSDE, t: Tensor, y: Tensor, inc: Increment, smallest: Tensor
    ) -> Tensor:
        return branch(smallest, self.backstop, ItoSDE.milstein_step, sde, t, y, inc)

    def with_step(self, h: float) -> AdaptiveMilstein:
        solver = copy.deepcopy(self)
        solver.controller.h_max = real_number("h_max", h, above=0)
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
