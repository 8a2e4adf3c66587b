import functools
import operator

from torch import Tensor

import amil_torch as amil


class CorrectedMilstein(amil.Scheme):
    """The Milstein step p, plus corrections for how f and g change during it.

    It has strong order 1 and weak order 2. Without noise it has order 3, or 2 for a Stratonovich
    model. The corrections are its estimate of the error. Being explicit, it needs a short step.
    """

    strong_order = 1
    weak_order = 2
    estimates_error = True

    def attempt(
        self, sde: amil.ItoSDE, t: Tensor, y: Tensor, inc: amil.Increment
    ) -> tuple[Tensor, Tensor]:
        f, p = sde.drift(t, y), sde.milstein_step(t, y, inc)
        *terms, slowest = _change_of_drift(sde, t, y, f, p, inc.h)
        if sde.g_depends_on:
            terms.append(_change_of_noise(sde, t, y, f, inc))
        # In this order, a kernel adds the others while it waits for the last value of the drift.
        return p, functools.reduce(operator.add, [*terms, slowest])


def _change_of_drift(
    sde: amil.ItoSDE, t: Tensor, y: Tensor, f: Tensor, p: Tensor, h: Tensor
) -> list[Tensor]:
    """Weak order 2 needs half of the drift's weight at a point that has all of the step's noise."""
    if sde.stratonovich:  # Heun's two values, since each costs a derivative of g as well.
        return [0.5 * h * (sde.drift(sde.end_of_step(t, h), p) - f)]
    # Nyström's family of order 3, which has two nodes at 2h/3.
    later, third = t + h * (2 / 3), h * f * (1 / 3)
    noisy = h * (sde.drift(later, p - third) - f)
    calm = sde.drift(later, y + 2 * third + noisy) - f
    return [0.5 * noisy, 0.25 * h * calm]


def _change_of_noise(
    sde: amil.ItoSDE, t: Tensor, y: Tensor, f: Tensor, inc: amil.Increment
) -> Tensor:
    """½ Σ_i [G_i - g_i] ΔW_i, with G the mean of g(t + h, y + h f ± √h Σ_j g_j ξ_j), ξ_j = ±1."""
    end = sde.end_of_step(t, inc.h)
    if "y" in sde.g_depends_on:
        # The signs cancel unless two channels meet in g.
        apart = sde.m == 1 or (sde.noise_type == "diagonal" and sde.commutative)
        kick = inc.h.sqrt().expand_as(inc.dW) if apart else inc.h.sqrt() * sde.random_signs()
        u = sde.euler_noise_term(t, y, inc._replace(dW=kick))
        centre = y + inc.h * f
        above, below = (sde.euler_noise_term(end, z, inc) for z in (centre + u, centre - u))
        at_end = 0.5 * (above + below)
    else:
        at_end = sde.euler_noise_term(end, y, inc)
    return 0.5 * (at_end - sde.euler_noise_term(t, y, inc))


@amil.hookimpl
def amil_schemes() -> dict[str, type]:
    return {"corrected": CorrectedMilstein}
