import math

from torch import Tensor

import amil_torch as amil

from ._series import FourierSeries, outer


class KloedenPlatenWright(FourierSeries):
    """M = S + a z ξᵀ (Milstein; Kloeden, Platen and Wright)."""

    def tail(self, z: Tensor, normals: amil.Normals) -> Tensor:
        return outer(z, normals(0, z.shape[1]))

    def error_bound(self, h: float, m: int, terms: int) -> float:
        return h / (math.pi * math.sqrt(2 * terms))

    def cost(self, m: int, terms: int) -> int:
        return 2 * m * terms + m


@amil.hookimpl
def amil_levy_areas() -> dict[str, type]:
    return {"kpw": KloedenPlatenWright}
