"""The controllers that go by the size of the state: the paper's, and a milder form of it."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..arguments import real_number
from ..interfaces import Controller
from ..model.ito import ItoSDE
from ..rows import shortcut


def _squared_norm(x: Tensor) -> Tensor:
    x = x if x.dim() == 2 else x.flatten(1)
    return x * x if x.shape[1] == 1 else (x * x).sum(1, keepdim=True)


def _norm(x: Tensor) -> Tensor:
    norm: Tensor = x.abs() if x.shape[1] == 1 else torch.linalg.vector_norm(x, dim=1, keepdim=True)
    return norm


class _PowerLaw(Controller):
    """h = h_max / max(1, size)^(1/κ), for some measure of size."""

    def __init__(self, h_max: float, rho: float = 4, kappa: float = 1) -> None:
        super().__init__(h_max, rho)
        self.kappa = real_number("kappa", kappa, above=0)

    def size(self, sde: ItoSDE, t: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError

    def may_shrink(self, y: Tensor) -> Tensor:
        """A cheap test that holds wherever the size exceeds 1."""
        raise NotImplementedError

    def forward(self, sde: ItoSDE, t: Tensor, y: Tensor) -> Tensor:
        def shrunk() -> Tensor:
            # h_max comes in last, in float64, so that a float32 path takes it exactly.
            return (self.size(sde, t, y).clamp(min=1) ** (-1 / self.kappa)).double() * self.h_max

        # Most steps are h_max. The shortcut spares them a division and a wait for the state.
        return shortcut(lambda: self.may_shrink(y), shrunk, t, self.h_max)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, kappa={self.kappa:g}"


class PathBounded(_PowerLaw):
    """The controller of Kelly, Lord and Sun: h = h_max / max(1, ‖y‖/scale)^(1/κ).

    Explicit steps happen only where ‖y‖ < scale ρ^κ, which is what their theorem needs.

    Args:
        h_max: The longest step.
        rho: The longest step over the shortest, at which the backstop takes over.
        kappa: The larger it is, the more slowly the step shrinks as the state grows.
        scale: The norm of the state up to which steps are h_max.
    """

    def __init__(self, h_max: float, rho: float = 4, kappa: float = 1, scale: float = 1) -> None:
        super().__init__(h_max, rho, kappa)
        self.scale = real_number("scale", scale, above=0)

    def size(self, sde: ItoSDE, t: Tensor, y: Tensor) -> Tensor:
        return _norm(y.detach()) * (1 / self.scale)

    def may_shrink(self, y: Tensor) -> Tensor:
        return _squared_norm(y * (1 / self.scale)) > 1

    def advice(self, size: float) -> str:
        kappa = math.ceil(math.log(max(2 * size / self.scale, self.rho), self.rho))
        return (
            f"PathBounded takes it wherever ‖y‖ ≥ scale·rho^kappa, and ‖y‖ reaches {size:.3g}. "
            f"Set scale={size:.2g} or kappa={kappa}, or use the default solver."
        )

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, scale={self.scale:g}"


class GrowthBounded(_PowerLaw):
    """Shrinks the step only where the state is large and the coefficients are large for it.

    The size is min(‖y‖, ‖f‖/s + ‖g‖²/s²) with s = max(1, ‖y‖). This is path-bounded if the
    coefficients grow superlinearly in every direction. Otherwise the theorem does not cover it.
    """

    def size(self, sde: ItoSDE, t: Tensor, y: Tensor) -> Tensor:
        size, f, g = _norm(y.detach()), sde.drift(t, y).detach(), sde.diffusion(t, y).detach()
        inverse = size.clamp(min=1).reciprocal()
        return torch.fmin(size, torch.addcmul(_norm(f), _squared_norm(g), inverse) * inverse)

    def may_shrink(self, y: Tensor) -> Tensor:
        return _squared_norm(y) > 1

    def advice(self, size: float) -> str:
        return (
            "GrowthBounded takes it wherever both ‖y‖ and the coefficients' growth rate exceed "
            f"rho^kappa = {self.rho**self.kappa:g}. Raise rho for shorter steps there, or raise "
            "kappa if the steps are short enough already."
        )
