from torch import Tensor

import amil_torch as amil


class Zero(amil.LevyArea):
    """No area. That is exact for commutative noise, and gives strong order ½ otherwise."""

    def forward(self, h: Tensor, dW: Tensor, normals: amil.Normals, terms: int) -> Tensor:
        return dW.new_zeros((*dW.shape, dW.shape[1]))

    def cost(self, m: int, terms: int) -> int:
        return 0


@amil.hookimpl
def amil_levy_areas() -> dict[str, type]:
    return {"zero": Zero}
