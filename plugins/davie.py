import math

from torch import Tensor

import amil_torch as amil

from ._series import strictly_lower


class Davie(amil.LevyArea):
    """A_ij = H_i ΔW_j - ΔW_i H_j + λ_ij, with H ~ N(0, h/12) and λ antisymmetric and normal.

    It has the true variance given ΔW, at a cost that does not depend on h. It has no L² bound.
    """

    def variance(self, h: Tensor, H: Tensor) -> Tensor:
        """Of λ, for h of shape (batch, 1, 1)."""
        return h * h / 12

    def forward(self, h: Tensor, dW: Tensor, normals: amil.Normals, terms: int) -> Tensor:
        m = dW.shape[1]
        numbers = normals(0, m * (m + 1) // 2)
        H, G = h.sqrt() * numbers[:, :m] / math.sqrt(12), strictly_lower(numbers[:, m:], m)
        return amil.wedge(H, dW) + self.variance(h[:, :, None], H).sqrt() * (G - G.mT)

    def cost(self, m: int, terms: int) -> int:
        return m * (m + 1) // 2


@amil.hookimpl
def amil_levy_areas() -> dict[str, type]:
    return {"davie": Davie}
