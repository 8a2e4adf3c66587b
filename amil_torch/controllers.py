"""The step-size controllers."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .errors import real_number
from .interfaces import Controller
from .model.ito import ItoSDE


def _norm(x: Tensor) -> Tensor:
    norm: Tensor = torch.linalg.vector_norm(x.detach().flatten(1), dim=1, keepdim=True)
    return norm


class _PowerLaw(Controller):
    """h = h_max / max(1, size)^(1/κ), for some measure of size."""

    def __init__(self, h_max: float, rho: float = 4, kappa: float = 1) -> None:
        super().__init__(h_max, rho)
        self.kappa = real_number("kappa", kappa, above=0)

    def step_for(self, size: Tensor) -> Tensor:
        # h_max comes in last, in float64, so that a float32 path takes it exactly.
        return (size.clamp(min=1) ** (-1 / self.kappa)).double() * self.h_max

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, kappa={self.kappa:g}"


class PathBounded(_PowerLaw):
    """The controller of Kelly, Lord and Sun: h = h_max / max(1, ‖y‖/scale)^(1/κ).

    Explicit steps happen only where ‖y‖ < scale ρ^κ, which is what their theorem needs.
    """

    def __init__(self, h_max: float, rho: float = 4, kappa: float = 1, scale: float = 1) -> None:
        super().__init__(h_max, rho, kappa)
        self.scale = real_number("scale", scale, above=0)

    def forward(self, sde: ItoSDE, t: Tensor, y: Tensor) -> Tensor:
        return self.step_for(_norm(y) * (1 / self.scale))

    def advice(self, size: float) -> str:
        kappa = math.ceil(math.log(max(2 * size / self.scale, self.rho), self.rho))
        return (
            f"PathBounded takes it wherever ‖y‖ ≥ scale·rho^kappa, and ‖y‖ reaches {size:.3g}. "
            f"Set scale={size:.2g} or kappa={kappa}, or use GrowthBounded, the default."
        )

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, scale={self.scale:g}"


class GrowthBounded(_PowerLaw):
    """Shrinks the step only where the state is large and the coefficients are large for it.

    The size is min(‖y‖, ‖f‖/s + ‖g‖²/s²) with s = max(1, ‖y‖). This is path-bounded if the
    coefficients grow superlinearly in every direction. Otherwise the theorem does not cover it.
    """

    def forward(self, sde: ItoSDE, t: Tensor, y: Tensor) -> Tensor:
        size = _norm(y)
        inverse = size.clamp(min=1).reciprocal()
        growth = _norm(sde.drift(t, y)) * inverse + (_norm(sde.diffusion(t, y)) * inverse) ** 2
        return self.step_for(torch.where(growth < size, growth, size))

    def advice(self, size: float) -> str:
        return (
            "GrowthBounded takes it wherever both ‖y‖ and the coefficients' growth rate exceed "
            f"rho^kappa = {self.rho**self.kappa:g}. Raise rho for shorter steps there, or raise "
            "kappa if the steps are short enough already."
        )
