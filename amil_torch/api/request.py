"""The arguments of one solve, whichever front end it came through."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from ..arguments import one_of
from ..model.user import Function, UserModel
from ..solution import Solution
from ..solvers import Solver
from . import validation


@dataclasses.dataclass(frozen=True)
class Request:
    """The fields are the arguments of `solve`, and then those that only `sdeint` has."""

    sde: Any
    y0: Tensor
    ts: Any
    solver: Solver
    noise: Any = None
    seed: int | None = None
    first_path: int | None = None
    engine: str = "auto"
    clock: str = "auto"
    event: Function | None = None
    gradient: str = "auto"
    on_failure: str = "raise"
    record_steps: bool = False
    progress: bool = False
    breakpoints: Any = None
    names: Mapping[str, str] | None = None
    logqp: bool = False
    adjoint_params: tuple[Tensor, ...] = ()
    as_torchsde: bool = False

    def __post_init__(self) -> None:
        one_of("engine", self.engine, "auto", "eager", "fused")
        one_of("clock", self.clock, "auto", "path", "shared")
        one_of("gradient", self.gradient, "auto", "backprop", "adjoint")
        one_of("on_failure", self.on_failure, "raise", "mask")
        validation.check_state(self.y0)
        validation.check_first_path(self.first_path, len(self.y0))

    @property
    def stop_at_failure(self) -> bool:
        return self.on_failure == "raise"


Solve = Callable[[Request, UserModel], Solution]
"""What a layer wraps: it changes the problem on the way in, and the solution on the way out."""
