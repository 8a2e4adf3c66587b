"""Counter-based normal numbers: Philox4x32-10 (Salmon et al., 2011), and Box-Muller.

The 128-bit counter holds the step (40 bits), the draw within the step (24), the path (44), and
the block of four numbers within the draw (20). Later blocks borrow the step's highest bits, which
no solve with a million numbers in each step can reach.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..arguments import whole_number
from ..rows import Table, subroutine, tabulate, tracing, within

MOST_STEPS = 2**40
MOST_PATHS = 2**44
MOST_DRAWS = 2**24 - 8  # The last few are kept for the library's own use.
BLOCK = 4

_WORD = 0xFFFFFFFF
_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_INCREMENTS = (0x9E3779B9, 0xBB67AE85)
_ROUNDS = 10
_MIXERS = (0xBF58476D1CE4E5B9 - 2**64, 0x94D049BB133111EB - 2**64)


class Draw(enum.IntEnum):
    """The draws that the library keeps for itself."""

    EVENT = MOST_DRAWS
    WALL = MOST_DRAWS + 1
    MARKS = MOST_DRAWS + 2
    BUDGET = MOST_DRAWS + 3
    DIAGONAL = MOST_DRAWS + 4
    SPACE_TIME = MOST_DRAWS + 5


def choose_seed(seed: int | None) -> int:
    if seed is None:
        return int(torch.randint(2**62, (), device="cpu"))
    return whole_number("seed", seed, -(2**63), 2**64 - 1)


def round_keys(seed: int, device: torch.device) -> Table:
    halves = list(zip((seed, seed >> 32), _KEY_INCREMENTS, strict=True))
    keys = [(key + i * increment) & _WORD for i in range(_ROUNDS) for key, increment in halves]
    return Table("keys", torch.tensor(keys, device=device))


def philox(counter: Sequence[Tensor], keys: Table) -> list[Tensor]:
    """Four 32-bit words, in int64 tensors whose upper halves are junk until the end."""
    a, b, c, d = counter
    for i in range(_ROUNDS):
        first, second = (a & _WORD) * _MULTIPLIERS[0], (c & _WORD) * _MULTIPLIERS[1]
        a, c = (second >> 32) ^ b ^ keys[2 * i], (first >> 32) ^ d ^ keys[2 * i + 1]
        b, d = second, first
    return [word & _WORD for word in (a, b, c, d)]


def random_signs(keys: Table, path: Tensor, step: Tensor, count: int) -> Tensor:
    """Truth values (batch, count), by the mixer of SplitMix64 (Steele, Lea and Flood, 2014).

    They only point a difference quotient somewhere, and Philox would cost ten times as much.
    """
    x = (path << 40 ^ step) + (keys[0] << 32 | keys[1]) * _MIXERS[0]
    x = x + torch.arange(1, count + 1, device=path.device) * _MIXERS[1]
    for multiplier in _MIXERS:
        x = (x ^ (x >> 32 & _WORD)) * multiplier
    return x < 0


def _box_muller(first: Tensor, second: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    uniform = (first >> 1).int().to(dtype) * 2.0**-31 + 2.0**-32
    radius = (-2 * within(uniform, 2.0**-32, 1).log()).sqrt()
    # Half a turn needs no range reduction, and the spare bit chooses which half.
    angle = second.int().to(dtype) * (math.pi * 2.0**-32) + math.pi * 2.0**-33
    angle = within(angle, -math.pi / 2, math.pi / 2)
    return torch.where((first.int() & 1) == 0, radius, -radius) * angle.cos(), radius * angle.sin()


def normal_blocks(
    keys: Table, path: Tensor, step: Tensor, draw: Tensor | int, block: Tensor, dtype: torch.dtype
) -> Tensor:
    """Standard normals in a new last axis of length 4. The counters broadcast."""
    step = step ^ (block >> 20 << 28)
    counter = step, (step >> 32) | (draw << 8), path, (path >> 32) | (block << 12)
    a, b, c, d = philox(counter, keys)
    return torch.stack([*_box_muller(a, b, dtype), *_box_muller(c, d, dtype)], -1)


def blocks_of_steps(
    keys: Table, path: Tensor, first: Any, draw: Any, steps: int, width: int, dtype: torch.dtype
) -> Tensor:
    """(steps, batch, width, 4), by a kernel if it can. In torch, Philox takes 150 operations."""

    def blocks(path: Tensor, first: Any, draw: Any, later: Tensor, block: Tensor) -> Tensor:
        return normal_blocks(keys, path, first + later, draw, block, dtype)

    return tabulate(blocks, ("normals", dtype), (path, first, draw), [keys], steps, width)


class Normals(NamedTuple):
    """The random numbers of one step of each path."""

    keys: Table
    path: Tensor
    step: Tensor
    dtype: torch.dtype

    @staticmethod
    def for_rows(seed: int | None, like: Tensor) -> Normals:
        path = torch.arange(len(like), device=like.device)[:, None]
        keys = round_keys(choose_seed(seed), like.device)
        return Normals(keys, path, torch.zeros_like(path), like.dtype)

    def __call__(self, draw: Tensor | int, *shape: int) -> Tensor:
        """Standard normals of shape `(batch, *shape)`. Each `draw` from 0 up gives other ones."""
        return self.with_increments(draw + 1, *shape)

    def space_time_areas(self, h: Tensor, count: int) -> Tensor:
        """Of `count` Brownian motions over a step `h`. They are independent of its increments."""
        return (h * (1 / 12)).sqrt() * self(Draw.SPACE_TIME, count)

    def exponentials(self, draw: int, count: int) -> Tensor:
        """Unit exponentials (batch, count): half the squared length of a pair of normals."""
        return 0.5 * self(draw, count, 2).square().sum(2)

    def with_increments(self, draw: Tensor | int, *shape: int) -> Tensor:
        """The same, numbered so that draw 0 is the one that Brownian increments come from."""
        if not tracing():
            return _draw(self, draw, shape)
        like = self.path.new_empty((len(self.path), *shape), dtype=self.dtype)
        key = (shape, self.dtype, draw if isinstance(draw, int) else None)
        return subroutine(_draw, key, like, self, draw, shape)


def _draw(normals: Normals, draw: Tensor | int, shape: tuple[int, ...]) -> Tensor:
    keys, path, step, dtype = normals
    count = math.prod(shape)
    width = -(-count // BLOCK)
    if tracing():
        blocks = normal_blocks(
            keys, path, step, draw, torch.arange(width, device=path.device), dtype
        )
    else:
        blocks = blocks_of_steps(keys, path, step, draw, 1, width, dtype)
    return blocks.reshape(len(path), BLOCK * width)[:, :count].reshape(len(path), *shape)
