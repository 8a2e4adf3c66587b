"""What a plugin implements: a scheme, a controller or a Lévy-area generator.

Each is a small module on batched tensors, written once. Both engines run the same code.
"""

from __future__ import annotations

from typing import Any, TypeAlias

from torch import Tensor, nn

from .arguments import real_number
from .model.ito import ItoSDE
from .noise.areas import LevyArea
from .noise.increment import Increment, chen, wedge

__all__ = ["Controller", "Increment", "LevyArea", "Scheme", "chen", "wedge"]


Memory: TypeAlias = Any
"""Nested tuples of float or int64 tensors (batch, k). No gradient flows through them."""


class Scheme(nn.Module):
    """One step of a method. It serves at a fixed step, and as a backstop."""

    uses_area = True
    """Set this to False if `forward` never reads the Lévy area, and none is drawn."""

    def forward(self, sde: ItoSDE, t: Tensor, y: Tensor, inc: Increment) -> Tensor:
        """The state after the step, from `y` (batch, d) at the float64 times `t` (batch, 1)."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(sde, t, y, inc).")

    def check(self, sde: ItoSDE, t: Tensor, y: Tensor, h: float) -> str | None:
        """Sees a solve's first and last states. Raise to refuse it, or return a warning's text."""
        return None


class Controller(nn.Module):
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

    def advice(self, size: float) -> str:
        """Which setting would keep states of this norm off the backstop."""
        return f"Raise rho, which is {self.rho:g}."

    def extra_repr(self) -> str:
        return f"h_max={self.h_max:g}, rho={self.rho:g}"
