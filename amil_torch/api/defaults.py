"""The solver that a call gets if it names none."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ..adapter import SPREAD
from ..arguments import real_number
from ..controllers import ErrorBounded, RateBounded
from ..controllers.tolerance import DEFAULT_RTOL
from ..interfaces import Controller, Scheme
from ..solvers import DEFAULT_STEP, AdaptiveMilstein, Solver
from . import validation

_DEFAULT_STEPS = 100, 10**6  # The fewest and the most over the span, if no step is given.
_STEPS_TO_SEARCH_FROM = 256  # Their quarters are as fine as the default step is on a span of 1.
_FEWEST_STEPS, _MOST_STEPS = 2**4, 2**20  # Over the span, with tolerances.


def default_solver(controller: Controller, **parts: Any) -> Solver:
    solver = AdaptiveMilstein(controller, **parts, scheme="corrected")
    if isinstance(controller, RateBounded):
        solver._spread = SPREAD
    return solver


def _span(ts: Any, y0: Tensor) -> float:
    return validation.schedule_of(ts, y0).span or 1.0  # With one output time there is no step.


def default_step(ts: Any, y0: Tensor, accuracy: Any = None) -> float:
    """torchsde's, as far as it makes sense in the model's unit of time."""
    span, (fewest, most) = _span(ts, y0), _DEFAULT_STEPS
    if accuracy is not None:
        return span / _STEPS_TO_SEARCH_FROM
    return min(max(DEFAULT_STEP, span / most), span / fewest)


def tolerances(
    ts: Any,
    y0: Tensor,
    rtol: Any,
    atol: Any,
    h_max: float | None = None,
    h_min: float | None = None,
) -> Controller:
    span = _span(ts, y0)
    h_max = h_max or max(span / _FEWEST_STEPS, 2 * (h_min or 0))
    h_lasting = h_min or min(span / _MOST_STEPS, h_max / 1024)
    rtol = DEFAULT_RTOL if rtol is None else rtol
    return ErrorBounded(h_max, h_lasting, h_min or h_lasting / 1024, rtol, atol)


def chosen_solver(
    solver: Solver | None,
    ts: Any,
    y0: Tensor,
    dt: Any = None,
    rtol: Any = None,
    atol: Any = None,
    backstop: Scheme | str | None = None,
    accuracy: Any = None,
) -> Solver:
    settings = {"dt": dt, "rtol": rtol, "atol": atol, "backstop": backstop}
    given = [name for name, x in settings.items() if x is not None]
    if solver is not None and given:
        own = "backstop" if given[0] == "backstop" else "steps"
        raise ValueError(
            f"{given[0]} sets up the default solver, and a solver has its own {own}. "
            f"Give either solver or {given[0]}."
        )
    if solver is not None:
        return solver
    h_max = None if dt is None else real_number("dt", dt, above=0)
    parts = {} if backstop is None else {"backstop": backstop}
    if rtol is None and atol is None:
        return default_solver(RateBounded(h_max or default_step(ts, y0, accuracy)), **parts)
    return default_solver(tolerances(ts, y0, rtol, atol, h_max), **parts)
