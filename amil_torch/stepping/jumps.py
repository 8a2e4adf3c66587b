"""Jumps, on the jump-adapted mesh of Kelly, Lord and Sun (arXiv:2312.06910).

Each kind of jump has a budget, a unit exponential, which its rate uses up. A step ends where the
rate at its start would exhaust a budget. What the trapezoidal rule then finds over or under passes
on to the next budget. The n-th budget and marks are functions of the seed and the path alone.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..errors import warn
from ..noise.philox import Draw
from ..rows import branch, largest
from ..schedule import Place
from ..solution import Status
from .rule import Carried, End, Rule, Step

MOST_JUMPS_IN_A_STEP = 2**16  # Of h_max. A higher rate counts as an explosion.


class _Clocks(NamedTuple):
    """With a column for each kind."""

    budgets: Tensor
    counts: Tensor


class JumpTimes(Rule):
    needs_own_times = True

    @property
    def _kinds(self) -> range:
        return range(len(self.model.marks))

    def _rates(self, t: Tensor, y: Tensor, row: Tensor) -> Tensor:
        rates = [self.model.evaluate(f"rate {kind}", t, y, row) for kind in self._kinds]
        return torch.cat(rates, 1).double()

    def _are_valid(self, rates: Tensor) -> Tensor:
        return (rates >= 0) & (rates * self.h_max <= MOST_JUMPS_IN_A_STEP)

    def _draw(self, kind: int, path: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
        """The marks of jump number `count`, and the budget that follows it."""
        normals = self.normals(path, count + (kind << 32))
        marks = normals(Draw.MARKS, max(1, *self.model.marks))
        return marks, normals.exponentials(Draw.BUDGET, 1)

    def start(self, place: Place, y: Tensor) -> Carried:
        probe = y.detach().requires_grad_(self.model.differentiable)
        rates = self._rates(place.t, probe, place.row)
        if not self._are_valid(rates).all():
            row, kind = (~self._are_valid(rates)).nonzero()[0].tolist()
            raise ValueError(
                f"The rate of jumps must be between 0 and {MOST_JUMPS_IN_A_STEP}/dt, but in row "
                f"{row} of y0 it is {float(rates.detach()[row, kind]):g}. Fix it, or lower dt."
            )
        if rates.requires_grad:
            warn(
                "The rate of jumps depends on the state or on a tensor that needs a gradient. The "
                "number of jumps has no pathwise derivative, so the gradient leaves that part out. "
                "Use finite differences of a mean with one seed, or detach the rate to accept this."
            )
        zero = torch.zeros_like(place.row)
        budgets = torch.cat([self._draw(kind, place.path, zero)[1] for kind in self._kinds], 1)
        return Carried(memory=_Clocks(budgets.double(), zero.expand_as(budgets)))

    def _waits(self, place: Place, rates: Tensor, clocks: _Clocks) -> Tensor:
        """Never 0, even for a budget that is spent already. At a rate of 0 that one waits too."""
        shortest = 2.0**-48 * place.t.abs() + 2.0**-30 * self.h_max
        waits = torch.where(rates > 0, clocks.budgets / rates, math.inf)
        return torch.where(waits > shortest, waits, shortest)

    def longest_step(self, place: Place, y: Tensor, own: Carried) -> Tensor:
        rates = self._rates(self.model.start_time(place.t), y, place.row).detach()
        return self._waits(place, rates, own.memory).amin(1, keepdim=True).clamp(max=2 * self.h_max)

    def finish(self, step: Step, end: End, own: Carried) -> tuple[End, Carried]:
        place, clocks = step.place, own.memory
        going = (end.verdict == 0) & (largest(end.y) < math.inf)
        y, length = torch.where(going, end.y, step.y), end.t - place.t
        time = step.sde.end_of_step(place.t, length)
        before = self._rates(self.model.start_time(place.t), step.y, place.row).detach()
        after = self._rates(time, y, place.row).detach()
        valid = (self._are_valid(before) & self._are_valid(after)).all(1, keepdim=True)
        budgets = clocks.budgets - 0.5 * length * (before + after)
        due = (end.t >= place.t + self._waits(place, before, clocks)) | (budgets <= 0)
        due = due & going & valid
        y, renewals = self._jumps(time, place, y, clocks.counts, due)
        happened = renewals > 0
        jumped = happened.any(1, keepdim=True)

        verdict = end.verdict.masked_fill(going & ~valid, int(Status.BAD_RATE))
        if self.model.domain:
            outside = jumped & ~self.model.domain.contains(y)
            verdict = verdict.masked_fill(outside, int(Status.JUMPED_OUT))
        clocks = _Clocks(budgets + renewals.double(), clocks.counts + happened)
        end = end._replace(y=torch.where(going, y, end.y), verdict=verdict)
        return end.with_jumps(jumped), Carried(memory=clocks)

    def _jumps(
        self, t: Tensor, place: Place, y: Tensor, counts: Tensor, due: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The state after the kinds that are due, and the next budget of each that did jump."""
        renewals = []
        for kind in self._kinds:
            jump = functools.partial(self._jump, kind, t, place, counts[:, kind, None] + 1)
            packed = branch(due[:, kind, None], jump, lambda y: pad(y, (1, 0)), y)
            renewals.append(packed[:, :1].detach())
            y = packed[:, 1:]
        return y, torch.cat(renewals, 1)

    def _jump(self, kind: int, t: Tensor, place: Place, count: Tensor, y: Tensor) -> Tensor:
        """The next budget, and then the state after the jump."""
        marks, budget = self._draw(kind, place.path, count)
        change = self.model.evaluate(f"effect {kind}", t, y, place.row, marks)
        # The step or another kind may have ended this one, as when the last molecule is gone.
        possible = self.model.evaluate(f"rate {kind}", t, y, place.row) > 0
        budget = budget.clamp(min=torch.finfo(y.dtype).tiny)
        return torch.where(possible, torch.cat([budget, y + change], 1), pad(y, (1, 0)))

    def report(self, own: Carried, place: Place, status: Tensor) -> dict[str, Tensor]:
        return {"n_jumps": own.memory.counts.sum(1)}
