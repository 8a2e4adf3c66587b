"""What a solve is given: the problem, and the options of how to run it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from ..arguments import one_of, real_number
from ..model.substitution import Substitution
from ..model.user import Function, UserModel
from ..noise.sobol import Sobol
from ..schedule import Schedule
from ..solvers import Solver


class Problem(NamedTuple):
    """The first four arguments of `solve`, once they are checked.

    It is real and runs forward, and `y0` is flat. `sde` leads back to the user's terms.
    """

    sde: UserModel
    y0: Tensor
    schedule: Schedule
    solver: Solver


@dataclasses.dataclass(frozen=True)
class Options:
    """The other arguments of `solve`, then those of `sdeint` alone, and of `estimate`."""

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
    check: bool | str = "auto"
    accuracy: float | None = None

    names: Mapping[str, str] | None = None
    logqp: bool = False
    adjoint_params: tuple[Tensor, ...] = ()
    as_torchsde: bool = False

    sobol: Sobol | None = None
    substitution: Substitution | None = None

    seed_is_drawn: bool = False  # The caller gave neither a seed nor noise.

    def __post_init__(self) -> None:
        one_of("engine", self.engine, "auto", "eager", "fused")
        one_of("clock", self.clock, "auto", "path", "shared")
        one_of("gradient", self.gradient, "auto", "backprop", "adjoint")
        one_of("on_failure", self.on_failure, "raise", "mask")
        if not isinstance(self.check, bool) and self.check != "auto":
            raise ValueError(f'check must be "auto", True or False, but it is {self.check!r}.')
        if self.accuracy is not None:
            object.__setattr__(self, "accuracy", real_number("accuracy", self.accuracy, above=0))
            if self.check is False:
                raise ValueError("accuracy is reached by checks. Leave out it or check=False.")
