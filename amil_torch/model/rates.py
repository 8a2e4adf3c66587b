"""How fast the drift and the noise change with the state, from their linearisations.

`units` (batch, d) are the coordinates' typical sizes. Where autograd gives the products, they are
the transpose's, which has the same spectrum and costs half as much.
"""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from ..noise.increment import along
from ..rows import largest
from .derivatives import Linearisation
from .spectrum import finite_product, joint_radius, spectral_radius


def of_drift(slope: Linearisation, units: Tensor, coupled: bool) -> Tensor:
    """The spectral radius of Df. Rows that are `coupled` are one system."""
    radius = joint_radius if coupled else spectral_radius
    return (
        radius(slope.vjp, units.reciprocal()) if hasattr(slope, "vjp") else radius(slope.jvp, units)
    )


def of_separate_noise(slope: Linearisation) -> Tensor:
    """The largest (∂g_i/∂y_i)², where each g_i depends on y_i alone."""
    product = getattr(slope, "vjp", slope.jvp)
    return largest(finite_product(product, torch.ones_like(slope.y))) ** 2


def of_noise(slope: Linearisation, units: Tensor, m: int) -> Tensor:
    """Σ_i ρ(Dg_i)², over the columns of a matrix g."""

    def product(channel: Tensor, v: Tensor) -> Tensor:
        if hasattr(slope, "vjp"):
            image: Tensor = slope.vjp(v[:, :, None] * channel[:, None])
            return image
        return along(slope.jvp(v), channel)

    units = units.reciprocal() if hasattr(slope, "vjp") else units
    channels = torch.eye(m, dtype=units.dtype, device=units.device)
    products = (functools.partial(product, channel[None]) for channel in channels)
    return functools.reduce(torch.add, (spectral_radius(x, units) ** 2 for x in products))
