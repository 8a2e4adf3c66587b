"""What a solve returns."""

from __future__ import annotations

import dataclasses
import enum
from typing import NamedTuple

from torch import Tensor


class Status(enum.IntEnum):
    """The values of `Solution.status`."""

    SUCCESS = 0
    BLOW_UP = 1
    """The state, or a coefficient, grew beyond the floating-point range."""
    NOT_CONVERGED = 2
    """The backstop found no next state."""
    LEFT_DOMAIN = 3
    """The drift or the diffusion was NaN at a finite state."""
    JUMPED_OUT = 4
    """A jump ended outside the bounds."""
    BAD_RATE = 5
    """The rate of jumps became negative or NaN, or exploded."""


class Steps(NamedTuple):
    """Every step, with the axes (step, batch). After a path's last step the numbers are NaN."""

    t: Tensor
    """The time at the start of the step."""
    h: Tensor
    y: Tensor
    """The state at the start of the step."""
    backstop: Tensor


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """`ys` has shape (len(ts), *y0.shape). The next four have one entry for each path."""

    ys: Tensor
    n_steps: Tensor
    n_backstop: Tensor
    status: Tensor
    t_event: Tensor
    engine: str
    clock: str
    seed: int
    seconds: float = 0.0
    """The time spent stepping, without checks, tracing and compilation."""
    steps: Steps | None = None
    notes: tuple[str, ...] = ()
    """Why an engine or a clock was passed over."""
    n_jumps: Tensor | None = None
    """For each path, over all kinds of jump."""

    def __repr__(self) -> str:
        steps, paths = int(self.n_steps.sum()), max(1, len(self.n_steps))
        facts = [
            f"ys={tuple(self.ys.shape)}",
            f"engine={self.engine!r}",
            f"clock={self.clock!r}",
            f"seed={self.seed}",
            f"steps per path={steps / paths:.1f}",
            f"backstop={int(self.n_backstop.sum()) / max(1, steps):.1%}",
            f"failed={int(self.status.count_nonzero())}",
        ]
        return "\n  ".join([f"Solution({', '.join(facts)})", *self.notes])
