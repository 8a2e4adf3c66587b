"""The integral of a rate along each path, which `logqp` asks for."""

from __future__ import annotations

from .rule import Carried, End, Rule, Step


class Integral(Rule):
    columns = 1

    def finish(self, step: Step, end: End, own: Carried) -> tuple[End, Carried]:
        t = self.model.start_of_step(step.place)
        rate = self.model.evaluate("integrand", t, step.y, step.place.row)
        return end, Carried(own.columns + step.inc.h * rate)
