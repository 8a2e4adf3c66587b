"""The outcome of a study, as a table, as files and as a figure."""

from __future__ import annotations

import csv
import dataclasses
import json
import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .measurements import Row, order_of, successes_by_solver

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
_FORMULA = ("=", "+", "-", "@")


def write_csv(path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Any]) -> None:
    def inert(cell: Any) -> Any:  # A spreadsheet would run such text as a formula.
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA) else cell

    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(map(inert, row) for row in [header, *rows])


def write_json(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    def strict(value: Any) -> Any:  # JSON has no NaN.
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(strict, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    text = json.dumps(strict({"version": FORMAT_VERSION, **content}), indent=1)
    Path(path).write_text(text + "\n", encoding="utf-8")


@dataclasses.dataclass(frozen=True, repr=False)
class Study:
    """What `study` measured: `rows` has one entry for each solver and step size."""

    rows: tuple[Row, ...]
    paths: int
    seed: int
    reference: str

    @property
    def solvers(self) -> list[str]:
        return list(successes_by_solver(self.rows))

    def successes(self, solver: str) -> list[Row]:
        return successes_by_solver(self.rows).get(solver, [])

    @property
    def orders(self) -> dict[str, float]:
        """Each solver's strong order: the slope of its error at the last time against h_mean."""
        return {name: order_of(rows) for name, rows in successes_by_solver(self.rows).items()}

    def __repr__(self) -> str:
        lines = [f"{self.paths} paths against {self.reference}. RMS errors with 95% intervals."]
        for solver, order in self.orders.items():
            rows = [row for row in self.rows if row.solver == solver]
            lines += ["", solver + ("" if math.isnan(order) else f": order {order:.2f}")]
            lines += [
                f"{'h':>10}{'h_mean':>10}{'error at T':>21}{'max over time':>21}"
                f"{'backstop':>10}{'seconds':>10}"
            ]
            lines += map(_line, rows)
            lines += [f"  h = {row.h:.3g}: {row.note}" for row in rows if row.note][:1]
        return "\n".join(lines)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Writes the rows, each with its solver's order."""
        orders = self.orders
        write_csv(path, [*Row._fields, "order"], ([*row, orders[row.solver]] for row in self.rows))

    def to_json(self, path: str | os.PathLike[str]) -> None:
        """Writes the settings, the orders and the rows."""
        settings = {"paths": self.paths, "seed": self.seed, "reference": self.reference}
        rows = [row._asdict() for row in self.rows]
        write_json(path, {**settings, "orders": self.orders, "rows": rows})

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Error against step, at the end and over time, and against seconds. Needs matplotlib."""
        from . import plotting

        figure, (axes,) = plotting.grid(1, 3)
        plotting.convergence(axes[0], self.rows, "Convergence at T")
        plotting.convergence(axes[1], self.rows, "Convergence over time", "max_error")
        plotting.efficiency(axes[2], self.rows, self.paths, "Efficiency")
        if path is not None:
            figure.savefig(path)
        return figure


def _line(row: Row) -> str:
    if row.status != "ok":
        return f"{row.h:10.3g}  {row.status}"
    at_end = f"{row.error:.2e} ± {(row.error_high - row.error_low) / 2:.1e}"
    worst = f"{row.max_error:.2e} ± {(row.max_error_high - row.max_error_low) / 2:.1e}"
    work = f"{row.backstop_share:10.1%}{row.seconds:10.2g}"
    return f"{row.h:10.3g}{row.h_mean:10.3g}{at_end:>21}{worst:>21}{work}"
