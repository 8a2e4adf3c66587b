"""Stops a path where its event function e reaches zero: within a step, and on the surface.

Between two ends with e = a > 0 and e = b > 0, a path crossed with the probability exp(-2ab/σ²h),
where σ² is the variance that the noise gives e (Gobet, 2000). Drawing it leaves a bias of order h.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..noise.increment import along
from ..noise.philox import Draw
from ..rows import branch, largest, tracing, where_rows, while_loop
from ..schedule import Place
from .rule import NEGLIGIBLE, Carried, End, Rule, Step
from .state import STOPPED

_MOST_ITERATIONS = 90
_QUIET = 1e-3  # The share of its variance below which noise counts as vanished.


class _Bridge(NamedTuple):
    """e in one step, without gradients. The last three are taken at its start."""

    a: Tensor
    b: Tensor
    variance: Tensor  # Of e, in a unit of time.
    gradient: Tensor
    g: Tensor


class Event(Rule):
    """Its column is zero, and has the derivative of the event's time. Its memory is 1 for a path
    that stopped where noise crosses the surface."""

    columns = 1
    needs_own_times = True

    def start(self, place: Place, y: Tensor) -> Carried:
        return super().start(place, y)._replace(memory=torch.zeros_like(place.row))

    def _value(self, t: Tensor, y: Tensor, row: Tensor) -> Tensor:
        return self.model.evaluate("event", t, y, row)

    def beyond(self, t: Tensor, y: Tensor, row: Tensor) -> Tensor:
        return ~(self._value(t, y.detach(), row) > 0)

    def _gradient(self, t: Tensor, y: Tensor, row: Tensor) -> Tensor:
        """∇e, as a constant."""
        function = functools.partial(self._value, t, row=row)
        sees_state = self.model.inspection.autograd_sees_state["event"]
        with torch.set_grad_enabled(tracing()):
            slope = self.model.linearise(sees_state, function, y.detach(), joint=False)
            if hasattr(slope, "vjp"):
                gradient: Tensor = slope.vjp(torch.ones_like(y[:, :1]))
            else:
                units = torch.eye(y.shape[1], dtype=y.dtype, device=y.device)
                gradient = torch.cat([slope.jvp(unit.expand_as(y)) for unit in units], 1)
        return torch.where(gradient.abs() < math.inf, gradient, 0).detach()

    def finish(self, step: Step, end: End, own: Carried) -> tuple[End, Carried]:
        t, y, row = step.place.t, step.y, step.place.row
        g, gradient = step.sde.diffusion(t, y).detach(), self._gradient(t, y, row)
        across = _across(gradient, g)
        variance = (across * across).sum(1, keepdim=True)
        a, b = self._value(t, y, row).detach(), self._value(end.t, end.y, row).detach()

        def go_on(step: Step, end: End, *_: object) -> Tensor:
            return torch.nn.functional.pad(end.y, (2, 0))

        possible = ~(2 * a * b > NEGLIGIBLE * step.inc.h * variance) & (largest(end.y) < math.inf)
        bridge = _Bridge(a, b, variance, gradient, g)
        packed = branch(possible, self._cross, go_on, step, end, bridge)
        share, shift = packed[:, :1].detach(), packed[:, 1:2]
        stopped = share > 0
        time = torch.where(stopped, _between(t, end.t, share), end.t)
        end = End(time, packed[:, 2:], end.verdict.masked_fill(stopped, STOPPED), end.jumped)
        return end, Carried(shift, (stopped & (variance > 0)).long())

    def _cross(self, step: Step, end: End, bridge: _Bridge) -> Tensor:
        a, b, variance, gradient, g = bridge
        noisy = variance > 0
        variance = torch.where(noisy, variance, 1)
        # The likeliest excursion is along the noise, and turns at the share a/(a + b).
        mirrored = step.y - 2 * a / variance * along(g, _across(gradient, g))
        rarity = 2 * a * b / (step.inc.h * variance)
        if self.model.domain and self.model.domain.natural:
            rarity = self._rarity_on_a_bound(step, bridge, mirrored.detach(), rarity)
        unseen = noisy & (b > 0) & (rarity < self._excursion(step.place, gradient))
        far = torch.where(unseen, mirrored, end.y)
        reach = torch.where(unseen, (2 * a / (a + b)).clamp(max=1), 1)
        return self._stop(step, end, far, reach, a, noisy)

    def _rarity_on_a_bound(
        self, step: Step, bridge: _Bridge, mirrored: Tensor, usual: Tensor
    ) -> Tensor:
        """Minus the logarithm of the chance to cross, if the surface is a bound without noise.

        There e is taken for a squared Bessel process, whose bridge touches zero with a chance of
        about 2 sin(πν) exp(-8√(ab)/σ²h). Feller's ν = 2·drift/σ² must be between 0 and 1.
        """
        (a, b, variance, gradient, _), t, row = bridge, step.place.t, step.place.row
        on_bound = self._value(t, mirrored, row) == 0  # The event sees it clamped.
        g = self.model.evaluate("g", t, torch.where(on_bound, mirrored, step.y), row)
        quiet = _across(gradient, g).square().sum(1, keepdim=True) < _QUIET * variance
        nu = 2 * a * (gradient * step.sde.drift(t, step.y)).sum(1, keepdim=True) / variance
        weight = torch.where((nu > 0) & (nu < 1), 2 * (math.pi * nu).sin(), 0)
        return torch.where(quiet, 4 * (a / b).sqrt() * usual - weight.log(), usual).detach()

    def _excursion(self, place: Place, gradient: Tensor) -> Tensor:
        """A unit exponential, which sets how far the bridge reaches towards the surface."""
        normals = self.normals(place.path, place.step)
        own = normals.exponentials(Draw.EVENT, 1)
        if not (walls := self.model.domain and self.model.domain.reflecting):
            return own
        # Where the surface is parallel to a wall, both must judge by the same excursion.
        parallel = (walls.take(gradient) != 0) & ((gradient != 0).sum(1, keepdim=True) == 1)
        shared = normals.exponentials(Draw.WALL, len(walls.coordinates)) * parallel
        return torch.where(parallel.any(1, keepdim=True), shared.sum(1, keepdim=True), own)

    def _within(self, step: Step, end: End, share: Tensor, y: Tensor) -> Tensor:
        """e at a share of the step."""
        t, row = step.place.t, step.place.row
        if self._one_time_for_all:
            return torch.lerp(self._value(t, y, row), self._value(end.t, y, row), share)
        return self._value(_between(t, end.t, share), y, row)

    @property
    def _one_time_for_all(self) -> bool:
        return self.model.in_lockstep and self.model.reads_time("event")

    def _stop(
        self, step: Step, end: End, far: Tensor, reach: Tensor, a: Tensor, noisy: Tensor
    ) -> Tensor:
        """Looks for the surface on the way to `far`, which lies at the share `reach` of the step.

        The columns are the share at which the path stops or 0, its time's shift, and the state.
        """

        def point(s: Tensor) -> Tensor:
            return (1 - s) * step.y + s * far

        def value(s: Tensor) -> Tensor:
            return self._within(step, end, s * reach, point(s).detach()).detach()

        at_far = value(torch.ones_like(a))
        crossed = ~(at_far > 0)
        before, after = _bracket(value, a, at_far, crossed)
        y, shift = point(after), torch.zeros_like(a)
        if self.model.differentiable:
            y, shift = self._moving(step, end, after * reach, y, point(before), crossed & ~noisy)
        y = self.model.domain.clamped(y) if self.model.domain else y
        share = torch.where(crossed, after * reach, 0)
        return torch.cat([share, shift, torch.where(crossed, y, end.y)], 1)

    def _moving(
        self, step: Step, end: End, share: Tensor, y: Tensor, inside: Tensor, rows: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The time has the derivative -∂e/(∂ₜe + ∇e·f), and the state moves with it."""
        t, row = step.place.t, step.place.row
        time = t if self.model.in_lockstep else _between(t, end.t, share)
        f = step.sde.drift(time, inside.detach()).detach()
        in_time = (self._value(end.t, y, row) - self._value(t, y, row)).detach() / step.inc.h
        speed = in_time + (self._gradient(time, y, row) * f).sum(1, keepdim=True)
        rows = rows & (speed.abs() > 0)
        e = self._within(step, end, share, torch.where(rows, y, step.y))
        shift = torch.where(rows, e.detach() - e, 0) / torch.where(rows, speed, 1)
        return y + torch.where(rows, f, 0) * shift, shift

    def report(self, own: Carried, place: Place, status: Tensor) -> dict[str, Tensor]:
        return {"t_event": torch.where(status == STOPPED, place.t + own.columns, math.nan)[:, 0]}

    def doubt(self, own: Carried, place: Place, status: Tensor) -> str | None:
        if ((status == STOPPED) & (place.step == 0)).all():
            return (
                "Every path stopped at its start, where event(t, y) <= 0 already. A path runs "
                "while the event is positive, and does not wait for a change of sign as in SciPy. "
                "Negate the event."
            )
        if self.model.differentiable and own.memory.any():
            return (
                "Noise crosses the event's surface, so the time of the event is no differentiable "
                "function of the path. Gradients of t_event and of the stopped states leave out "
                "that the event moves. Use finite differences of a mean with one seed."
            )
        return None


