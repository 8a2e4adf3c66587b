"""What a solve returns."""

from __future__ import annotations

import dataclasses
import enum
import pickle
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

from . import plots
from .arguments import one_of, real_number, whole_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMAT = 3  # Of its pickles. Earlier ones have no such field, and lack only fields with defaults.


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
    """Its length, which is negative if the times decrease."""
    y: Tensor
    """The state at the start of the step."""
    backstop: Tensor
    """Whether the backstop took it."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The paths that `solve` found, and how it found them. Print it for a summary."""

    ys: Tensor
    """The states, of shape `(len(ts), *y0.shape)`."""
    n_steps: Tensor
    """For each path, the steps that it took."""
    n_backstop: Tensor
    """For each path, the steps that the backstop took."""
    status: Tensor
    """For each path, a `Status`: 0 unless it failed."""
    t_event: Tensor
    """For each path, when the event stopped it, or NaN."""
    engine: str
    """What ran: "fused" or "eager"."""
    clock: str
    """Either "path", if each path had its own steps, or "shared"."""
    seed: int
    """Pass it to `solve` to get the same paths again."""
    seconds: float = 0.0
    """The time spent stepping, without checks, tracing and compilation."""
    steps: Steps | None = None
    """Every step, with `record_steps=True`."""
    notes: tuple[str, ...] = ()
    """Why an engine or a clock was passed over."""
    n_jumps: Tensor | None = None
    """For each path, its jumps of all kinds."""
    ts: Tensor | None = None
    """The times of `ys` in float64: (T,), or (T, batch) for each path's own. None without paths."""
    error: float | None = None
    """How far the paths' law moves when all steps are quartered, in standard deviations of the
    solution and beyond sampling noise. It is None if that was not measured."""
    solver: Any = None
    """The solver that ran, to pass to later calls."""
    _about_error: str = ""

    def __getstate__(self) -> dict[str, Any]:
        """A solver with a plugin that does not pickle must not keep the paths from being stored."""
        state = vars(self) | {"_format": _FORMAT}
        try:
            pickle.dumps(self.solver)
        except Exception:
            state["solver"] = None
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: x for name, x in state.items() if name != "_format"})

    def plot(
        self,
        what: str = "paths",
        *,
        coordinate: int | Callable[[Tensor], Tensor] = 0,
        paths: int = 5,
        band: float | None = 0.9,
        ax: Axes | None = None,
    ) -> Axes:
        """Draws some paths over a band that holds most of them, or their step sizes.

        Args:
            what: "paths", or "steps" after a solve with `record_steps=True`.
            coordinate: An index into the flattened state, or a function that maps `ys` to real
                values (T, batch).
            paths: How many paths get a line.
            band: The share of all paths within the band, or None. Paths with their own output
                times get no band.
            ax: The matplotlib axes to draw on. By default, those of a new pyplot figure.

        Returns:
            The axes. Call `ax.figure.savefig(name)` or `pyplot.show()` to see them.
        """
        paths = whole_number("paths", paths, 0)
        if one_of("what", what, "paths", "steps") == "steps":
            if self.steps is None:
                raise ValueError("The steps were not kept. Solve with record_steps=True.")
            t, h, _, backstop = (x[:, :paths] for x in self.steps)
            plots.draw_steps(ax := ax or plots.new_axes(), t, h, backstop)
            return ax
        if self.ts is None:
            raise ValueError(
                "This solution has no paths, or was saved without its times. For the second, plot "
                "dataclasses.replace(solution, ts=torch.as_tensor(ts))."
            )
        if band is not None and real_number("band", band, above=0) > 1:
            raise ValueError(f"band is a share of the paths, such as 0.9, but it is {band}.")
        values = self._values(coordinate)
        plots.draw_paths(ax := ax or plots.new_axes(), self.ts, values, paths, band)
        ax.set_ylabel("" if callable(coordinate) else f"y[{coordinate}]")
        return ax

    def _values(self, coordinate: int | Callable[[Tensor], Tensor]) -> Tensor:
        if callable(coordinate):
            values = coordinate(self.ys)
        else:
            ys = self.ys.flatten(2)
            values = ys[..., whole_number("coordinate", coordinate, -ys.shape[2], ys.shape[2] - 1)]
        if not isinstance(values, Tensor) or values.shape != self.ys.shape[:2]:
            raise ValueError(
                f"coordinate must map ys to a tensor of shape {tuple(self.ys.shape[:2])}, "
                "as lambda ys: ys.sum(2) does."
            )
        if values.is_complex():
            raise ValueError(
                "Complex values cannot be drawn. Choose real ones, as in "
                "coordinate=lambda ys: ys[:, :, 0].abs()."
            )
        return values.double()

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
        lines = f"Solution({', '.join(facts)})", *filter(None, [self._about_error]), *self.notes
        return "\n  ".join(lines)
