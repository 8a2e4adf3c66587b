"""The default controller, which goes by how fast the model changes with the state."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..arguments import real_number
from ..interfaces import Attempt, Controller
from ..model.ito import ItoSDE
from ..noise.increment import spread
from ..rows import branch, largest, refreshed, while_loop, within
from .guard import overshoots

_LONGEST_WAIT = 32  # Steps between two measurements of a steady rate. Each costs a few steps.
_STEADY = 0.1  # Times θ. A smaller change of hλ since the last measurement moves no step by much.
_LOW, _LONGER_IF_LOW = 1 / 16, 4  # Times θ, an hλ that is far from setting the step, and its wait.
_NETWORK_WAIT = 8  # Steps. A measurement of a deep network costs about as many.
_SLACK = 0.5  # Times θ. Below this hλ, the rate may double before it sets the step.
# The range of corrections that call for a measurement. At h = θ/λ one is about θ/2 of the move.
_LEAST_LIMIT, _LIMIT_RANGE = 1 / 8, 5
_FADING, _SLOWEST_FADING = 0.8, 0.95  # Of what is remembered.
_ROOM_AT_THE_END = 1.5  # Times θ. A rate that grows gently must not halve every step.


class RateMemory(NamedTuple):
    """Measuring the rate costs several steps' worth, so it is done only when it may have moved."""

    h: Tensor
    rate: Tensor
    noise_rate: Tensor
    wait: Tensor  # The rate is measured at least at the multiples of this power of two.
    steps: Tensor  # The next such multiple.
    # What each step updates has the type of y, since wider numbers would halve a kernel's speed.
    left: Tensor  # The steps until then.
    stale: Tensor  # 1 if the rate must be measured before the next step.
    typical_move: Tensor  # How far each coordinate has lately moved in a step: its own unit.
    fading: Tensor  # Of that move, in each step. It keeps up with a decay at the rate.
    relative_correction: Tensor  # The last step's largest correction, in those units.
    limit: Tensor  # A larger correction calls for a measurement.


