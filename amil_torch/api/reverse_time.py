"""Decreasing ts, as a solve in the time s = -t: dy = -f(-s, y) ds + g(-s, y) dW, with fresh W."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from ..lattice import BrownianLattice
from ..model.user import UserModel
from ..noise.grid import Lattice


def reverse(user: UserModel, noise: object) -> None:
    # The lattices of a multilevel estimate belong to its schedule, and so are fresh noise too.
    if isinstance(noise, BrownianLattice) or not isinstance(noise, Lattice | None):
        raise ValueError(
            "ts is decreasing, so the noise must be fresh: a Brownian path that is read backwards "
            "would not retrace a forward solve. Leave noise (bm) out, and give a seed to repeat "
            "the paths."
        )
    user.functions = {name: _mirrored(name, f) for name, f in user.functions.items()}
    user.direction = -1


def _mirrored(name: str, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Only the drift changes its sign. Jumps and divergence accrue with the time that passes."""
    if name == "f":
        return lambda s, *rest: -function(-s, *rest)
    return lambda s, *rest: function(-s, *rest)
