"""Adds pairs of solves until it is clear on which side of a limit the error lies."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..engines.choice import DEVICE_FAULTS
from ..errors import NotFusable
from . import budget
from .budget import Effort
from .laws import Comparison, Feature
from .pairs import REFINEMENT, Pair, Pairs, Plan

_SURE = 0.5  # Of the sampling noise: about two standard errors.
_CLOSER_SHARE = 0.25  # Of the budget, for a model that reads the time.
_WELL_ABOVE = 2  # A few paths know their spread only roughly.
UNCLEAR = 0.05  # Spreads. A sample that cannot rule out so much has not settled the matter.
_GAIN_OF_DOUBLING = 2**3 - 1  # Times the error, at the highest order of our schemes.
_CONFIRMED = 2.5  # Standard errors, for one combination of features that was foretold.
_LEAST_REACHED = 0.5  # The share of the paths that must not be cut off.


class NotMeasured(Exception):
    """Its text says why."""


def why_not_measured(error: Exception) -> str:
    if isinstance(error, DEVICE_FAULTS):
        raise error
    return str(error) if isinstance(error, NotMeasured) else f"the sample raised {error!r}"


class Measurement(NamedTuple):
    error: float  # The largest difference beyond sampling noise, in spreads.
    at_most: float  # No difference is likely to be larger.
    suspected: float  # Some difference is likely to be as large.
    paths: int
    share: float  # Of the span.
    feature: Feature  # Where the error is.
    time: float | None  # Of that feature, or the last. It runs in the solve's own direction.
    moments: tuple[float, ...]  # There: the coarse and the fine mean, and then both spreads.
    refinement: int = REFINEMENT


class Sampler:
    """Ever larger pairs of solves, for as long as the `allowed` seconds last.

    A `search` knows only roughly how many steps to expect. It starts with few paths, and lets them
    take as many steps as its seconds buy.
    """

    def __init__(
        self,
        pairs: Pairs,
        effort: Effort,
        engine: str,
        allowed: float,
        compiled: bool = False,
        search: bool = False,
    ) -> None:
        if pairs.shared_clock and pairs.dynamics.schedule.per_path:
            raise NotMeasured("paths with their own times on a shared clock have no common cells")
        self.pairs, self.allowed, self._search = pairs, allowed, search
        self.spent = self.first_price = 0.0
        self.effort = self.finer_effort = effort  # Of the coarse solve, and of the fine one.
        self.plan = self._planned(engine, compiled)
        self._closer = self._planned_closer_look()
        self._reserved = self._closer[0].seconds if self._closer else 0.0

    def _planned_closer_look(self) -> tuple[Plan, int] | None:
        pairs, plan = self.pairs, self.plan
        if not (pairs.timed and plan.fused and plan.share == 1) or pairs.every_output:
            return None
        allowed = min(_CLOSER_SHARE * self.allowed, self.allowed - plan.seconds)
        if self._search:  # Its budget is only a limit, and it has to be quick.
            allowed = min(allowed, budget.FIRST_SECONDS * _CLOSER_SHARE)
        return budget.for_a_closer_look(pairs, self.effort, allowed)

    def _by_longer_steps(
        self, comparison: Comparison, found: Measurement, limit: float
    ) -> Measurement | None:
        """Pairs that drift apart, as the phases of an orbit do, leave much noise in many features.
        Steps twice as long have several times the error, and so foretell one to test."""
        if found.at_most <= UNCLEAR or not self.plan.fused:
            return None
        share, price = self.plan.share, self.plan.seconds * 1.5 / (1 + REFINEMENT)
        plan = self.plan._replace(seconds=price, most_steps=1.5 * self.effort.most_steps * share)
        pair = self._extra_pair(plan, refinement=2, longer=2)
        doubled, own = Comparison(pair, interacting=False).moments, comparison.moments
        if doubled.mean.shape != own.mean.shape:
            return None
        foretold = (doubled.mean.abs() - doubled.noise) / _GAIN_OF_DOUBLING
        signs = doubled.mean.sign() * (foretold > limit)
        known = torch.minimum(signs * own.mean - own.stderr, foretold)
        weights = (signs / own.stderr).nan_to_num(0, 0, 0)
        if known.max() > limit and comparison.standard_errors_along(weights) > _CONFIRMED:
            return _summary(comparison, share, known)
        return None

    def _closer_look(self, limit: float) -> Measurement | None:
        """A pulse in time can fall between the quarters of a step too. It hits all paths alike, so
        a few with far shorter steps show it. None unless they find an error well above `limit`."""
        if not (self._closer and self.plan.fused):
            return None
        found = _summary(Comparison(self._extra_pair(*self._closer), interacting=False), 1.0)
        return found if found.error > _WELL_ABOVE * limit else None

    def _extra_pair(self, plan: Plan, refinement: int, longer: int = 1) -> Pair:
        self.spent, self.first_price = self.spent + plan.seconds, self.first_price + plan.seconds
        return self.pairs.solve(0, plan, refinement, longer)

    def _planned(self, engine: str, compiled: bool) -> Plan:
        pairs, effort = self.pairs, self.effort
        whole = self._search or pairs.is_a_stretch
        if not (plan := budget.plan(pairs, effort, engine, self.allowed, compiled, whole)):
            raise NotMeasured("it would cost too much")
        if self._search and plan.fused:
            plan = budget.to_start_a_search(pairs, effort, plan.paths)
        steps = budget.affordable_steps(pairs, plan, self.allowed) * self._search
        return plan._replace(most_steps=max(plan.most_steps, steps))

    def __iter__(self) -> Iterator[Pair]:
        first = 0
        while True:
            paths = self.plan.paths
            try:
                pair = self.pairs.solve(first, self.plan)
            except NotFusable:  # Only a trace shows whether a plugin compiles.
                self.plan = self._planned("eager", False)
                continue
            price = budget.spent(self.pairs, self.plan, pair)
            self.first_price = self.first_price or price * (1 + self.pairs.interacting)
            self.spent += price
            unknown = (pair.coarse.cut_off | pair.fine.cut_off) & ~pair.ran_away
            if float(unknown.double().mean()) > 1 - _LEAST_REACHED:
                raise NotMeasured("it would cost too much")
            steps = pair.fine.steps.double()
            self.finer_effort = Effort(float(steps.mean()), float(steps.max()))
            yield pair.of_every(budget.stride_of_compared(self.pairs))

            first, left = first + paths, self.allowed - self._reserved - self.spent
            more = min(first, budget.most_paths(self.pairs))
            if price * more / paths <= left:
                self.plan = self.plan._replace(paths=more)
            elif price > left and first > paths * self.pairs.interacting:
                return

    def measured(
        self,
        is_enough: Callable[[Measurement], bool],
        limit: float,
        least_units: Tensor | None = None,
    ) -> Measurement:
        """Of all pairs, once that `is_enough`. Where the paths interact, one pair says nothing."""
        interacting, comparison, found = self.pairs.interacting, None, None
        for count, pair in enumerate(self, 1):
            if comparison is None:
                comparison = Comparison(pair, interacting, least_units)
            else:
                comparison.add(pair)
            if count > interacting and comparison.moments.paths > 1:
                found = _summary(comparison, self.plan.share)
                if is_enough(found):
                    break
        if found is None or comparison is None:
            raise NotMeasured("it would cost too much")
        if found.error > limit:
            return found
        # Other steps may yet show an error.
        return self._closer_look(limit) or self._by_longer_steps(comparison, found, limit) or found


def _summary(comparison: Comparison, share: float, known: Tensor | None = None) -> Measurement:
    """`known` has the errors that other evidence has established, by feature."""
    size, noise = comparison.moments.mean.abs(), comparison.moments.noise
    # A difference that is surely there needs no more allowance for being one of many.
    beyond = size - noise * torch.where(size > noise, _SURE, 1.0)
    beyond = beyond if known is None else beyond.maximum(known)
    feature, pair = comparison.feature(int(beyond.argmax())), comparison.first
    index = -1 if feature.time is None else feature.time
    time = None if pair.times is None else float(pair.times[index])
    moments: tuple[float, ...] = ()
    if isinstance(feature.subject, int):
        ys = torch.stack([x.ys[index, :, feature.subject] for x in pair[:2]]).double()
        means = ys.nanmean(1)
        moments = *means.tolist(), *(ys - means[:, None]).square().nanmean(1).sqrt().tolist()
        if feature.time is not None and abs(moments[0] - moments[1]) > max(moments[2:]):
            feature = feature._replace(aspect="mean")  # So large a shift moves every feature.
    error, at_most, suspected = (
        max(0.0, float(x.max())) for x in (beyond, size + _SURE * noise, size - _SURE * noise)
    )
    paths = comparison.moments.paths
    where = feature, time, moments
    return Measurement(error, at_most, suspected, paths, share, *where, pair.refinement)
