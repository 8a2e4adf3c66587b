"""What a check gets to see."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from ..measuring.coverage import Solved
from ..measuring.sampling import UNCLEAR, Measurement
from ..rows import where_rows
from ..stepping.observer import Observer


class Verdict(NamedTuple):
    """Of the measurement of the error."""

    found: Measurement | None
    why_not: str = ""
    asked_for: bool = False  # Then it is worth a warning if there is none.
    searched: bool = False  # The search for an accuracy has said all that there is to say.

    @property
    def is_conclusive(self) -> bool:
        """Whether it covers the span, and leaves no large error open."""
        found = self.found
        return found is not None and found.share == 1 and found.at_most <= found.error + UNCLEAR

    def __str__(self) -> str:
        if self.found is None:
            return f"error: not measured, because {self.why_not.removesuffix('.')}"
        error, at_most, _, paths, share, *_ = self.found
        span = "" if share == 1 else f" over {share:.0%} of the span"
        return (
            f"error: {error:.2g} standard deviations, and hardly more than {at_most:.2g}, "
            f"on {paths} paths{span}"
        )


@dataclasses.dataclass(frozen=True)
class Finished(Solved):
    ys: Tensor  # As the engine left them.
    status: Tensor  # The Solution's.
    seconds: float
    first_path: int  # As the user counts.
    raises: bool  # Whether a failed path is an error.
    as_torchsde: bool
    distorted: bool  # Whether a scheme has warned of the first states.
    measure: Callable[[Solved], Verdict]

    @functools.cached_property
    def verdict(self) -> Verdict:
        """It is not asked for until the solve is known to stand."""
        return self.measure(self)

    @functools.cached_property
    def last_states(self) -> Tensor:
        """The model must not see where a path failed or stopped, so its start stands in."""
        y = where_rows(self.state.status == 0, self.state.y.detach(), self.start.y.detach())
        return self.dynamics.coordinates(y)

    def observed(self, kind: type[Observer]) -> Any:
        """That observer's memory at the end, or None if this solve did without it."""
        pairs = zip(self.dynamics.observers, self.state.observed, strict=True)
        return next((memory for observer, memory in pairs if type(observer) is kind), None)
