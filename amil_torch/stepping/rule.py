"""A rule adds a feature to every solver's step. A solve runs only the rules that it needs."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

from torch import Tensor

from ..model.coefficients import Coefficients
from ..model.ito import ItoSDE
from ..noise.increment import Increment
from ..noise.philox import Normals
from ..noise.source import Source
from ..schedule import MeshPlace

NEGLIGIBLE = 23
"""No unit exponential that `Normals` draws is this large."""


class Carried(NamedTuple):
    """What one rule keeps for each path."""

    columns: Any = None
    """A tensor (batch, rule.columns). It has gradients, and is stored at the output times."""
    memory: Any = ()
    """Nested tuples of float or int64 tensors (batch, k), without gradients."""


class Step(NamedTuple):
    """A step's start and its noise."""

    sde: ItoSDE
    place: MeshPlace
    y: Tensor
    inc: Increment


class End(NamedTuple):
    """A step's end, which each rule in turn may change."""

    t: Tensor
    y: Tensor
    verdict: Tensor  # 0 to go on, STOPPED, or the Status of a failure.
    jumped: Tensor | None = None  # There the solver's memory and the event are out of date.

    def with_jumps(self, rows: Tensor) -> End:
        return self._replace(jumped=rows if self.jumped is None else rows | self.jumped)


class Rule:
    """Its methods are torch code on rows, which both engines run, like a scheme's.

    `tolerance` is the relative accuracy that the user asked for in place of a step, or None.
    """

    columns = 0

    def __init__(
        self, model: Coefficients, noise: Source, h_max: float, tolerance: float | None
    ) -> None:
        self.model, self.noise, self.h_max, self.tolerance = model, noise, h_max, tolerance

    @classmethod
    def needs_own_times(cls, model: Coefficients) -> bool:
        """Whether it may evaluate the model at times that differ between paths."""
        return cls.longest_step is not Rule.longest_step

    @property
    def key(self) -> Hashable:
        """A subroutine uses a rule for its model alone, so a new dt compiles nothing."""
        return self.model.key

    def normals(self, path: Tensor, counter: Tensor) -> Normals:
        return Normals(self.noise.keys, path, counter, self.model.dtype)

    def shortest_step(self, t: Tensor) -> Tensor:
        """A step that is sure to move these times, and is as good as none."""
        return 2.0**-48 * t.abs() + 2.0**-30 * self.h_max

    def start(self, place: MeshPlace, y: Tensor) -> Carried:
        return Carried(y.new_zeros((len(y), self.columns)) if self.columns else None)

    def longest_step(self, place: MeshPlace, y: Tensor, own: Carried) -> Tensor | None:
        """In float64. Like the controller's step, it must not depend on the coming noise."""
        return None

    def conditioned(self, place: MeshPlace, end: Tensor, normals: Tensor, own: Carried) -> Tensor:
        """The numbers that the increment of a step to `end` is made from."""
        return normals

    def begin(self, sde: ItoSDE, own: Carried) -> None:
        """Shows the solver's step what it needs of `own`."""

    def finish(self, step: Step, end: End, own: Carried) -> tuple[End, Carried]:
        raise NotImplementedError

    def report(self, own: Carried, place: MeshPlace, status: Tensor) -> dict[str, Tensor]:
        """Fields of the Solution, from what was carried to the end."""
        return {}

    def doubt(self, own: Carried, place: MeshPlace, status: Tensor) -> str | None:
        """A warning's text, from the same."""
        return None
