"""Stops a path where its event function e reaches zero: within a step, and on the surface.

Between two ends at the distances a and b from the surface, a path crossed with the probability
exp(-2ab/σ²h), where σ² is the variance of the noise across it (Gobet, 2000). Drawing it leaves a
bias of order h. The distances are measured along the noise, so any e for a region will do.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import USE_DIFFERENCES
from ..noise.increment import along
from ..noise.philox import Draw
from ..rows import branch, largest, tracing, while_loop
from ..schedule import MeshPlace
from .roots import first_root
from .rule import NEGLIGIBLE, Carried, End, Rule, Step
from .state import STOPPED

_QUIET = 1e-3  # The share of its variance below which noise counts as vanished.
_STRAIGHT = 1e-3  # A relative error in a distance that moves no chance by a notable amount.
_JUMP = 0.25  # A continuous e has far less than this share of its value left at the surface.
_MOSTLY_SMOOTH = 0.05  # The share of stops that may come from a point without slope, by chance.


class _Bridge(NamedTuple):
    """e in one step, without gradients."""

    a: Tensor  # At its start,
    b: Tensor  # and at its end.
    variance: Tensor  # Of e, in a unit of time.
    gradient: Tensor  # At the end that is nearer to the surface.
    g: Tensor
    may_return: Tensor  # Whether e may dip to zero on the straight line between the ends.

    @property
    def outwards(self) -> Tensor:
        """The likeliest move of the noise that lowers e by 1, to first order."""
        size = torch.where(self.variance > 0, self.variance, 1)
        return -along(self.g, _across(self.gradient, self.g)) / size


class _Memory(NamedTuple):
    start: Tensor  # The path's first time.
    noisy: Tensor  # 1 if it stopped where noise crosses the surface.
    abrupt: Tensor  # 1 if it stopped where e gave no sign that the surface was near.


class Event(Rule):
    """Its column is zero, and has the derivative of the event's time."""

    columns = 1

    def start(self, place: MeshPlace, y: Tensor) -> Carried:
        zero = torch.zeros_like(place.row)
        return super().start(place, y)._replace(memory=_Memory(place.t, zero, zero))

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

    def longest_step(self, place: MeshPlace, y: Tensor, own: Carried) -> Tensor | None:
        """With tolerances, a step is unlikely to reach the surface until it is short beside the
        time that has passed. Where in a step a path crossed is known only roughly."""
        if self.tolerance is None:
            return None
        t, y, row = place.t, y.detach(), place.row
        start = self.model.start_of_step(place)
        f, g = (self.model.evaluate(name, start, y, row).detach() for name in "fg")
        across = _across(self._gradient(t, y, row), g)
        variance = across.square().sum(1, keepdim=True)
        direction = torch.where(variance > 0, across * variance.rsqrt(), across.shape[1] ** -0.5)
        rarity = -2 * math.log(self.tolerance)  # The square of a move, in standard deviations.
        shortest: Tensor = self.tolerance * (t - own.memory.start) + self.shortest_step(t)

        def too_long(h: Tensor) -> Tensor:
            end = t if self._one_time_for_all else torch.minimum(t + h, place.target)
            length = h.to(y.dtype)
            centre, swing = y + length * f, (rarity * length).sqrt() * along(g, direction)
            reaches = self.beyond(end, centre + swing, row) | self.beyond(end, centre - swing, row)
            return reaches & (h > shortest)

        linear = self._value(t, y, row).detach().double() ** 2 / (rarity * variance.double())
        first = torch.where(linear < 2 * self.h_max, linear, 2 * self.h_max)
        h: Tensor = while_loop(too_long, lambda h: (0.5 * h,), (first,))[0]
        return torch.maximum(h, shortest)

    def finish(self, step: Step, end: End, own: Carried) -> tuple[End, Carried]:
        t, y, row, after = step.place.t, step.y.detach(), step.place.row, end.y.detach()
        a, b = self._value(t, y, row).detach(), self._value(end.t, after, row).detach()
        closing = (b > 0) & (b < a)
        nearer, least = torch.where(closing, after, y), torch.where(closing, b, a)
        nearer = self.model.domain.clamped(nearer) if self.model.domain else nearer
        g, gradient = step.sde.diffusion(t, step.y).detach(), self._gradient(t, nearer, row)
        variance = _across(gradient, g).square().sum(1, keepdim=True)
        change = (gradient * (after - y)).sum(1, keepdim=True)
        may_return = torch.where(closing, change, -change) >= least
        bridge = _Bridge(a, b, variance, gradient, g, may_return)

        def go_on(step: Step, end: End, *_: object) -> Tensor:
            return torch.nn.functional.pad(end.y, (3, 0))

        # The slope of e may understate how near the surface is, so the furthest swing is tried.
        swing = 0.5 * NEGLIGIBLE * step.inc.h * variance
        possible = self.beyond(t, nearer + swing.sqrt() * bridge.outwards, row)
        possible = (possible | may_return | ~(a * b > swing)) & (largest(end.y) < math.inf)
        packed = branch(possible, self._cross, go_on, step, end, bridge)
        share, shift, abrupt = packed[:, :1].detach(), packed[:, 1:2], packed[:, 2:3].detach()
        stopped = share > 0
        time = torch.where(stopped, _between(t, end.t, share), end.t)
        end = End(time, packed[:, 3:], end.verdict.masked_fill(stopped, STOPPED), end.jumped)
        memory = _Memory(own.memory.start, (stopped & (variance > 0)).long(), abrupt.long())
        return end, Carried(shift, memory)

    def _cross(self, step: Step, end: End, bridge: _Bridge) -> Tensor:
        noisy = bridge.variance > 0
        a, b = self._distances(step, end, bridge).split(1, 1)
        inside = noisy & (a > 0) & (b > 0)
        variance = torch.where(noisy, bridge.variance, 1)
        # The likeliest excursion is along the noise, and turns at the share a/(a + b).
        mirrored = step.y - 2 * a / variance * along(bridge.g, _across(bridge.gradient, bridge.g))
        rarity = 2 * a * b / (step.inc.h * variance)
        if self.model.domain and self.model.domain.natural:
            measured = bridge._replace(a=a, b=b, variance=variance)
            rarity = self._rarity_on_a_bound(step, measured, mirrored.detach(), rarity)
        unseen = inside & (rarity < self._excursion(step.place, bridge.gradient))
        far = torch.where(unseen, mirrored, end.y)
        reach = torch.where(unseen, (2 * a / (a + b)).clamp(max=1), 1)
        bridge = bridge._replace(may_return=unseen | bridge.may_return)
        return self._stop(step, end, far, reach, bridge)

    def _distances(self, step: Step, end: End, bridge: _Bridge) -> Tensor:
        """Two columns: what e would be at both ends if it were linear along the noise. They are 0
        where the noise cannot reach the surface."""
        (a, b, variance, gradient, _, _), row = bridge, step.place.row
        ends = (step.place.t, step.y.detach(), a), (end.t, end.y.detach(), b)
        outwards, inside = bridge.outwards, (variance > 0) & (b > 0)
        bent = [
            ~((self._value(t, y + 0.5 * e * outwards, row) - 0.5 * e).abs() <= _STRAIGHT * e)
            for t, y, e in ends
        ]

        def measured() -> Tensor:
            change = (gradient * (end.y - step.y).detach()).sum(1, keepdim=True)
            furthest = (0.5 * NEGLIGIBLE * step.inc.h * variance).sqrt() + change.abs()

            def distance(t: Tensor, y: Tensor, e: Tensor) -> Tensor:
                def value(s: Tensor) -> Tensor:
                    return self._value(t, y + s * furthest * outwards, row).detach()

                root = first_root(value, e, inside, may_return=inside)
                return torch.where(root.found, root.after * furthest, 0)

            return torch.cat([distance(*x) for x in ends], 1)

        return branch(inside & (bent[0] | bent[1]), measured, lambda: torch.cat([a, b], 1))

    def _rarity_on_a_bound(
        self, step: Step, bridge: _Bridge, mirrored: Tensor, usual: Tensor
    ) -> Tensor:
        """Minus the logarithm of the chance to cross, if the surface is a bound without noise.

        There e is taken for a squared Bessel process, whose bridge touches zero with a chance of
        about 2 sin(πν) exp(-8√(ab)/σ²h). Feller's ν = 2·drift/σ² must be between 0 and 1.
        """
        (a, b, variance, gradient, *_), t, row = bridge, step.place.t, step.place.row
        on_bound = self._value(t, mirrored, row) == 0  # The event sees it clamped.
        g = self.model.evaluate("g", t, torch.where(on_bound, mirrored, step.y), row)
        quiet = _across(gradient, g).square().sum(1, keepdim=True) < _QUIET * variance
        nu = 2 * a * (gradient * step.sde.drift(t, step.y)).sum(1, keepdim=True) / variance
        weight = torch.where((nu > 0) & (nu < 1), 2 * (math.pi * nu).sin(), 0)
        return torch.where(quiet, 4 * (a / b).sqrt() * usual - weight.log(), usual).detach()

    def _excursion(self, place: MeshPlace, gradient: Tensor) -> Tensor:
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

    def _stop(self, step: Step, end: End, far: Tensor, reach: Tensor, bridge: _Bridge) -> Tensor:
        """Looks for the surface on the way to `far`, which lies at the share `reach` of the step.

        The columns are the share at which the path stops or 0, its time's shift, whether the stop
        is abrupt, and the state.
        """

        def point(s: Tensor) -> Tensor:
            return (1 - s) * step.y + s * far

        def value(s: Tensor, push: Tensor | float = 0.0) -> Tensor:
            return self._within(step, end, s * reach, (point(s) + push).detach()).detach()

        a, noisy = bridge.a, bridge.variance > 0
        crossed, before, after = first_root(value, a, a > 0, bridge.may_return)
        y, shift = point(after), torch.zeros_like(a)
        if self.model.differentiable:
            y, shift = self._moving(step, end, after * reach, y, point(before), crossed & ~noisy)
        y = self.model.domain.clamped(y) if self.model.domain else y
        # Without a slope only the drift's crossings are found, and none has a derivative.
        push = far - step.y if self.model.differentiable else along(bridge.g, step.inc.dW)
        abrupt = (largest(bridge.gradient) == 0) | (value(before) > _JUMP * a)
        abrupt = crossed & abrupt & ~(value(before, push) > 0)
        share = torch.where(crossed, after * reach, 0)
        return torch.cat([share, shift, abrupt.to(a.dtype), torch.where(crossed, y, end.y)], 1)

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

    def report(self, own: Carried, place: MeshPlace, status: Tensor) -> dict[str, Tensor]:
        return {"t_event": torch.where(status == STOPPED, place.t + own.columns, math.nan)[:, 0]}

    def doubt(self, own: Carried, place: MeshPlace, status: Tensor) -> str | None:
        if ((status == STOPPED) & (place.step == 0)).all():
            return (
                "Every path stopped at its start, where event(t, y) <= 0 already. A path runs "
                "while the event is positive, and does not wait for a change of sign as in SciPy. "
                "Negate the event."
            )
        if own.memory.abrupt.sum() > _MOSTLY_SMOOTH * (status == STOPPED).sum():
            return (
                "The event jumps at its surface or is flat before it, as an indicator is. So paths "
                "that cross and return within a step are missed, the times come out too late, and "
                "they have no gradient. Return a number that falls steadily to zero, such as the "
                "distance: 1 - y[:, 0] in place of y[:, 0] < 1."
            )
        if self.model.differentiable and own.memory.noisy.any():
            return (
                "Noise crosses the event's surface, so the time of the event is no differentiable "
                "function of the path. Gradients of t_event and of the stopped states leave out "
                f"that the event moves, so the gradient may be far off. {USE_DIFFERENCES}"
            )
        return None


def _across(gradient: Tensor, g: Tensor) -> Tensor:
    """What each channel of the noise does to e."""
    return gradient * g if g.dim() == 2 else (gradient[:, :, None] * g).sum(1)


def _between(t: Tensor, end: Tensor, share: Tensor) -> Tensor:
    return end - (1 - share.double()) * (end - t)
