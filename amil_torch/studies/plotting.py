"""The panels of a study's figure. A solver has the same colour in all of them."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

try:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator
except ImportError as error:
    raise ImportError("Plots need matplotlib. Install it: pip install matplotlib") from error

from .measurements import Row, order_of, successes_by_solver

_STYLES = {
    "amil+pmil": ("#d55e00", "o"),
    "amil": ("#000000", "o"),
    "pmil": ("#0072b2", "s"),
    "ssbm": ("#009e73", "^"),
    "tmil": ("#cc79a7", "v"),
    "tsrk1": ("#e69f00", "D"),
}
_NARROW_RANGE = 300  # On a logarithmic axis of a smaller ratio, matplotlib's labels may collide.
_SPARE_COLOURS = ["#56b4e9", "#882255", "#999933", "#332288", "#44aa99", "#aa4499", "#777777"]


def style(solver: str, among: Sequence[str] = ()) -> dict[str, Any]:
    others = [name for name in among if name not in _STYLES]
    spare = _SPARE_COLOURS[others.index(solver) % len(_SPARE_COLOURS)] if solver in others else ""
    colour, marker = _STYLES.get(solver, (spare, "P"))
    label = f" {solver}"  # A legend leaves out labels that start with "_". `finish` trims it.
    return {"color": colour, "marker": marker, "markersize": 4, "linewidth": 1.2, "label": label}


def grid(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(5 * columns, 3.8 * rows), dpi=100, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def finish(axes: Axes, title: str, x: str, y: str) -> None:
    axes.set(title=title, xlabel=x, ylabel=y)
    axes.grid(alpha=0.25)
    if axes.get_legend_handles_labels()[0]:
        for text in axes.legend(fontsize=8, labelspacing=0.25).get_texts():
            text.set(text=text.get_text().removeprefix(" "), parse_math=False)


def reference_slope(axes: Axes, x: Sequence[float], first: float, order: float) -> None:
    """A line of this slope that has the height `first` at the smallest x."""
    ends = np.array([min(x), max(x)])
    dashes = "--" if abs(order) == 1 else ":"
    heights = first * (ends / ends[0]) ** order
    axes.loglog(ends, heights, dashes, color="grey", label=f"slope {order:g}")


def _errors(axes: Axes, rows: Sequence[Row], x: str, y: str) -> list[tuple[float, float]]:
    points: list[tuple[float, float]] = []
    by_solver = successes_by_solver(rows)
    for solver, successes in by_solver.items():
        if shown := [row for row in successes if getattr(row, y) > 0]:
            columns = operator.attrgetter(x, y, f"{y}_low", f"{y}_high")
            at, error, low, high = np.array(list(map(columns, shown))).T
            look = style(solver, list(by_solver))
            if (x, y) == ("h_mean", "error"):
                look["label"] += f" ({order_of(successes):.2f})"
            axes.errorbar(at, error, np.array([error - low, high - error]), **look)
            axes.set(xscale="log", yscale="log")
            points += zip(at, error, strict=True)
    return points


def convergence(axes: Axes, rows: Sequence[Row], title: str, error: str = "error") -> None:
    if points := _errors(axes, rows, "h_mean", error):
        steps, lowest = [h for h, _ in points], min(value for _, value in points)
        for order in (1, 0.5):
            reference_slope(axes, steps, lowest / 2, order)
        axes.set_xscale("log", base=2)
    finish(axes, title, "mean step", "RMS error at T" if error == "error" else "largest RMS error")


def efficiency(axes: Axes, rows: Sequence[Row], paths: int, title: str) -> None:
    times = [seconds for seconds, _ in _errors(axes, rows, "seconds", "error")]
    if times and max(times) < _NARROW_RANGE * min(times):
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    finish(axes, title, f"seconds for {paths} paths", "RMS error at T")
