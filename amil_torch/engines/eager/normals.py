"""The eager engine's normal numbers, drawn for many steps at once."""

from __future__ import annotations

from torch import Tensor

from ...noise.philox import BLOCK, blocks_of_steps
from ...noise.source import Source

_NUMBERS_AHEAD, _NUMBERS_AHEAD_ON_A_DEVICE = 2**17, 2**22  # The CPU's must stay in its caches.
_GROUPS_AHEAD = 64  # Bounds what is drawn in vain when the solve ends.


class NormalsAhead:
    """It draws more at a time as the steps add up, so that a short solve wastes few."""

    def __init__(self, noise: Source, path: Tensor) -> None:
        self._noise, self._path = noise, path
        self._first = 0
        self._numbers = path.new_empty((0, len(path), noise.width), dtype=noise.dtype)

    def of_steps(self, first: int, count: int) -> Tensor:
        """Of shape (count, batch, width), and as the source extends them."""
        if not 0 <= first - self._first <= len(self._numbers) - count:
            self._draw(first // BLOCK, -(-(first % BLOCK + count) // BLOCK))
        return self._numbers[first - self._first : first - self._first + count]

    def _draw(self, first: int, needed: int) -> None:
        """At least the `needed` groups of BLOCK steps, from the group `first` on."""
        noise, path = self._noise, self._path
        most = _NUMBERS_AHEAD if path.is_cpu else _NUMBERS_AHEAD_ON_A_DEVICE
        fitting = most // (BLOCK * len(path) * max(noise.width + noise.cost_of_area, 1))
        wanted = min(fitting, _GROUPS_AHEAD, 2 * len(self._numbers) // BLOCK)
        groups = needed * max(1, wanted // needed)
        numbers = self._numbers.new_empty(0)
        if noise.width:
            numbers = blocks_of_steps(noise.keys, path, first, 0, groups, noise.width, noise.dtype)
        by_step = numbers.view(groups, len(path), BLOCK, noise.width).transpose(1, 2)
        self._numbers = noise.extended(path, first * BLOCK, by_step.flatten(0, 1))
        self._first = first * BLOCK
