"""What a check gets to see."""

from __future__ import annotations

import dataclasses
from typing import Any

from torch import Tensor

from ..rows import where_rows
from ..stepping.dynamics import Dynamics
from ..stepping.observer import Observer
from ..stepping.state import State


@dataclasses.dataclass(frozen=True)
class Finished:
    dynamics: Dynamics
    start: State
    state: State
    status: Tensor  # The Solution's.
    seconds: float
    first_path: int  # As the user counts.
    raises: bool  # Whether a failed path is an error.
    as_torchsde: bool
    reused: bool  # Whether an earlier solve has run on this set-up.
    distorted: bool  # Whether a scheme has warned of the first states.

    @property
    def last_states(self) -> Tensor:
        """The model must not see where a path failed or stopped, so its start stands in."""
        y = where_rows(self.state.status == 0, self.state.y.detach(), self.start.y.detach())
        return self.dynamics.coordinates(y)

    def observed(self, kind: type[Observer]) -> Any:
        """That observer's memory at the end, or None if this solve did without it."""
        pairs = zip(self.dynamics.observers, self.state.observed, strict=True)
        return next((memory for observer, memory in pairs if type(observer) is kind), None)
