from torch import Tensor

import amil_torch as amil

from ._taming import ForPolynomialDrift, distortion


class TamedMilstein(ForPolynomialDrift):
    """y + (h f(y) + N(y)) / (1 + h ‖y‖^(2(q-1))) (Kumar and Sabanis, 2019).

    Strong order 1, for a drift that grows no faster than ‖y‖^q. It assumes states of size about 1.
    """

    strong_order = 1
    weak_order = 1

    def taming(self, y: Tensor, h: Tensor | float) -> Tensor:
        return (1 + h * y.square().sum(1, keepdim=True) ** (self.q - 1)).reciprocal()

    def forward(self, sde: amil.ItoSDE, t: Tensor, y: Tensor, inc: amil.Increment) -> Tensor:
        return y + (inc.h * sde.drift(t, y) + sde.noise_term(t, y, inc)) * self.taming(y, inc.h)

    def check(self, sde: amil.ItoSDE, t: Tensor, y: Tensor, h: float) -> str | None:
        return distortion("tmil", "the increment", self.taming(y, h), h)


@amil.hookimpl
def amil_schemes() -> dict[str, type]:
    return {"tmil": TamedMilstein}


@amil.hookimpl
def amil_backstops() -> dict[str, type]:
    return {"tmil": TamedMilstein}
