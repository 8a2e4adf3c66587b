import math

from torch import Tensor

import amil_torch as amil

from ._series import FourierSeries


class Fourier(FourierSeries):
    """The truncated series alone: M = S."""

    def tail(self, z: Tensor, normals: amil.Normals) -> Tensor:
        return z.new_zeros(())

    def error_bound(self, h: float, m: int, terms: int) -> float:
        return h * math.sqrt(3 / 2) / (math.pi * math.sqrt(terms))

    def cost(self, m: int, terms: int) -> int:
        return 2 * m * terms


@amil.hookimpl
def amil_levy_areas() -> dict[str, type]:
    return {"fourier": Fourier}
