from torch import Tensor

import amil_torch as amil

from .davie import Davie


class Foster(Davie):
    """Davie's area, with the variance that λ has given H too (Foster). It has no L² bound."""

    def variance(self, h: Tensor, H: Tensor) -> Tensor:
        squares = H * H
        return h * h / 20 + h * (squares[:, :, None] + squares[:, None, :]) / 5


@amil.hookimpl
def amil_levy_areas() -> dict[str, type]:
    return {"foster": Foster}
