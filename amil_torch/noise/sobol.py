"""Brownian paths whose values at a few knots come from scrambled Sobol points.

The knots are built from coarse to fine by Brownian bridges, so the first dimensions of a point
carry most of a path's variance. Between two knots, a path is a bridge of fresh numbers.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from ..rows import Table
from .source import FreshSource

SCRAMBLINGS = 16  # Independent ones. Their scatter is the only measure of the error.
MOST_POINTS = 2**SobolEngine.MAXBIT
_KNOTS = 16  # More gained nothing on the statistics that were tried.
SEED_STRIDE = 0x9E3779B97F4A7C15  # 2^64 over the golden ratio: it keeps derived seeds far apart.


class Sobol(NamedTuple):
    """Path number p is point p % `points` of scrambling p // `points`."""

    seed: int
    points: int

    def normals(self, first_path: int, paths: int, dimensions: int) -> Tensor:
        parts, path, end = [], first_path, first_path + paths
        while path < end:
            scrambling, point = divmod(path, self.points)
            seed = (self.seed + scrambling * SEED_STRIDE) % 2**63
            with torch.device("cpu"):
                engine = SobolEngine(dimensions, scramble=True, seed=seed)
            count = min(end - path, self.points - point)
            # The engine rounds its very first point to torch's default type.
            parts.append((engine.shift.double() / MOST_POINTS)[None][: point == 0])
            if rest := count - (point == 0):
                parts.append(engine.fast_forward(max(point, 1)).draw(rest, dtype=torch.float64))
            path += count
        centred: Tensor = torch.special.ndtri(torch.cat(parts) + 0.5 / MOST_POINTS)
        return centred


class KnottedSource(FreshSource):
    """`knots` has their times, and `rises` the change of W up to each from the last, by row."""

    def pin(self, sobol: Sobol, first_path: int, paths: int, start: float, span: float) -> None:
        m, steps = self.width, max(1, round(span / self.h_max))
        count = max(1, min(_KNOTS, steps, SobolEngine.MAXDIM // m))
        # On the ends of full steps, so that the knots cut none short.
        offsets = [k * steps // count * self.h_max for k in range(count)] + [span]
        z = sobol.normals(first_path, paths, count * m).numpy().reshape(paths, count, m)
        rises = np.diff(_by_bridges(offsets, z.swapaxes(0, 1)), axis=0).swapaxes(0, 1)
        device = self.keys.values.device
        times = torch.tensor([start + x for x in offsets[1:]], dtype=torch.float64, device=device)
        self.knots, self.count = Table("knots", times), count
        self.rises = Table("rises", torch.from_numpy(rises).to(device, self.dtype))
        self.tables += [self.knots, self.rises]


def _by_bridges(times: list[float], z: Any) -> Any:
    """W at the `times`, which start at 0. In NumPy, whose sums do not depend on threads."""
    values = np.zeros((len(times), *z.shape[1:]))
    values[-1] = math.sqrt(times[-1]) * z[0]
    intervals, numbers = [(0, len(times) - 1)], iter(z[1:])
    for low, high in intervals:
        if (middle := (low + high) // 2) > low:
            share = (times[middle] - times[low]) / (times[high] - times[low])
            spread = math.sqrt(share * (times[high] - times[middle]))
            mean = values[low] + share * (values[high] - values[low])
            values[middle] = mean + spread * next(numbers)
            intervals += [(low, middle), (middle, high)]
    return values
