"""The controller behind `rtol` and `atol`."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..arguments import real_number
from ..interfaces import Attempt, Controller
from ..model.ito import ItoSDE
from ..noise.increment import without_area
from ..rows import largest, while_loop
from .rate import RateBounded, RateMemory

DEFAULT_RTOL = 1e-3
_LOOSEST = 0.05  # A coarser step near a wall or an event would save next to nothing.
_AIM = 0.6  # Of the tolerance. The error of a noisy step scatters around this.
_MISSED = 2  # Times the tolerance. Noise alone takes many steps' errors somewhat beyond it.
_LEAST_FACTOR, _MOST_FACTOR = 0.2, 2  # From one step to the next, as in solvers for ODEs.
_STABLE = 0.5  # θ. Twice that is well within the explicit scheme's region of stability.
_BRIEFLY = 2048  # Steps.
_NEGLIGIBLE = 1e-6  # Of a coordinate's largest size so far. It stands in for atol.
_UNKNOWN_SIZE = 1e-3  # Of the largest coordinate, for one that has not begun to move.


class _Memory(NamedTuple):
    rates: RateMemory
    h: Tensor  # What the last step's error suggests, or what was planned for the step under way.
    short: Tensor  # Steps below h_lasting.
    missed: Tensor  # Steps whose error was too large though they could be no shorter.
    pending: Tensor  # The same, in a brief run that may yet prove a runaway to an event.
    size: Tensor  # Of each coordinate, the largest so far.


class ErrorBounded(Controller):
    """Keeps each step's estimated error near atol + rtol·|y|, within the limit of stability.

    No step is rejected, since that would bias the noise. The last step's error sets the next step,
    and a trial with stand-in noise shortens it where the model is about to change. Steps may go
    down to `h_min` briefly, as in a fast start, and after that to `h_lasting`, so a solve ends.
    """

    remote_floor = True
    tolerated_error = math.inf  # The tolerances say what is tolerated.

    def __init__(
        self, h_max: float, h_lasting: float, h_min: float, rtol: float, atol: float | None
    ) -> None:
        super().__init__(h_max, h_max / h_min)
        self.h_lasting = max(h_lasting, self.h_min)
        self.rtol = real_number("rtol", rtol)
        self.atol = None if atol is None else real_number("atol", atol)
        if min(self.rtol, self.atol or 0) < 0 or self.rtol == self.atol == 0:
            raise ValueError(
                f"rtol and atol must not be negative or both 0, but they are {rtol} and {atol}."
            )
        self.stability = RateBounded(h_max, self.rho, theta=_STABLE)

    @property
    def relative_accuracy(self) -> float:
        """For what has no unit of the state, such as an event's time or a count of jumps."""
        return min(self.rtol or DEFAULT_RTOL, _LOOSEST)

    def first_memory(self, y: Tensor) -> _Memory:
        rates = self.stability.first_memory(y)
        zero = rates.steps
        return _Memory(rates, rates.h + self.h_max, zero, zero, zero, y.detach().abs())

    def _floor(self, memory: _Memory) -> Tensor:
        floor = torch.full_like(memory.h, self.h_min)
        return floor.masked_fill(memory.short >= _BRIEFLY, self.h_lasting)

    def plan(self, sde: ItoSDE, t: Tensor, y: Tensor, memory: _Memory) -> tuple[Tensor, _Memory]:
        stable, rates = self.stability.plan(sde, t, y, memory.rates)
        f, floor = sde.drift(t, y).detach(), self._floor(memory)

        def trial(h: Tensor, size: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            end = sde.end_of_step(t, h)
            length = (end - t).clamp(min=0).to(y.dtype)
            stand_in = without_area(length, length.sqrt().expand(len(y), sde.m))
            noise, drifted = sde.euler_noise_term(t, y, stand_in), y + length * f
            error = length * (sde.drift(end, drifted + noise) - f).abs()
            if sde.g_depends_on:
                error = error + (sde.euler_noise_term(end, drifted, stand_in) - noise).abs()
            after = drifted + noise
            if self.atol is None:
                size = _first_sizes(size, (after.abs() + error).detach())
            excess = self._excess(0.5 * error, y, after, length, rates, size)
            return h, excess.detach(), size

        h, _, size = while_loop(
            lambda h, excess, _: ~(excess <= _MISSED) & (h > floor),
            lambda h, excess, size: trial(h * _factor(excess).clamp(min=_LEAST_FACTOR), size),
            trial(torch.maximum(torch.minimum(stable, memory.h), floor), memory.size),
        )
        h = torch.maximum(h, floor)
        return h, memory._replace(rates=rates, h=h, size=size)

    def _tolerance(self, y: Tensor, after: Tensor, size: Tensor) -> Tensor:
        tiny = torch.finfo(y.dtype).tiny
        atol = _NEGLIGIBLE * size + tiny if self.atol is None else max(self.atol, tiny)
        return self.rtol * torch.maximum(y.abs(), after.abs()) + atol

    def _excess(
        self, error: Tensor, y: Tensor, after: Tensor, h: Tensor, rates: RateMemory, size: Tensor
    ) -> Tensor:
        """The error over the tolerance. The corrections miss Milstein's next term in the noise,
        which is all the error that dX = X dW has, so its size is added."""
        triple_integral = 0.25 * h * rates.noise_rate.to(y.dtype) * (after - y).abs()
        return largest((error.abs() + triple_integral) / self._tolerance(y, after, size)).double()

    def review(self, sde: ItoSDE, step: Attempt, memory: _Memory) -> tuple[Tensor, _Memory]:
        needs_backstop, rates = self.stability.review(sde, step, memory.rates)
        y, after, size = step.y, step.predicted, memory.size
        size = torch.maximum(size, y.abs()) if self.atol is None else size
        excess = self._excess(step.error, y, after, step.h, rates, size)
        # A step that an output time cut short may be followed by a much longer one.
        h = torch.minimum(step.h.double() * _factor(excess), _MOST_FACTOR * memory.h)
        tolerance = self._tolerance(y, after, size)
        lost_in_rounding = largest(torch.finfo(y.dtype).eps * y / tolerance) > 1
        unstable = step.h > 2 * rates.h
        at_floor = memory.h <= self._floor(memory)
        missed = (at_floor & (unstable | ~(excess <= _MISSED))) | lost_in_rounding
        brief, count = memory.h < self.h_lasting, memory.pending + missed
        pending = torch.where(brief, count, 0)
        h, short = torch.maximum(h, _LEAST_FACTOR * memory.h), memory.short + brief
        missed = memory.missed + count - pending
        return needs_backstop | unstable, _Memory(rates, h, short, missed, pending, size)

    def outdated(self, memory: _Memory, rows: Tensor) -> _Memory:
        return memory._replace(rates=self.stability.outdated(memory.rates, rows))

    def last_measure(self, memory: _Memory) -> tuple[Tensor, Tensor]:
        return self.stability.last_measure(memory.rates)

    def doubt(self, memory: _Memory) -> str | None:
        if not (paths := int(memory.missed.count_nonzero())):
            return None
        return (
            f"The tolerances ({self._settings}) could not be met on {paths} "
            f"of {len(memory.missed)} paths, at the smallest step of {self.h_lasting:.3g} or in "
            "the precision of y0. Loosen them, or use float64. If f or g jumps at known times, "
            "declare those as breakpoints."
        )

    def set_step(self, h_max: float) -> None:
        """All steps shrink with h_max. A step's error falls as its square."""
        ratio = min(1, h_max / self.h_max)
        self.rtol, self.atol = ratio**2 * self.rtol, self.atol and ratio**2 * self.atol
        self.h_lasting *= ratio
        self.stability.set_step(h_max)
        super().set_step(h_max)

    def advice(self, size: float) -> str:
        return "The tolerances are too tight for the smallest step, or the problem is very stiff."

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, {self._settings}"

    @property
    def _settings(self) -> str:
        return f"rtol={self.rtol:g}" + ("" if self.atol is None else f", atol={self.atol:g}")


def _first_sizes(size: Tensor, coming: Tensor) -> Tensor:
    """A coordinate that starts at zero takes its size from the first trial in which any moves."""
    size = torch.where(size > 0, size, coming.nan_to_num(0.0, 0.0, 0.0))
    return torch.where(size > 0, size, _UNKNOWN_SIZE * largest(size))


def _factor(excess: Tensor) -> Tensor:
    """By which to change a step, if its error grows as h². NaN gives 0."""
    return torch.where(excess < math.inf, (_AIM / excess.clamp(min=1e-30)).sqrt(), 0)
