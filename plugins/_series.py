"""The Fourier series of the Brownian bridge, which four generators share.

Their error bounds are those of Kastner and Rößler (arXiv:2201.08424).
"""

import functools
import math

import torch
from torch import Tensor

import amil_torch as amil


@functools.cache
def _tail_size(terms: int) -> float:
    """a = √(2 ψ′(p + 1))."""
    argument = torch.tensor(terms + 1, dtype=torch.float64, device="cpu")
    return math.sqrt(2 * float(torch.special.polygamma(1, argument)))


def outer(a: Tensor, b: Tensor) -> Tensor:
    return a[:, :, None] * b[:, None, :]


def strictly_lower(entries: Tensor, m: int) -> Tensor:
    """The m by m matrices that have `entries` (batch, m(m-1)/2) below the diagonal."""
    rows = [entries[:, i * (i - 1) // 2 : i * (i + 1) // 2] for i in range(m)]
    return torch.stack([torch.nn.functional.pad(row, (0, m - i)) for i, row in enumerate(rows)], 1)


def _term(k: Tensor, z: Tensor, normals: amil.Normals) -> Tensor:
    X, Y = normals(k + 1, 2, z.shape[1]).unbind(1)
    return outer(X * (k + 1).to(z.dtype).reciprocal(), Y - math.sqrt(2) * z)


class FourierSeries(amil.LevyArea):
    """A = h (M - Mᵀ) / 2π, M = S + a T, S = Σ_r X_r (Y_r - √2 z)ᵀ / r, with z = ΔW/√h."""

    def tail(self, z: Tensor, normals: amil.Normals) -> Tensor:
        """T, which stands in for the terms left out. Draw 0 of `normals` is free for it."""
        raise NotImplementedError

    def forward(self, h: Tensor, dW: Tensor, normals: amil.Normals, terms: int) -> Tensor:
        z = dW / h.sqrt()
        M = amil.fold(terms, _term, z, normals) + _tail_size(terms) * self.tail(z, normals)
        return h[:, :, None] * (M - M.mT) * (0.5 / math.pi)
