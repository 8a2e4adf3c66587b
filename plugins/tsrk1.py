import torch
from torch import Tensor

import amil_torch as amil

from ._taming import distortion, norm


def _taming(size: Tensor, h: Tensor | float) -> Tensor:
    return (1 + h * size).reciprocal()


class TamedRungeKutta(amil.Scheme):
    """The tamed, derivative-free scheme of Gan, He and Wang (2020). With τ(v) = v / (1 + h‖v‖):

        y + h τ(f) + Σ_k τ(g_k) ΔW_k + (√h/2) Σ_k [τ(g_k(y + u_k)) - τ(g_k(y - u_k))],
        u_k = (Σ_l g_l ΔW_l) ΔW_k / (2√h) - g_k √h/2.

    Strong order 1, for commutative noise only. It assumes coefficients well below 1/h.
    """

    strong_order = 1
    weak_order = 1
    uses_area = False

    def forward(self, sde: amil.ItoSDE, t: Tensor, y: Tensor, inc: amil.Increment) -> Tensor:
        h, root = inc.h, inc.h.sqrt()
        f, g, noise = sde.drift(t, y), sde.diffusion(t, y), sde.euler_noise_term(t, y, inc)
        # Diagonal noise has one entry in each column, so one pass does them all.
        diagonal = sde.noise_type == "diagonal"

        def column(g: Tensor, k: int) -> Tensor:
            return g if diagonal else g[:, :, k]

        def tamed(v: Tensor) -> Tensor:
            return v * _taming(v.abs() if diagonal else norm(v), h)

        after = y + h * f * _taming(norm(f), h)
        for k in range(1 if diagonal else sde.m):
            dW = inc.dW if diagonal else inc.dW[:, k, None]
            u = noise * dW / (2 * root) - column(g, k) * root / 2
            above, below = (tamed(column(sde.diffusion(t, z), k)) for z in (y + u, y - u))
            after = after + tamed(column(g, k)) * dW + root / 2 * (above - below)
        return after

    def check(self, sde: amil.ItoSDE, t: Tensor, y: Tensor, h: float) -> str | None:
        if not (_seems_commutative(sde, t, y) if sde.commutative is None else sde.commutative):
            raise ValueError(
                "tsrk1 needs commutative noise, because it uses no Lévy areas, and this model's "
                "noise is non-commutative. Use ssbm, pmil or tmil."
            )
        size = torch.maximum(norm(sde.drift(t, y)), norm(sde.diffusion(t, y).flatten(1)))
        return distortion("tsrk1", "the increment", _taming(size, h), h)


def _seems_commutative(sde: amil.ItoSDE, t: Tensor, y: Tensor) -> bool:
    """Whether an area leaves the noise term unchanged, at some random states around `y`."""
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(len(y), *shape, generator=generator, device="cpu").to(y)

    for spread in (0.01, 0.1, 1):
        z = y + spread * (1 + y.abs()) * normal(sde.d).abs()
        matrix, h, dW = normal(sde.m, sde.m), 0 * normal(1), 0 * normal(sde.m)
        one, other = (sde.noise_term(t, z, amil.Increment(h, dW, x)) for x in (matrix, matrix.mT))
        size = (one.abs() + other.abs()).nan_to_num().amax()
        if ((one - other).abs() > torch.finfo(y.dtype).eps ** 0.4 * size).any():
            return False
    return True


@amil.hookimpl
def amil_schemes() -> dict[str, type]:
    return {"tsrk1": TamedRungeKutta}


@amil.hookimpl
def amil_backstops() -> dict[str, type]:
    return {"tsrk1": TamedRungeKutta}
