"""Whether f or g jumps between states that a path visited. A kink or a steep slope is no jump."""

from __future__ import annotations

import torch
from torch import Tensor

from .coefficients import Coefficients

_PARTS = 4
_ROUNDS = {torch.float64: 12, torch.float32: 6}  # The last parts are still far above rounding.
# Over the last rounds a jump keeps its size, where even a cube root's rise falls to a quarter.
_LAST_ROUNDS, _KEPT = 3, 0.7
_NOTABLE = 1e-3  # Of the function's size. Less is rounding, or a seam between two fits.


@torch.no_grad()
def jumps_between(model: Coefficients, name: str, t: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """For each row. The way from a to b is cut in parts, and the most unusual part again."""
    row, rounds = torch.arange(len(a), device=a.device)[:, None], _ROUNDS[a.dtype]

    def values(share: Tensor) -> Tensor:
        return model.evaluate(name, t, torch.lerp(a, b, share.to(a.dtype)), row).flatten(1).double()

    # An end may lie on the surface or on a bound, with no crossing.
    margin = float(_PARTS ** (2 - rounds))
    low, length = torch.full_like(t, margin), 1 - 2 * margin
    first, last = values(low), values(low + length)
    size = torch.cat([first, last]).abs().nanmean(0).clamp(min=torch.finfo(t.dtype).tiny)
    rises = []
    for _ in range(rounds):
        length /= _PARTS
        found = torch.stack([first, *(values(low + k * length) for k in range(1, _PARTS)), last])
        changes = found.diff(dim=0) / size
        unusual = (changes - changes.median(0).values).abs().nan_to_num(0, 0, 0).amax(2, True)
        part = unusual.argmax(0, keepdim=True)
        first, last = (found.take_along_dim(part + k, 0)[0] for k in (0, 1))
        low = low + part[0] * length
        rises.append(((last - first).abs() / size).amax(1))
    return (rises[-1] > _NOTABLE) & (rises[-1] > _KEPT * rises[-1 - _LAST_ROUNDS])
