"""What a plugin implements: a scheme, a controller or a Lévy-area generator.

Each is a small module on batched tensors, written once. Both engines run the same code.
"""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor, nn

from .adapter import Memory, MemoryHooks
from .arguments import real_number
from .model.ito import ItoSDE
from .noise.areas import LevyArea
from .noise.increment import Increment, chen, wedge
from .rows import largest

__all__ = ["Controller", "Increment", "LevyArea", "Scheme", "chen", "wedge"]


class Attempt(NamedTuple):
    """An explicit step from `y` that ends at `predicted + error`. It carries no gradients."""

    t: Tensor
    y: Tensor
    h: Tensor
    predicted: Tensor
    error: Tensor
    spread: Tensor  # About how far the noise usually moves each coordinate in such a step.


class Scheme(nn.Module):
    """One step of a method. It serves at a fixed step, and as a backstop."""

    uses_area = True
    """Set this to False if `forward` never reads the Lévy area, and none is drawn."""

    strong_order: float | None = None
    """The order that it claims for single paths, with all noise that it accepts. See `verify`."""

    weak_order: float | None = None
    """Likewise, for expectations."""

    estimates_error = False
    """Set this to True if the scheme defines `attempt`. It then needs no `forward` of its own."""

    derivative_free_for: str | None = None
    """The `sde_type` of the models from which it needs only values of f and g. At a fixed step,
    the noise of such a model is taken as it is declared."""

    carries_stage = False
    """Set this to True if `forward` leaves `sde.stage` for the next step."""

    def forward(self, sde: ItoSDE, t: Tensor, y: Tensor, inc: Increment) -> Tensor:
        """The state after the step, from `y` (batch, d) at the float64 times `t` (batch, 1)."""
        if self.estimates_error:
            predicted, correction = self.attempt(sde, t, y, inc)
            return predicted + correction
        raise NotImplementedError(f"{type(self).__name__} must define forward(sde, t, y, inc).")

    def attempt(self, sde: ItoSDE, t: Tensor, y: Tensor, inc: Increment) -> tuple[Tensor, Tensor]:
        """A cruder step and an estimate of its error, which add up to `forward`."""
        raise NotImplementedError(f"{type(self).__name__} must define attempt(sde, t, y, inc).")

    def check(self, sde: ItoSDE, t: Tensor, y: Tensor, h: float) -> str | None:
        """Sees a solve's first and last states. Raise to refuse it, or return a warning's text."""
        return None


class Controller(MemoryHooks):
    """Proposes each path's next step. The solver keeps it between h_max / rho and h_max."""

    def __init__(self, h_max: float, rho: float = 4) -> None:
        super().__init__()
        self.h_max = real_number("h_max", h_max, above=0)
        self.rho = real_number("rho", rho, above=1)

    @property
    def h_min(self) -> float:
        return self.h_max / self.rho

    def forward(self, sde: ItoSDE, t: Tensor, y: Tensor) -> Tensor:
        """The steps, of shape (batch, 1). They may depend on the present, but not on the noise."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(sde, t, y).")

    def plan(self, sde: ItoSDE, t: Tensor, y: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
        """In place of `forward`, for a controller with a memory: the steps and the new memory."""
        return self(sde, t, y), memory

    def review(self, sde: ItoSDE, step: Attempt, memory: Memory) -> tuple[Tensor, Memory]:
        """Sees each step of a scheme that estimates its error. Returns the rows in which the
        backstop is to take the step again, with the same increment. They must be rare."""
        return ~(largest(step.error) <= largest(step.predicted - step.y)), memory

    def set_step(self, h_max: float) -> None:
        self.h_max = h_max

    def advice(self, size: float) -> str:
        """Which setting would keep states of this norm off the backstop."""
        return f"Raise rho, which is {self.rho:g}, unless the controller asks for NaN or h <= 0."

    def extra_repr(self) -> str:
        return f"h_max={self.h_max:g}, rho={self.rho:g}"
