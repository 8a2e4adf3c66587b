from torch import Tensor

import amil_torch as amil


class Milstein(amil.Scheme):
    """y + h f(y) + N(y). Strong order 1, for globally Lipschitz f and g. It diverges otherwise."""

    strong_order = 1
    weak_order = 1

    def forward(self, sde: amil.ItoSDE, t: Tensor, y: Tensor, inc: amil.Increment) -> Tensor:
        return sde.milstein_step(t, y, inc)


@amil.hookimpl
def amil_schemes() -> dict[str, type]:
    return {"milstein": Milstein}
