from torch import Tensor

import amil_torch as amil


class CorrectedMilstein(amil.Scheme):
    """The Milstein step p, corrected by the coefficients at its end:

        q = p + (h/2) [f(t + h, p) - f] + ½ Σ_i [ḡ_i - g_i] ΔW_i,
        ḡ = ½ [g(t + h, y + h f + u) + g(t + h, y + h f - u)],   u = √h Σ_j g_j ξ_j,   ξ_j = ±1.

    That has strong order 1, weak order 2, and order 2 without noise. An Itô model's step ends at
    q + (h/3) [f(t + h, q) - f(t + h, p)], which cancels the leading error of a linear drift.
    The corrections are its estimate of the error. Being explicit, it needs a short step.
    """

    estimates_error = True

    def forward(self, sde: amil.ItoSDE, t: Tensor, y: Tensor, inc: amil.Increment) -> Tensor:
        predicted, correction = self.attempt(sde, t, y, inc)
        return predicted + correction

    def attempt(
        self, sde: amil.ItoSDE, t: Tensor, y: Tensor, inc: amil.Increment
    ) -> tuple[Tensor, Tensor]:
        h, f, end = inc.h, sde.drift(t, y), sde.end_of_step(t, inc.h)
        p = sde.milstein_step(t, y, inc)
        f_at_p = sde.drift(end, p)
        change = h * (f_at_p - f)
        if "y" in sde.g_depends_on:
            u = sde.euler_noise_term(t, y, inc._replace(dW=h.sqrt() * sde.random_signs()))
            centre = y + h * f
            above, below = (sde.euler_noise_term(end, z, inc) for z in (centre + u, centre - u))
            change = change + (0.5 * (above + below) - sde.euler_noise_term(t, y, inc))
        elif "t" in sde.g_depends_on:
            change = change + (sde.euler_noise_term(end, y, inc) - sde.euler_noise_term(t, y, inc))
        correction = 0.5 * change
        if sde.stratonovich:  # Each value of its drift costs a derivative of g as well.
            return p, correction
        return p, correction + h * (1 / 3) * (sde.drift(end, p + correction) - f_at_p)


@amil.hookimpl
def amil_schemes() -> dict[str, type]:
    return {"corrected": CorrectedMilstein}
