import torch
from torch import Tensor

import amil_torch as amil

from . import _stratonovich


class Euler(amil.Scheme):
    """Euler-Maruyama: y + h f(y) + Σ g_i ΔW_i. Strong order ½, for globally Lipschitz f and g."""

    strong_order = 0.5
    weak_order = 1
    uses_area = False

    def forward(self, sde: amil.ItoSDE, t: Tensor, y: Tensor, inc: amil.Increment) -> Tensor:
        return torch.addcmul(y, inc.h, sde.drift(t, y)) + sde.euler_noise_term(t, y, inc)


@amil.hookimpl
def amil_schemes() -> dict[str, type]:
    return {"euler": Euler, **_stratonovich.SCHEMES}
