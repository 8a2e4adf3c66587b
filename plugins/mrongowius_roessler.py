import math

from torch import Tensor

import amil_torch as amil

from ._series import FourierSeries, outer, strictly_lower


class MrongowiusRoessler(FourierSeries):
    """M = S + a z ξᵀ + a G (Mrongowius and Rößler). It needs the fewest terms for its error."""

    def tail(self, z: Tensor, normals: amil.Normals) -> Tensor:
        m = z.shape[1]
        numbers = normals(0, m * (m + 1) // 2)
        return outer(z, numbers[:, :m]) + strictly_lower(numbers[:, m:], m)

    def error_bound(self, h: float, m: int, terms: int) -> float:
        return h * math.sqrt(m / 12) / (math.pi * terms)

    def cost(self, m: int, terms: int) -> int:
        return 2 * m * terms + m * (m + 1) // 2


@amil.hookimpl
def amil_levy_areas() -> dict[str, type]:
    return {"mrongowius-roessler": MrongowiusRoessler}
