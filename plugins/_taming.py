"""What the schemes that project or tame have in common."""

import math

import torch
from torch import Tensor

import amil_torch as amil

_VISIBLE = 0.1


def norm(x: Tensor, dim: int = 1) -> Tensor:
    result: Tensor = torch.linalg.vector_norm(x, dim=dim, keepdim=True)
    return result


class ForPolynomialDrift(amil.Scheme):
    """`q` is the degree of the drift's growth: 3 for a cubic."""

    def __init__(self, q: float = 3) -> None:
        super().__init__()
        if not 1 < q < math.inf:
            raise ValueError(f"q, the degree of the drift's growth, must be above 1, not {q!r}.")
        self.q = q

    def extra_repr(self) -> str:
        return f"q={self.q:g}"


def distortion(
    name: str, what: str, factors: Tensor, h: float, visible: float = _VISIBLE
) -> str | None:
    """A warning's text, if one of `factors` is visibly below 1."""
    factor = float(factors.min())
    if not factor < 1 - visible:
        return None
    return (
        f"{name} assumes states of size about 1, and a path is too large for it: a step of {h:g} "
        f"takes {100 * (1 - factor):.2g}% off {what}. Rescale the state, take a smaller step, or "
        "use ssbm."
    )
