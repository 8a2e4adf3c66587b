from torch import Tensor

import amil_torch as amil


class TrapezoidalMilstein(amil.Scheme):
    """Solves y' = y + (h/2) [f(t, y) + f(t + h, y')] + N(y).

    Strong order 1. For a linear drift and additive noise, the stationary variance and an
    oscillator's energy are exact at any step. It does not damp a large start, so it is no backstop.
    """

    strong_order = 1
    weak_order = 1

    def forward(self, sde: amil.ItoSDE, t: Tensor, y: Tensor, inc: amil.Increment) -> Tensor:
        half = 0.5 * inc.h
        known = y + half * sde.drift(t, y) + sde.noise_term(t, y, inc)
        return sde.solve_implicit(sde.end_of_step(t, inc.h), known, half)


@amil.hookimpl
def amil_schemes() -> dict[str, type]:
    return {"trapezoid": TrapezoidalMilstein}
