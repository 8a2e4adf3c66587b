"""Stops a path where its event function reaches zero."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..schedule import Place
from .rule import Carried, End, Rule, Step
from .state import STOPPED


class Event(Rule):
    def beyond(self, t: Tensor, y: Tensor, row: Tensor) -> Tensor:
        return ~(self.model.evaluate("event", t, y.detach(), row) > 0)

    def finish(self, step: Step, end: End, own: Carried) -> tuple[End, Carried]:
        stopped = self.beyond(end.t, end.y, step.place.row)
        return end._replace(verdict=end.verdict.masked_fill(stopped, STOPPED)), own

    def report(self, own: Carried, place: Place, status: Tensor) -> dict[str, Tensor]:
        return {"t_event": torch.where(status == STOPPED, place.t, math.nan)[:, 0]}
