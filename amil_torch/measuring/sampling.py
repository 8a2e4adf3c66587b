"""Adds pairs of solves until it is clear on which side of a limit the error lies."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch

from ..errors import NotFusable
from . import budget
from .budget import Effort, Plan
from .laws import Comparison, Feature
from .pairs import Pair, Pairs

_SURE = 0.5  # Of the sampling noise: about two standard errors.
_LEAST_REACHED = 0.5  # The share of the paths that must not be cut off.


class NotMeasured(Exception):
    """Its text says why."""


class Measurement(NamedTuple):
    error: float  # The largest difference beyond sampling noise, in spreads.
    at_most: float  # No difference is likely to be larger.
    suspected: float  # Some difference is likely to be as large.
    paths: int
    share: float  # Of the span.
    feature: Feature  # Where the error is.
    time: float | None  # Of that feature, or the last. It runs in the solve's own direction.
    moments: tuple[float, ...]  # There: the coarse and the fine mean, and then both spreads.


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

    def _planned(self, engine: str, compiled: bool) -> Plan:
        pairs, effort = self.pairs, self.effort
        if not (plan := budget.plan(pairs, effort, engine, self.allowed, compiled, self._search)):
            raise NotMeasured("it would cost too much")
        if self._search and plan.fused:
            plan = budget.priced(pairs, effort, True, min(plan.paths, budget.FEW_PATHS), 1.0)
        steps = budget.affordable_steps(pairs, plan, self.allowed) * self._search
        return plan._replace(most_steps=max(plan.most_steps, steps))

    def __iter__(self) -> Iterator[Pair]:
        first = 0
        while True:
            fused, paths, share, _, most_steps = self.plan
            try:
                pair = self.pairs.solve(first, paths, share, fused, most_steps)
            except NotFusable:  # Only a trace shows whether a plugin compiles.
                self.plan = self._planned("eager", False)
                continue
            price = budget.spent(self.pairs, self.plan, pair)
            self.first_price, self.spent = self.first_price or price, self.spent + price
            unknown = (pair.coarse.cut_off | pair.fine.cut_off) & ~pair.ran_away
            if float(unknown.double().mean()) > 1 - _LEAST_REACHED:
                raise NotMeasured("it would cost too much")
            steps = pair.fine.steps.double()
            self.finer_effort = Effort(float(steps.mean()), float(steps.max()))
            yield pair

            first, left = first + paths, self.allowed - self.spent
            more = min(first, budget.most_paths(self.pairs))
            if price * more / paths <= left:
                self.plan = self.plan._replace(paths=more)
            elif price > left:
                return


def measurements(sampler: Sampler) -> Iterator[Measurement]:
    """After each pair, of all so far. Where the paths interact, one pair says nothing."""
    model = sampler.pairs.dynamics.model
    interacting = bool(sampler.pairs.fixed_batch) and model.couples_rows
    comparison = None
    for count, pair in enumerate(sampler, 1):
        if comparison is None:
            comparison = Comparison(pair, interacting)
        else:
            comparison.add(pair)
        if count > interacting and comparison.moments.paths > 1:
            yield _summary(comparison, sampler.plan.share)


def _summary(comparison: Comparison, share: float) -> Measurement:
    size, noise = comparison.moments.mean.abs(), comparison.moments.noise
    feature, pair = comparison.feature(int((size - noise).argmax())), comparison.first
    index, times = -1 if feature.time is None else feature.time, pair.mesh.schedule.times
    time = float(times[pair.mesh.slots[index, 0], 0]) if times.shape[1] == 1 else None
    moments: tuple[float, ...] = ()
    if isinstance(feature.subject, int):
        ys = torch.stack([x.ys[index, :, feature.subject] for x in pair[:2]]).double()
        means = ys.nanmean(1)
        moments = *means.tolist(), *(ys - means[:, None]).square().nanmean(1).sqrt().tolist()
    error, at_most, suspected = (
        max(0.0, float((size + k * noise).max())) for k in (-1, _SURE, -_SURE)
    )
    paths = comparison.moments.paths
    return Measurement(error, at_most, suspected, paths, share, feature, time, moments)
