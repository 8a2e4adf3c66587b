"""What a study measures, and the orders that follow from it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Row(NamedTuple):
    """One solver at one step size. Each low and high pair is a 95% confidence interval."""

    solver: str
    h: float
    status: str  # "ok", "diverged" or "refused".
    h_mean: float = math.nan
    error: float = math.nan  # RMS, at the last time.
    error_low: float = math.nan
    error_high: float = math.nan
    max_error: float = math.nan  # The largest RMS error over time.
    max_error_low: float = math.nan
    max_error_high: float = math.nan
    backstop_share: float = math.nan
    seconds: float = math.nan
    note: str = ""


def slope(x: Sequence[float], y: Sequence[float]) -> float:
    """Of the least-squares line through the positive points, on logarithmic axes."""
    points = [(a, b) for a, b in zip(x, y, strict=True) if a > 0 and b > 0]
    if len({a for a, _ in points}) < 2:
        return math.nan
    log_x, log_y = np.log(points).T
    return float(np.polyfit(log_x, log_y, 1)[0])


def successes_by_solver(rows: Sequence[Row]) -> dict[str, list[Row]]:
    solvers = dict.fromkeys(row.solver for row in rows)
    return {name: [x for x in rows if x.solver == name and x.status == "ok"] for name in solvers}


def order_of(rows: Sequence[Row]) -> float:
    return slope([x.h_mean for x in rows], [x.error for x in rows])
