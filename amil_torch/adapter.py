"""The edge at which every released hook of a solver or a controller meets the inside.

Inside there is one protocol: `plan` chooses a step and `take` takes it, each with a memory. A
solver may instead define `propose` and `forward`, which have none, and `method_of` finds out which.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import torch
from torch import Tensor, nn

from . import internals
from .model.ito import ItoSDE
from .noise.increment import Increment

Memory: TypeAlias = Any
"""Nested tuples of float or int64 tensors (batch, k). No gradient flows through them."""

SETTINGS = (bool, int, float, str, frozenset, torch.dtype, type(None))

STRETCH = 0.02
"""By how much a step may grow to land on an output time, in the solvers that allow it."""

SPREAD = 0.022
"""By how much all the steps of an interval may grow to save one, where the library chose them."""


class MemoryHooks(nn.Module):
    """What a controller may define, or a solver that has none."""

    remote_floor = False
    """Whether h_min lies far below the usual steps. Then no cost grows as 1/h_min, a step that an
    output time cuts short stays explicit, and a step may stretch a little to land on one."""

    tolerated_error = 0.5  # Who chooses steps without regard to the model's rates expects some.
    """The relative error of a variance or an energy above which the test for stiffness warns."""

    def first_memory(self, y: Tensor) -> Memory:
        """What each path carries into its first step."""
        return ()

    def outdated(self, memory: Memory, rows: Tensor) -> Memory:
        """The memory after the state or the model has jumped in these rows."""
        return memory

    def last_measure(self, memory: Memory) -> tuple[Tensor, Tensor] | None:
        """If it measures the model's rate: its last step, and the rate."""
        return None

    def doubt(self, memory: Memory) -> str | None:
        """A warning's text, from the memory that the paths ended with."""
        return None


class SolverHooks(MemoryHooks):
    """The protocol, in terms of its twins without a memory."""

    stretch = 0.0
    _spread = 0.0

    def propose(self, sde: ItoSDE, t: Tensor, y: Tensor) -> Tensor:
        return torch.full_like(t, self.h_max)  # type: ignore[arg-type]

    def forward(
        self, sde: ItoSDE, t: Tensor, y: Tensor, inc: Increment, smallest: Tensor
    ) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define take, or forward.")

    def plan(self, sde: ItoSDE, t: Tensor, y: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
        """The float64 steps (batch, 1), before they are cut to land on an output time."""
        return self.propose(sde, t, y), memory

    def take(
        self, sde: ItoSDE, t: Tensor, y: Tensor, inc: Increment, smallest: Tensor, memory: Memory
    ) -> tuple[Tensor, Tensor, Memory]:
        """The next state, and where the backstop took the step. `smallest` marks steps at h_min."""
        return self(sde, t, y, inc, smallest), smallest, memory

    @property
    def keeper(self) -> MemoryHooks:
        return self

    @property
    def h_usual(self) -> float:
        return self.h_max if self.remote_floor else self.h_min  # type: ignore[return-value]


class ControlledHooks(SolverHooks):
    """Of a solver that leaves them to its controller."""

    controller: Any
    keeper = property(lambda self: self.controller)
    remote_floor = property(lambda self: self.controller.remote_floor)
    tolerated_error = property(lambda self: self.controller.tolerated_error)
    stretch = property(lambda self: STRETCH * self.remote_floor)


_Solver = TypeVar("_Solver", bound=type[SolverHooks])


def with_twins(cls: _Solver) -> _Solver:
    """Gives a class that has `plan` and `take` their twins, for its callers and subclasses."""

    def propose(self: Any, sde: ItoSDE, t: Tensor, y: Tensor) -> Tensor:
        return cls.plan(self, sde, t, y, self.keeper.first_memory(y))[0]

    def forward(self: Any, sde: ItoSDE, t: Tensor, y: Tensor, inc: Any, smallest: Tensor) -> Tensor:
        return cls.take(self, sde, t, y, inc, smallest, self.keeper.first_memory(y))[0]

    cls.propose, cls.forward = propose, forward  # type: ignore[method-assign]
    return cls


class Method(NamedTuple):
    """A solver, as the inside sees it."""

    solver: Any
    identity: tuple[Any, ...] | None
    plan: Callable[..., tuple[Tensor, Memory]]
    take: Callable[..., tuple[Tensor, Tensor, Memory]]
    memory_owner: MemoryHooks
    h_usual: float  # The shortest step that costs, such as the areas' terms, are planned for.
    stretch: float
    spread: float
    tolerated_error: float
    cut_steps_stay_explicit: bool  # Else a step that is cut to h_min takes the backstop.
    splits_cells: bool  # Whether a lattice for it has cells of h_max that split, or cells of h_min.
    backstop_is_a_guard: bool  # Whether it mostly steps in above h_min, after a review.


def method_of(solver: Any) -> Method:
    plan, take, owner = solver.plan, solver.take, solver.keeper
    if "plan" not in _last_to_define(type(solver), "plan", "propose"):
        plan = functools.partial(SolverHooks.plan, solver)
    # Only a call of the module runs torch's hooks on it, and such a call has no memory.
    forgetful = type(owner).first_memory is MemoryHooks.first_memory
    called = forgetful and internals.holds_tensors_or_hooks(solver)
    twins = _last_to_define(type(solver), "take", "forward")
    if "forward" in twins and (called or "take" not in twins):
        take = functools.partial(SolverHooks.take, solver)
    settings = solver.h_usual, solver.stretch, solver._spread, solver.tolerated_error
    remote = solver.remote_floor
    return Method(solver, identity_of(solver), plan, take, owner, *settings, remote, remote, remote)


def identity_of(module: nn.Module) -> tuple[Any, ...] | None:
    """All that it does depends on, or None unless it and its parts are the library's, and plain."""
    named, skipped = vars(module), internals.MODULE_ATTRIBUTES
    own = [(name, type(x), x) for name, x in named.items() if name not in skipped]
    if not (internals.is_own(module) and all(issubclass(x[1], SETTINGS) for x in own)):
        return None
    parts = {name: identity_of(x) for name, x in module.named_children()}
    methods = filter(callable, vars(type(module)).values())
    return None if None in parts.values() else (type(module), *methods, *own, *parts.items())


def _last_to_define(cls: type, *names: str) -> set[str]:
    """Those of the names that the most derived class with any of them has."""
    return next(filter(None, (vars(x).keys() & names for x in cls.__mro__)))
