"""The integral of a rate along each path, which `logqp` asks for."""

from __future__ import annotations

from .rule import Carried, End, Rule, Step


class Integral(Rule):
    columns = 1

    def finish(self, step: Step, end: End, own: Carried) -> tuple[End, Carried]:
        rate = step.sde._evaluate("integrand", step.place.t, step.y)
        return end, Carried(own.columns + step.inc.h * rate)
