import torch
from torch import Tensor

import amil_torch as amil


class RoesslerSRI(amil.Scheme):
    """The stochastic Runge-Kutta scheme SRI2W1 of Rößler (2010), doi:10.1137/09076636X.

    Strong order 1.5, and order 3 without noise, from three values of f and four of g. It is for
    scalar and additive noise, and for diagonal noise in which g_i depends on y_i alone.
    """

    strong_order = 1.5
    weak_order = 1.5  # Its stages lie √h to one side, so a curved g leaves h^2.5 in a variance.
    uses_area = False
    estimates_error = True

    def attempt(
        self, sde: amil.ItoSDE, t: Tensor, y: Tensor, inc: amil.Increment
    ) -> tuple[Tensor, Tensor]:
        """The terms of order 1, and the rest."""
        h, dW, root = inc.h, inc.dW, inc.h.sqrt()
        # The integrals I_(1,0)/h, I_(1,1)/√h and I_(1,1,1)/h of each channel.
        mean = 0.5 * dW + sde.space_time_area(inc)
        twice, thrice = (dW * dW - h) * (0.5 / root), dW * (dW * dW - 3 * h) * (1 / (6 * h))
        quarter, half, end = (sde.end_of_step(t, share * h) for share in (0.25, 0.5, 1))

        f1, g1 = h * sde.drift(t, y), sde.diffusion(t, y)
        g2 = sde.diffusion(quarter, y + 0.25 * f1 - _along(g1, 0.5 * root))
        g3 = sde.diffusion(end, y + f1 + _along(g1, root))
        f2 = h * sde.drift(end, y + f1)
        f3 = h * sde.drift(half, y + 0.25 * (f1 + f2) + _along(g1 + 0.5 * g2, mean))
        g4 = sde.diffusion(quarter, y + 0.25 * f3 + _along(2 * g1 - g2 + 0.5 * g3, root))

        # The tableau's weights, applied to differences so that a constant g cancels exactly.
        d2, d3, d4 = (g2 - g1) * (1 / 3), (g3 - g1) * (1 / 3), g4 - g1
        predicted = y + f1 + _along(g1, dW) + _along(d3 - 4 * d2, twice)
        rest = _along(4 * d2 + 2 * d3, dW - mean) + _along(5 * d2 - 2 * d3 + d4, thrice)
        return predicted, rest + (f2 - f1 + 4 * (f3 - f1)) * (1 / 6)

    def check(self, sde: amil.ItoSDE, t: Tensor, y: Tensor, h: float) -> None:
        separate = sde.noise_type == "diagonal" and sde.commutative
        if not (separate or sde.m == 1 or "y" not in sde.g_depends_on):
            raise ValueError(
                "sri needs scalar or additive noise, or diagonal noise in which g_i depends on "
                'y_i alone. Use the scheme "corrected", which takes any noise.'
            )


def _along(g: Tensor, weights: Tensor) -> Tensor:
    return g * weights if g.dim() == 2 else torch.sum(g * weights[:, None], 2)


@amil.hookimpl
def amil_schemes() -> dict[str, type]:
    return {"sri": RoesslerSRI}
