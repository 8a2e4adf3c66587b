"""Whether the backstop took most of the steps."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from ..solvers import AdaptiveMilstein
from ..stepping.dynamics import Dynamics
from ..stepping.observer import PROBE_FIRST, Observer
from ..stepping.state import Move, StepInput
from .finished import Finished


class ForcedSteps(Observer):
    """Counts the backstop's steps that no output time had cut short."""

    def start(self, dynamics: Dynamics, first: StepInput) -> Tensor:
        return torch.zeros_like(first.place.row)

    def settled(self, dynamics: Dynamics, count: Tensor, before: StepInput, move: Move) -> Tensor:
        return count + (move.backstop & (move.t < before.place.target))


def doubts(solve: Finished) -> Iterator[str]:
    dynamics, state = solve.dynamics, solve.state
    forced, steps = int(solve.observed(ForcedSteps).sum()), int(state.place.step.sum())
    if isinstance(dynamics.solver, AdaptiveMilstein) and forced > max(steps / 2, PROBE_FIRST):
        sizes = dynamics.coordinates(state.y).detach().norm(dim=1)
        advice = dynamics.solver.controller.advice(float(sizes.max()))
        yield f"The backstop took {forced / steps:.0%} of the steps, which is slow. {advice}"
