import math

from torch import Tensor

import amil_torch as amil


class Subdivision(amil.LevyArea):
    """Splits ΔW into K Brownian-bridge pieces, and sums their area (Higham and Kloeden).

    It leaves out the pieces' own areas, so its L² error is h / (2√K). By default K = ⌈1/h⌉, as in
    the paper of Kelly, Lord and Sun.
    """

    def forward(self, h: Tensor, dW: Tensor, normals: amil.Normals, terms: int) -> Tensor:
        spread = (h / float(terms)).sqrt()
        # Free pieces become a bridge when they share out what their sum misses of ΔW.
        shift = (dW - amil.fold(terms, _free_piece, dW, spread, normals)) / float(terms)
        return amil.fold(terms, _bridge_piece, shift, spread, normals, join=amil.chen)[1]

    def terms_for(self, h: float, m: int) -> int:
        return super().terms_for(h / 4, m)  # The bound alone would settle for K = 1/(4h).

    def error_bound(self, h: float, m: int, terms: int) -> float:
        return h / (2 * math.sqrt(terms))

    def cost(self, m: int, terms: int) -> int:
        return 2 * m * terms


def _free_piece(k: Tensor, like: Tensor, spread: Tensor, normals: amil.Normals) -> Tensor:
    return spread * normals(k, like.shape[1])


def _bridge_piece(
    k: Tensor, shift: Tensor, spread: Tensor, normals: amil.Normals
) -> tuple[Tensor, Tensor]:
    piece = shift + _free_piece(k, shift, spread, normals)
    return piece, piece.new_zeros((*piece.shape, piece.shape[1]))


@amil.hookimpl
def amil_levy_areas() -> dict[str, type]:
    return {"subdivision": Subdivision}
