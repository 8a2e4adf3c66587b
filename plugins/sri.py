from torch import Tensor

import amil_torch as amil

from ._noise import along


class RoesslerSRI(amil.Scheme):
    """The stochastic Runge-Kutta scheme SRI2W1 of Rößler (2010), doi:10.1137/09076636X.

    Strong order 1.5, and order 3 without noise, from three values of f and four of g. It is for
    scalar and additive noise, and for diagonal noise in which g_i depends on y_i alone.
    """

    strong_order = 1.5
    weak_order = 1.5  # Its stages lie √h to one side, so a curved g leaves h^2.5 in a variance.
    uses_area = False
    estimates_error = True
    _closed = False  # Whether a stage may lie on an output time.

    def attempt(
        self, sde: amil.ItoSDE, t: Tensor, y: Tensor, inc: amil.Increment
    ) -> tuple[Tensor, Tensor]:
        """The terms of order 1, and the rest."""
        h, dW, root = inc.h, inc.dW, inc.h.sqrt()
        # The integrals I_(1,0)/h, I_(1,1)/√h and I_(1,1,1)/h of each channel.
        mean = 0.5 * dW + sde.space_time_area(inc)
        twice, thrice = (dW * dW - h) * (0.5 / root), dW * (dW * dW - 3 * h) * (1 / (6 * h))
        quarter, half, end = (sde.end_of_step(t, x * h, self._closed) for x in (0.25, 0.5, 1))

        f1, g1 = h * sde.drift(t, y), sde.diffusion(t, y)
        g2 = sde.diffusion(quarter, y + 0.25 * f1 - along(g1, 0.5 * root))
        g3 = sde.diffusion(end, y + f1 + along(g1, root))
        f2 = h * sde.drift(end, y + f1)
        f3 = h * sde.drift(half, y + 0.25 * (f1 + f2) + along(g1 + 0.5 * g2, mean))
        g4 = sde.diffusion(quarter, y + 0.25 * f3 + along(2 * g1 - g2 + 0.5 * g3, root))

        # The tableau's weights, applied to differences so that a constant g cancels exactly.
        d2, d3, d4 = (g2 - g1) * (1 / 3), (g3 - g1) * (1 / 3), g4 - g1
        predicted = y + f1 + along(g1, dW) + along(d3 - 4 * d2, twice)
        rest = along(4 * d2 + 2 * d3, dW - mean) + along(5 * d2 - 2 * d3 + d4, thrice)
        return predicted, rest + (f2 - f1 + 4 * (f3 - f1)) * (1 / 6)

    def check(self, sde: amil.ItoSDE, t: Tensor, y: Tensor, h: float) -> None:
        separate = sde.noise_type == "diagonal" and sde.commutative
        if not (separate or sde.m == 1 or "y" not in sde.g_depends_on):
            raise ValueError(
                "sri needs scalar or additive noise, or diagonal noise in which g_i depends on "
                'y_i alone. Use the scheme "corrected", which takes any noise.'
            )


class RoesslerSRK(RoesslerSRI):
    """torchsde's choice of Rößler's schemes: SRA1 for additive noise, and otherwise SRI2W1.

    It takes the word of an Itô model for its noise. If "diagonal" noise mixes the coordinates, or
    "additive" noise depends on y, the strong order is ½.
    """

    derivative_free_for = "ito"
    _closed = True

    def attempt(
        self, sde: amil.ItoSDE, t: Tensor, y: Tensor, inc: amil.Increment
    ) -> tuple[Tensor, Tensor]:
        if sde.noise_type != "additive":
            return super().attempt(sde, t, y, inc)
        h, mean = inc.h, 0.5 * inc.dW + sde.space_time_area(inc)
        f1, g1 = h * sde.drift(t, y), sde.diffusion(t, y)
        g2 = sde.diffusion(sde.end_of_step(t, h, closed=True), y)
        f2 = h * sde.drift(t + 0.75 * h, y + 0.75 * f1 + 1.5 * along(g2, mean))
        return y + f1 + along(g1, inc.dW), (f2 - f1) * (2 / 3) + along(g2 - g1, inc.dW - mean)

    def check(self, sde: amil.ItoSDE, t: Tensor, y: Tensor, h: float) -> None:
        if sde.noise_type == "general" and sde.m > 1 and "y" in sde.g_depends_on:
            raise ValueError(
                "srk needs scalar, additive or diagonal noise, and in a Stratonovich model g_i may "
                'depend on y_i alone. Use the scheme "corrected", which takes any noise.'
            )


@amil.hookimpl
def amil_schemes() -> dict[str, type]:
    return {"sri": RoesslerSRI, "srk": RoesslerSRK}