def _across(gradient: Tensor, g: Tensor) -> Tensor:
    """What each channel of the noise does to e."""
    return gradient * g if g.dim() == 2 else (gradient[:, :, None] * g).sum(1)


def _between(t: Tensor, end: Tensor, share: Tensor) -> Tensor:
    return end - (1 - share.double()) * (end - t)


def _bracket(
    value: Callable[[Tensor], Tensor], a: Tensor, b: Tensor, rows: Tensor
) -> tuple[Tensor, Tensor]:
    """Two close shares with `value` > 0 at the first and <= 0 at the second, in these rows."""
    tolerance = torch.finfo(a.dtype).eps ** 0.6

    def narrow(k: Tensor, low: Tensor, a: Tensor, high: Tensor, b: Tensor) -> tuple[Tensor, ...]:
        # False position, kept off the ends so that both move. Bisection copes with jumps and NaN.
        guess = a / (a - b)
        guess = torch.where((guess >= 0) & ((k < 8) | ((k & 1) == 0)), guess, 0.5)
        s = low + guess.clamp(2.0**-7, 1 - 2.0**-7) * (high - low)
        e = value(s)
        return k + 1, *where_rows(e > 0, (s, e, high, b), (low, a, s, e))

    zero = torch.zeros_like(a)
    first: tuple[Tensor, ...] = zero.long(), zero, a, zero + 1, b
    _, low, _, high, _ = while_loop(
        lambda k, low, a, high, b: rows & (high - low > tolerance) & (k < _MOST_ITERATIONS),
        narrow,
        first,
    )
    # A little further, so that rounding in the user's own e cannot put the state back inside.
    further = (high + tolerance).clamp(max=1)
    return low, torch.where(value(further) > 0, high, further)
