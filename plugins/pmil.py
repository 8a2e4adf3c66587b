import torch
from torch import Tensor

import amil_torch as amil

from ._taming import ForPolynomialDrift, distortion, norm


class ProjectedMilstein(ForPolynomialDrift):
    """A Milstein step from z = y min(1, h^-α / ‖y‖), α = 1/(2(q-1)) (Beyn, Isaak and Kruse, 2017).

    Strong order 1, for a drift that grows no faster than ‖y‖^q. It assumes states of size about 1.
    """

    strong_order = 1
    weak_order = 1

    def projection(self, y: Tensor, h: Tensor) -> Tensor:
        alpha = 1 / (2 * (self.q - 1))
        return (norm(y) * h**alpha).clamp(min=1).reciprocal()

    def forward(self, sde: amil.ItoSDE, t: Tensor, y: Tensor, inc: amil.Increment) -> Tensor:
        return sde.milstein_step(t, y * self.projection(y, inc.h), inc)

    def check(self, sde: amil.ItoSDE, t: Tensor, y: Tensor, h: float) -> str | None:
        factors = self.projection(y, torch.full_like(t, h))
        # A path that is held back ends just outside the radius, however large it should be.
        return distortion("pmil", "the state", factors, h, visible=0)


@amil.hookimpl
def amil_schemes() -> dict[str, type]:
    return {"pmil": ProjectedMilstein}


@amil.hookimpl
def amil_backstops() -> dict[str, type]:
    return {"pmil": ProjectedMilstein}
