"""The drawings behind `Solution.plot`. matplotlib is optional, so it is imported late."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def new_axes() -> Axes:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]


def draw_paths(axes: Axes, ts: Tensor, values: Tensor, paths: int, band: float | None) -> None:
    """`values` is (T, batch). A band needs several paths, and times that they share."""
    t, y = _array(ts), _array(values)
    axes.plot(t if t.ndim == 1 else t[:, :paths], y[:, :paths], linewidth=0.8)
    axes.set_xlabel("t")
    if band is None or t.ndim > 1 or y.shape[1] < 2:
        return
    alive = np.isfinite(y).any(1)
    shares = [(1 - band) / 2, 0.5, (1 + band) / 2]
    low, median, high = np.nanquantile(y[alive], shares, axis=1)
    which = "paths" if np.isfinite(y).all() else "surviving paths"
    label = f"{100 * band:g}% of {which}"
    axes.fill_between(t[alive], low, high, color="grey", alpha=0.25, linewidth=0, label=label)
    axes.plot(t[alive], median, color="black", linewidth=1.4, label="median")
    axes.legend()


def draw_steps(axes: Axes, starts: Tensor, lengths: Tensor, backstop: Tensor) -> None:
    """Each argument is (step, path)."""
    t, h, marked = _array(starts), _array(lengths.abs()), _array(backstop)
    axes.semilogy(t, h, drawstyle="steps-post", linewidth=0.8)
    axes.set(xlabel="t", ylabel="step size")
    if marked.any():
        axes.plot(t[marked], h[marked], "k.", markersize=3, label="backstop")
        axes.legend()


def _array(x: Tensor) -> Any:
    return x.numpy(force=True)
