"""What a plugin implements: a scheme, a controller or a Lévy-area generator.

Each is a small module on batched tensors, written once. Both engines run the same code.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor, nn

from .errors import real_number, whole_number
from .noise.philox import MOST_DRAWS, Normals

if TYPE_CHECKING:
    from .model.ito import ItoSDE


class Increment(NamedTuple):
    """A Brownian path over one step: `h` (batch, 1), `dW` (batch, m), `area` (batch, m, m).

    area[i, j] = (I_ij - I_ji) / 2, where i is the inner integral of I_ij = ∫∫ dW_i dW_j.
    """

    h: Tensor
    dW: Tensor
    area: Tensor

    def iterated_integrals(self) -> Tensor:
        """The Itô integrals I_ij = (ΔW_i ΔW_j - h δ_ij) / 2 + A_ij."""
        h, dW, area = self
        identity = torch.eye(dW.shape[1], dtype=dW.dtype, device=dW.device)
        return 0.5 * (dW[:, :, None] * dW[:, None, :] - h[:, :, None] * identity) + area


def wedge(a: Tensor, b: Tensor) -> Tensor:
    """The matrices a_i b_j - a_j b_i, for batches of vectors."""
    outer = a[:, :, None] * b[:, None, :]
    return outer - outer.mT


def chen(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """Joins the pairs (dW, area) of two neighbouring intervals, by Chen's relation."""
    return first[0] + second[0], first[1] + second[1] + 0.5 * wedge(first[0], second[0])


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


class LevyArea(nn.Module):
    """Draws the Lévy areas of a step, given its Brownian increment.

    `terms` fixes the length of the generator's series. By default it is the shortest for which
    the error bound is at most h^(3/2), as strong order 1 requires.
    """

    def __init__(self, terms: int | None = None) -> None:
        super().__init__()
        self.terms = None if terms is None else whole_number("terms", terms, 1, MOST_DRAWS)

    def forward(self, h: Tensor, dW: Tensor, normals: Normals, terms: int) -> Tensor:
        """The areas (batch, m, m). `normals(k, *shape)` is the k-th independent standard draw."""
        raise NotImplementedError(f"{type(self).__name__} must define forward.")

    def error_bound(self, h: float, m: int, terms: int) -> float | None:
        """A bound on the L² error of an entry, or None if the generator has none."""
        return None

    def cost(self, m: int, terms: int) -> int:
        """How many normal numbers one step of one path takes."""
        return m * m * terms

    def terms_for(self, h: float, m: int) -> int:
        if self.terms is not None:
            return self.terms

        def enough(terms: int) -> bool:
            return (self.error_bound(h, m, terms) or 0) <= h * math.sqrt(h) * (1 + 1e-12)

        if not enough(MOST_DRAWS):
            raise ValueError(
                f"{type(self).__name__} needs more than {MOST_DRAWS} terms at a step of {h:g}. "
                "Use a larger smallest step, another levy_area, or set its `terms`."
            )
        low, high = 0, MOST_DRAWS
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if enough(middle) else (middle, high)
        return high

    def sample(self, dW: Tensor, h: float, seed: int | None = None) -> Increment:
        """Draws areas for the increments `dW` (batch, m) of steps of length `h`, with no SDE."""
        h = real_number("h", h, above=0)
        if not isinstance(dW, Tensor) or dW.dim() != 2 or not dW.is_floating_point():
            raise ValueError("dW must be a floating-point tensor of shape (batch, m).")
        steps = dW.new_full((len(dW), 1), h)
        normals = Normals.for_rows(seed, dW)
        return Increment(steps, dW, self(steps, dW, normals, self.terms_for(h, dW.shape[1])))

    def extra_repr(self) -> str:
        return "" if self.terms is None else f"terms={self.terms}"
