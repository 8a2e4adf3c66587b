import torch
from torch import Tensor


def along(g: Tensor, weights: Tensor) -> Tensor:
    """Σ_i g_i w_i, for a diffusion that is a matrix or its diagonal."""
    return g * weights if g.dim() == 2 else torch.sum(g * weights[:, None], 2)
