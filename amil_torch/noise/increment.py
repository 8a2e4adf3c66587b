"""A Brownian path over one step, and how two of them join."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class Increment(NamedTuple):
    """A Brownian path over one step: `h` (batch, 1), `dW` (batch, m), `area` (batch, m, m).

    area[i, j] = (I_ij - I_ji) / 2, where i is the inner integral of I_ij = ∫∫ dW_i dW_j.
    """

    h: Tensor
    dW: Tensor
    area: Tensor

    def iterated_integrals(self) -> Tensor:
        """The Itô integrals I_ij = (ΔW_i ΔW_j - h δ_ij) / 2 + A_ij."""
        h, dW, area = self
        identity = torch.eye(dW.shape[1], dtype=dW.dtype, device=dW.device)
        return 0.5 * (dW[:, :, None] * dW[:, None, :] - h[:, :, None] * identity) + area


def without_area(h: Tensor, dW: Tensor) -> Increment:
    batch, m = dW.shape
    return Increment(h, dW, dW.new_zeros(()).expand(batch, m, m))


def along(g: Tensor, dW: Tensor) -> Tensor:
    """Σ_i g_i ΔW_i, for a diffusion that is a matrix or its diagonal."""
    return g * dW if g.dim() == 2 else (g * dW[:, None]).sum(2)


def spread(g: Tensor, h: Tensor | float) -> Tensor:
    """About how far the noise moves each coordinate in a step of length `h`."""
    size = g.detach().abs()
    return (size if g.dim() == 2 else size.sum(2)) * (h.sqrt() if isinstance(h, Tensor) else h**0.5)


def wedge(a: Tensor, b: Tensor) -> Tensor:
    """The matrices a_i b_j - a_j b_i, for batches of vectors."""
    outer = a[:, :, None] * b[:, None, :]
    return outer - outer.mT


def chen(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """Joins the pairs (dW, area) of two neighbouring intervals, by Chen's relation."""
    return first[0] + second[0], first[1] + second[1] + 0.5 * wedge(first[0], second[0])


def space_time_part(k: Tensor | int, count: Tensor | int, dW: Tensor, area: Tensor) -> Tensor:
    """What the k-th of `count` equal pieces adds to their space-time area, given its own."""
    return (0.5 * dW * (count - 1 - 2 * k) + area) / count


def variances(g: Tensor) -> Tensor:
    """Of each coordinate, in a unit of time."""
    return g * g if g.dim() == 2 else (g * g).sum(2)
