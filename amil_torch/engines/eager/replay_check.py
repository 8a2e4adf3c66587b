"""Finds out whether a model's values depend on its earlier calls, which no replay can repeat."""

from __future__ import annotations

import torch
from torch import Tensor

from ...model.analysis.inspection import jitter
from ...stepping.dynamics import Dynamics
from ...stepping.state import State


class ReplayCheck:
    """Asks the model the same question more than once. A count of calls changes no answer."""

    def __init__(self, dynamics: Dynamics, start: State) -> None:
        self._model, self._place = dynamics.model, start.place
        self._y = dynamics.coordinates(start.y).detach()
        self._draws = self._model.inspection.random_state()
        with self._model.inspection.undisturbed():
            self._first = self._values(self._y)

    def answers_alike(self) -> bool:
        try:
            with self._model.inspection.undisturbed():
                self._values(jitter(self._y))
                again = self._values(self._y)
        except Exception:
            return False
        return all(map(agree, self._first, again))

    @torch.no_grad()
    def _values(self, y: Tensor) -> list[Tensor]:
        model, place = self._model, self._place
        if model.inspection.traceable:
            return []
        with self._draws.revisited():
            names = model.inspection.functions
            return [model.evaluate(name, place.t, y, place.row).clone() for name in names]


def agree(found: Tensor, expected: Tensor) -> bool:
    """Up to the rounding that another order of summation may bring."""
    tolerance = torch.finfo(expected.dtype).eps ** 0.5
    scale = float(expected.nan_to_num(0, 0, 0).abs().mean())
    return torch.allclose(found, expected, tolerance, tolerance * scale, equal_nan=True)
