"""Spares torch the operations whose argument seldom changes from step to step."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from ..compiler.frontend.tracing import tracing


class LastResult:
    """A function of one tensor, which keeps its last result. Nothing may write to either."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        self._function = function
        self._last: tuple[Tensor, Tensor] | None = None

    def __call__(self, x: Tensor) -> Tensor:
        if tracing():
            return self._function(x)
        last = self._last
        if last is None or last[0] is not x:
            last = self._last = x, self._function(x)
        return last[1]
