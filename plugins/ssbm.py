from torch import Tensor

import amil_torch as amil


class SplitStepBackwardMilstein(amil.Scheme):
    """Solves z = y + h f(z), then takes z + N(z) (Beyn, Isaak and Kruse, 2017).

    Strong order 1, for a one-sided Lipschitz drift. It has no parameter and assumes no scale.
    """

    strong_order = 1
    weak_order = 1

    def forward(self, sde: amil.ItoSDE, t: Tensor, y: Tensor, inc: amil.Increment) -> Tensor:
        z = sde.solve_implicit(t, y, inc.h)
        return z + sde.noise_term(t, z, inc)


@amil.hookimpl
def amil_schemes() -> dict[str, type]:
    return {"ssbm": SplitStepBackwardMilstein}


@amil.hookimpl
def amil_backstops() -> dict[str, type]:
    return {"ssbm": SplitStepBackwardMilstein}
