"""Jumps, on the jump-adapted mesh of Kelly, Lord and Sun (arXiv:2312.06910).

Each kind of jump has a budget, a unit exponential, which its rate uses up. A step ends where the
rate at its start would exhaust a budget, or sooner if a rate is about to change much. What the
trapezoidal rule then finds over or under passes on to the next budget. The n-th budget and marks
are functions of the seed and the path alone.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..errors import USE_DIFFERENCES, warn
from ..model.analysis.recording import STATE
from ..noise.increment import along
from ..noise.philox import Draw, random_signs
from ..rows import branch, largest, tracing, while_loop
from ..schedule import MeshPlace
from ..solution import Status
from .rule import Carried, End, Rule, Step

MOST_JUMPS_IN_A_STEP = 2**16  # Of h_max. A higher rate counts as an explosion.

# In one step a rate may change by this share of itself, and bend away from a straight line by that
# share, which keeps the trapezoidal rule within about 1%. A tolerance tightens both.
_MOST_CHANGE, _MOST_BEND = 0.5, 0.0125
# So may any rate whose change or bend is worth fewer jumps than these, such as one that leaves 0.
_HARMLESS_CHANGE, _HARMLESS_BEND = 0.1, 1e-3
_INNER_SHARE = 0.382  # Of a step. No period of a rate divides both this and the whole.
_DEVIATIONS = 3  # How far to look along the noise. One step in 370 goes further.
_LONGEST_WITH_TOLERANCES = 1 / 8  # Of h_max, which is then so long that it could hide a pulse.
_MOST_MISCOUNTED = 0.02  # The share of all jumps that a lattice may cost without a warning.


class _Clocks(NamedTuple):
    """With a column for each kind."""

    budgets: Tensor
    counts: Tensor
    miscounted: Tensor  # About how many jumps were lost or gained by waiting for a cell's end.


class JumpTimes(Rule):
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

    def start(self, place: MeshPlace, y: Tensor) -> Carried:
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
                f"{USE_DIFFERENCES} Or detach the rate, to accept this."
            )
        zero = torch.zeros_like(place.row)
        budgets = torch.cat([self._draw(kind, place.path, zero)[1] for kind in self._kinds], 1)
        budgets = budgets.double()
        return Carried(memory=_Clocks(budgets, zero.expand_as(budgets), torch.zeros_like(budgets)))

    def _waits(self, place: MeshPlace, rates: Tensor, clocks: _Clocks) -> Tensor:
        """Never 0, even for a budget that is spent already. At a rate of 0 that one waits too."""
        shortest = self.shortest_step(place.t)
        waits = torch.where(rates > 0, clocks.budgets / rates, math.inf)
        return torch.where(waits > shortest, waits, shortest)

    def longest_step(self, place: MeshPlace, y: Tensor, own: Carried) -> Tensor:
        rates = self._rates(self.model.start_of_step(place), y, place.row).detach()
        wait = self._waits(place, rates, own.memory).amin(1, keepdim=True).clamp(max=2 * self.h_max)
        if not (self._rates_read_state or self._rates_read_time):
            return wait
        with torch.set_grad_enabled(tracing()):
            return torch.minimum(wait, self._resolving_step(place, y.detach(), rates))

    @functools.cached_property
    def _rates_read_time(self) -> bool:
        return any(self.model.reads_time(f"rate {kind}") for kind in self._kinds)

    @functools.cached_property
    def _rates_read_state(self) -> bool:
        inspection = self.model.inspection
        reads = (inspection.recording.reads(f"rate {kind}", STATE) for kind in self._kinds)
        return not inspection.traceable or any(reads)

    def _resolving_step(self, place: MeshPlace, y: Tensor, rates: Tensor) -> Tensor:
        """A step in which no rate changes much, by trials along the drift and the noise."""
        model, t = self.model, self.model.start_of_step(place)
        f, kicks = torch.zeros_like(y), []
        if self._rates_read_state:
            f, g = (model.evaluate(name, t, y, place.row).detach() for name in "fg")
            kicks = [along(g, signs) for signs in self._directions(place, y)]
            kicks = kicks if tracing() or g.any() else []
        strictness = min(1, self.tolerance / _MOST_BEND) if self.tolerance else 1

        def excess(h: Tensor, change: Tensor, bend: Tensor) -> Tensor:
            """Grows as h. A rate that is NaN out there has no say."""
            change = change.abs() / (_MOST_CHANGE * rates).maximum(_HARMLESS_CHANGE / h)
            bend = bend.abs() / (_MOST_BEND * rates).maximum(_HARMLESS_BEND / h)
            squares = torch.cat([change * change, bend], 1)
            return (largest(torch.where(squares > 0, squares, 0)) / strictness).sqrt()

        def change_at(h: Tensor | None, move: Tensor) -> Tensor:
            time = t if h is None else torch.minimum(t + h, model.last_time(place))
            return self._rates(time, y + move, place.row).detach() - rates

        def trial(h: Tensor) -> tuple[Tensor, Tensor]:
            if model.in_lockstep and self._rates_read_time and not tracing():
                h = h.amin().expand_as(h)  # The model takes one time.
            inner, whole = (change_at(x, x.to(y.dtype) * f) for x in (_INNER_SHARE * h, h))
            worst, reach = excess(h, whole, inner - _INNER_SHARE * whole), _DEVIATIONS * h.sqrt()
            for kick in kicks:
                up, down = (change_at(None, x.to(y.dtype) * kick) for x in (reach, -reach))
                # For one deviation. The scatter of a bend averages out, so it counts for less.
                change = torch.maximum(up.abs(), down.abs()) / _DEVIATIONS
                bend = (up + down) / (2 * _DEVIATIONS) ** 2
                worst = torch.maximum(worst, excess(h, change, bend))
            return h, worst

        longest = self.h_max * (_LONGEST_WITH_TOLERANCES if self.tolerance else 1)
        shortest = self.shortest_step(place.t)
        first = torch.maximum((place.target - place.t).clamp(max=longest), shortest)
        h, worst = trial(first)
        fine = (worst <= 1) & (h == first)
        h, _ = while_loop(
            lambda h, worst: (worst > 1) & (h > shortest),
            lambda h, worst: trial(h * (1 / worst).clamp(1 / 8, 1 / 2)),
            (h, worst),
        )
        h = torch.maximum(h, shortest)
        return h if self.tolerance else torch.where(fine, math.inf, h)

    def _directions(self, place: MeshPlace, y: Tensor) -> list[Tensor]:
        """Signs for the channels, such that any two agree in one and differ in another."""
        m, one = self.model.m, y.new_ones((len(y), self.model.m))
        if m == 1:
            return [one]
        # Their sum must be of the size √m that the noise has.
        signs = torch.where(random_signs(self.noise.keys, place.path, ~place.step, m), one, -one)
        channels = torch.arange(m, device=y.device)
        bits = range((m - 1).bit_length() + 1)
        return [torch.where((channels >> bit & 1) == 0, signs, -signs) for bit in bits]

    def finish(self, step: Step, end: End, own: Carried) -> tuple[End, Carried]:
        place, clocks = step.place, own.memory
        going = (end.verdict == 0) & (largest(end.y) < math.inf)
        y, length = torch.where(going, end.y, step.y), end.t - place.t
        time = step.sde.end_of_step(place.t, length)
        before = self._rates(self.model.start_of_step(place), step.y, place.row).detach()
        after = self._rates(time, y, place.row).detach()
        valid = (self._are_valid(before) & self._are_valid(after)).all(1, keepdim=True)
        budgets = clocks.budgets - 0.5 * length * (before + after)
        expected = place.t + self._waits(place, before, clocks)
        due = ((end.t >= expected) | (budgets <= 0)) & going & valid
        y, renewals = self._jumps(time, place, y, clocks.counts, due)
        happened = renewals > 0
        jumped = happened.any(1, keepdim=True)

        verdict = end.verdict.masked_fill(going & ~valid, int(Status.BAD_RATE))
        if self.model.domain:
            outside = jumped & ~self.model.domain.contains(y)
            verdict = verdict.masked_fill(outside, int(Status.JUMPED_OUT))

        # What is left of a budget stands for a time, by which the jump came late or early. In that
        # time the rate after the jump would have held, which matters if it has fallen far.
        ratios = self._ratios(jumped, time, y, place.row, after)
        left = torch.where(happened & (ratios < 1 - _MOST_CHANGE), ratios * budgets, budgets)
        # Only a lattice makes a step outlast a wait. Its overdrafts are at the wrong rate, and
        # those beyond one jump queue up.
        overdraft = torch.where(due & (end.t > expected), (-budgets).clamp(min=0), 0)
        miscounted = overdraft * (1 - ratios).abs().clamp(max=1) + (overdraft - 1).clamp(min=0)
        clocks = _Clocks(
            left + renewals.double(), clocks.counts + happened, clocks.miscounted + miscounted
        )
        end = end._replace(y=torch.where(going, y, end.y), verdict=verdict)
        return end.with_jumps(jumped), Carried(memory=clocks)

    def _ratios(self, jumped: Tensor, t: Tensor, y: Tensor, row: Tensor, before: Tensor) -> Tensor:
        """Of the rates after the jumps to those `before` them."""
        if not self._rates_read_state:
            return torch.ones_like(before)

        def ratios(before: Tensor, t: Tensor, y: Tensor, row: Tensor) -> Tensor:
            found = self._rates(t, y, row).detach() / before
            return torch.where(found >= 0, found, 1)

        return branch(jumped, ratios, lambda x, *_: torch.ones_like(x), before, t, y.detach(), row)

    def _jumps(
        self, t: Tensor, place: MeshPlace, y: Tensor, counts: Tensor, due: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The state after the kinds that are due, and the next budget of each that did jump."""
        renewals = []
        for kind in self._kinds:
            jump = functools.partial(self._jump, kind, t, place, counts[:, kind, None] + 1)
            packed = branch(due[:, kind, None], jump, lambda y: pad(y, (1, 0)), y)
            renewals.append(packed[:, :1].detach())
            y = packed[:, 1:]
        return y, torch.cat(renewals, 1)

    def _jump(self, kind: int, t: Tensor, place: MeshPlace, count: Tensor, y: Tensor) -> Tensor:
        """The next budget, and then the state after the jump."""
        marks, budget = self._draw(kind, place.path, count)
        change = self.model.evaluate(f"effect {kind}", t, y, place.row, marks)
        # The step or another kind may have ended this one, as when the last molecule is gone.
        possible = self.model.evaluate(f"rate {kind}", t, y, place.row) > 0
        budget = budget.clamp(min=torch.finfo(y.dtype).tiny)
        return torch.where(possible, torch.cat([budget, y + change], 1), pad(y, (1, 0)))

    def report(self, own: Carried, place: MeshPlace, status: Tensor) -> dict[str, Tensor]:
        return {"n_jumps": own.memory.counts.sum(1)}

    def doubt(self, own: Carried, place: MeshPlace, status: Tensor) -> str | None:
        _, counts, miscounted = own.memory
        if not (miscounted.sum(0) > _MOST_MISCOUNTED * counts.sum(0) + 1).any():
            return None
        return (
            "Jumps come too fast for the cells of the noise, so their number and their times are "
            "off: a jump waits for the end of its cell, and each kind jumps once in a cell. Make "
            "a cell less than 0.02/rate long. In estimate, lower dt."
        )
