"""The eager engine's normal numbers, drawn for many steps at once.

On the CPU they come from a small kernel, since in torch they would take a third of a solve.
"""

from __future__ import annotations

import contextlib

import torch
from torch import Tensor

from ...compiler.cpu.builder import row_builder
from ...compiler.cpu.cache import cached
from ...compiler.cpu.kernel import Kernel
from ...compiler.cpu.target import Target
from ...compiler.frontend.arrays import array, flat
from ...compiler.frontend.lowering import lower
from ...compiler.ir import graph
from ...compiler.ir.graph import F64, I64
from ...noise.philox import BLOCK
from ...noise.source import Source
from ...rows import Unsupported, trace_call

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
        fitting = most // (BLOCK * len(path) * max(noise.cost_ahead, 1))
        wanted = min(fitting, _GROUPS_AHEAD, 2 * len(self._numbers) // BLOCK)
        groups = needed * max(1, wanted // needed)
        if not noise.width:
            numbers = self._numbers.new_empty(0)
        elif path.is_cpu and (kernel := _kernel(noise)):
            numbers = _by_kernel(kernel, noise, path, first, groups)
        else:
            group = torch.arange(first, first + groups, device=path.device)[:, None, None]
            numbers = noise.draw_ahead(path, group, torch.arange(noise.width, device=path.device))
        by_step = numbers.view(groups, len(path), BLOCK, noise.width).transpose(1, 2)
        self._numbers = noise.extended(path, first * BLOCK, by_step.flatten(0, 1))
        self._first = first * BLOCK


def _kernel(noise: Source) -> Kernel | None:
    def build(target: Target) -> Kernel | None:
        with contextlib.suppress(Unsupported):  # This process may be unable to make one.
            return _compile(noise, target)
        return None

    return cached(("normals", noise.dtype), build)


def _by_kernel(kernel: Kernel, noise: Source, path: Tensor, first: int, groups: int) -> Tensor:
    count = len(path) * noise.width
    numbers = path.new_empty(groups * count * BLOCK, dtype=noise.dtype)
    sizes = {"first": first, "groups": groups, "width": noise.width, "count": count}
    buffers = {"numbers": numbers, "path": path.contiguous(), noise.keys.name: noise.keys.values}
    kernel.run_here({**sizes, **buffers}, -(-count // kernel.lanes))
    return numbers


def _compile(noise: Source, target: Target) -> Kernel:
    """A lane takes one block of one path through all the groups."""
    counter = torch.empty((0, 1), dtype=I64, device="cpu")
    program = trace_call(noise.draw_ahead, counter, counter, counter).program
    builder = row_builder(target)
    first, groups, width, count = map(builder.integer, ("first", "groups", "width", "count"))
    with builder.tasks() as task:
        at = task * builder.lanes + builder.lane
        with builder.only(at < count):
            row = (at.to(F64) / width.to(F64)).to(I64)
            path, block = builder.compute([graph.load("path", row, I64), at - row * width])
            with builder.repeat(groups) as group:
                counters = [array(x) for x in (path, first + group, block)]
                numbers = builder.compute(flat(lower(program, counters, bake=True)))
                builder.store("numbers", (group * count + at) * BLOCK, numbers)
    return builder.compile(target)