class RateBounded(Controller):
    """h = θ/λ, between h_max/ρ and h_max, where λ is the faster of two rates.

    One is the drift's, the spectral radius of Df. The other is the noise's, Σ_i ρ(Dg_i)². No change
    of origin, units or axes alters them.

    Args:
        h_max: The longest step.
        rho: The longest step over the shortest, at which the backstop takes over.
        theta: The step as a share of the model's time scale 1/λ. Lower is more accurate.
    """

    remote_floor = True
    tolerated_error = 0.08

    def __init__(self, h_max: float, rho: float = 1024, theta: float = 0.25) -> None:
        super().__init__(h_max, rho)
        self.theta = real_number("theta", theta, above=0)

    def forward(self, sde: ItoSDE, t: Tensor, y: Tensor) -> Tensor:
        return self._measured(sde, t, y, self.first_memory(y)).h

    def first_memory(self, y: Tensor) -> RateMemory:
        one = torch.ones_like(y[:, :1], dtype=torch.int64)
        zero = torch.zeros_like(one, dtype=torch.float64)
        typical_move, own = torch.zeros_like(y), zero.to(y.dtype)
        return RateMemory(zero, zero, zero, one, 0 * one, own, own + 1, typical_move, own, own, own)

    def plan(
        self, sde: ItoSDE, t: Tensor, y: Tensor, memory: RateMemory
    ) -> tuple[Tensor, RateMemory]:
        sde._repeat_draws()
        memory = refreshed(lambda x: x.stale, lambda x: self._measured(sde, t, y, x), memory)
        # Only a review can vouch for the rate, and a scheme without an error estimate gets none.
        return memory.h, memory._replace(stale=torch.ones_like(memory.stale))

    def _measured(self, sde: ItoSDE, t: Tensor, y: Tensor, memory: RateMemory) -> RateMemory:
        units, taken = memory.typical_move, memory.steps - memory.left.long()
        if sde.d > 2:  # Before the first step, the coming move must stand in for the recent ones.
            coming = self.h_max * sde.drift(t, y).detach().abs() + spread(
                sde.diffusion(t, y), self.h_max
            )
            units = torch.where(taken == 0, coming, units)
        rate, noise_rate = _rates(sde, t, y, units)
        h = (self.theta / rate).clamp(self.h_min, self.h_max)
        steady = (rate - memory.rate).abs() * h < _STEADY * self.theta
        longer = (2 * memory.wait).clamp(max=_LONGEST_WAIT)
        low = rate * h < _LOW * self.theta
        wait = torch.where(steady, torch.where(low, _LONGER_IF_LOW * longer, longer), 1)
        limit = self._limit(sde.d, memory)
        if sde._model.is_network:  # A measurement costs many steps, so the corrections keep watch.
            slack = rate * h < _SLACK * self.theta
            wait = torch.where(slack, wait.clamp(min=_LONGEST_WAIT), wait.clamp(min=_NETWORK_WAIT))
            limit = torch.where(slack, min(1, _LIMIT_RANGE * self._least_limit(sde.d)), limit)
        if not sde.autonomous:
            horizon = self._safe_horizon(sde, t, y, units, rate, h, wait * h)
            h, wait = (
                torch.minimum(h, horizon),
                (horizon / h).clamp(min=1).log2().floor().exp2().long(),
            )
        due = (taken | (wait - 1)) + 1
        return memory._replace(
            h=h,
            rate=rate,
            noise_rate=noise_rate,
            stale=torch.zeros_like(memory.stale),
            wait=wait,
            steps=due,
            left=(due - taken).to(y.dtype),
            fading=(1 - rate * h).clamp(_FADING, _SLOWEST_FADING).to(y.dtype),
            limit=limit,
        )

    def _safe_horizon(
        self,
        sde: ItoSDE,
        t: Tensor,
        y: Tensor,
        units: Tensor,
        rate: Tensor,
        h: Tensor,
        horizon: Tensor,
    ) -> Tensor:
        """Halves the time until the next measurement, and then the step, while time alone raises
        the rate too far by then. At the end of a diffusion sampler it leaps within one step."""

        def look(horizon: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
            end = sde._ahead(t, horizon, h)
            step, halved = torch.minimum(h, end - t), (0.5 * (end - t)).clamp(min=self.h_min)
            later = _rates(sde, end, y, units)[0]
            too_long = (later > rate) & (step * later > _ROOM_AT_THE_END * self.theta)
            halved = torch.where(horizon > h, torch.maximum(halved, h), halved)
            shorter = sde._common(torch.where(too_long, halved, horizon))
            return shorter, (shorter < horizon).long()

        start = -sde._common(-horizon), torch.ones_like(h, dtype=torch.int64)  # The longest.
        return while_loop(lambda _, shortened: shortened > 0, look, start)[0].minimum(horizon)

    def _least_limit(self, d: int) -> float:
        return _LEAST_LIMIT * self.theta * math.sqrt(1 + 2 * math.log(d))

    def _limit(self, d: int, memory: RateMemory) -> Tensor:
        """Twice the corrections that measurements have lately found harmless, within bounds.

        The largest of many noisy ratios stands out by chance, so there is a floor. A coordinate
        that turns round has one too, which must not hide a growing rate, so there is a ceiling.
        """
        floor = self._least_limit(d)
        harmless = torch.maximum(2 * memory.relative_correction, _FADING * memory.limit)
        return (
            torch.where(memory.relative_correction <= 1, harmless, 0)
            .clamp(floor, _LIMIT_RANGE * floor)
            .clamp(max=1)
        )

    def review(self, sde: ItoSDE, step: Attempt, memory: RateMemory) -> tuple[Tensor, RateMemory]:
        """The correction is about hλ/2 times the step, so it shows when λ has grown."""
        tiny = torch.finfo(step.y.dtype).tiny
        faded = memory.fading * memory.typical_move + tiny
        least = _at_least(step.spread, faded)  # A move may be small by chance.
        typical_move = _at_least((step.predicted - step.y).abs(), least)
        relative_correction = largest(step.error / typical_move)
        suspect = ~(relative_correction <= 1)
        needs_backstop = branch(
            suspect, lambda: overshoots(sde, step, typical_move), lambda: suspect
        )
        if sde._model.is_network:  # Of its many coordinates, one always stands out by chance.
            relative_correction = (step.error / typical_move).square().mean(1, keepdim=True).sqrt()
        left = memory.left - 1
        stale = ~((relative_correction <= memory.limit) & (left > 0))
        return needs_backstop, memory._replace(
            stale=stale.to(left.dtype),
            left=left,
            # A step that overshot says nothing of the usual ones.
            typical_move=torch.where(needs_backstop, memory.typical_move, typical_move),
            relative_correction=relative_correction,
        )

    def outdated(self, memory: RateMemory, rows: Tensor) -> RateMemory:
        return memory._replace(stale=memory.stale.masked_fill(rows, 1))

    def last_measure(self, memory: RateMemory) -> tuple[Tensor, Tensor]:
        return memory.h, memory.rate

    def set_step(self, h_max: float) -> None:
        """θ shrinks with h_max, or the steps that the rate sets would never get shorter."""
        self.theta *= min(1, h_max / self.h_max)
        super().set_step(h_max)

    def advice(self, size: float) -> str:
        return (
            f"It takes over where the model's rate exceeds theta·rho/h_max = "
            f"{self.theta / self.h_min:.3g}, and is only of first order. Lower dt (h_max)."
        )

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, theta={self.theta:g}"


def _at_least(x: Tensor, floor: Tensor) -> Tensor:
    """A maximum in one instruction, for a `floor` that is NaN only where `x` is."""
    return x.clamp(min=within(floor, 0, math.inf))


def _rates(sde: ItoSDE, t: Tensor, y: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
    """λ, and the noise's own rate."""
    noise_rate = sde.noise_rate(t, y, units).double()
    return torch.maximum(sde.drift_rate(t, y, units).double(), noise_rate), noise_rate
