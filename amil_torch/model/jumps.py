"""Jumps, as a user declares them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from ..arguments import real_number, whole_number


class Jumps(nn.Module):
    """One kind of jump, which comes at the times of a Poisson process.

    Args:
        rate: Jumps per unit of time: a number, a tensor (one value, or one for each path), or a
            function `rate(t, y)` of shape (batch,).
        effect: `effect(t, y, z)` is the change of y. `z` (batch, marks) is standard normal, and new
            for each jump.
        marks: How many normal numbers a jump needs.
    """

    def __init__(
        self,
        rate: float | Tensor | Callable[[Tensor, Tensor], Tensor],
        effect: Callable[[Tensor, Tensor, Tensor], Tensor],
        marks: int = 1,
    ) -> None:
        super().__init__()
        if not callable(effect):
            raise TypeError("effect must be a function effect(t, y, z) that gives the change of y.")
        if isinstance(rate, Tensor):
            valid = bool((rate.isfinite() & (rate >= 0)).all())
        else:
            valid = callable(rate) or real_number("rate", rate) >= 0
        if not valid:
            raise ValueError(f"rate must be finite and at least 0, but it is {rate!r}.")
        self.rate, self.effect, self.marks = rate, effect, whole_number("marks", marks, 0, 2**16)


def kinds_of_jumps(declared: Any) -> list[Jumps]:
    """Empty for anything but a Jumps or a list of them, which a model may have its own use for."""
    if isinstance(declared, Jumps):
        return [declared]
    items = list(declared) if isinstance(declared, list | tuple | nn.ModuleList) else []
    kinds = [item for item in items if isinstance(item, Jumps)]
    if kinds and len(kinds) < len(items):
        raise TypeError(f"Every item of jumps must be an amil_torch.Jumps, but they are {items}.")
    return kinds
