import math

from torch import Tensor

import amil_torch as amil

from ._series import FourierSeries, outer, strictly_lower


class Wiktorsson(FourierSeries):
    """M = S + a G + a (G - Gᵀ) z zᵀ / (1 + √(1 + ‖z‖²)) (Wiktorsson)."""

    def tail(self, z: Tensor, normals: amil.Normals) -> Tensor:
        m = z.shape[1]
        G = strictly_lower(normals(0, m * (m - 1) // 2), m)
        turned = ((G - G.mT) * z[:, None]).sum(2)
        return G + outer(turned / (1 + (1 + z.square().sum(1, keepdim=True)).sqrt()), z)

    def error_bound(self, h: float, m: int, terms: int) -> float:
        return h * math.sqrt(5 * m / 12) / (math.pi * terms)

    def cost(self, m: int, terms: int) -> int:
        return 2 * m * terms + m * (m - 1) // 2


@amil.hookimpl
def amil_levy_areas() -> dict[str, type]:
    return {"wiktorsson": Wiktorsson}
