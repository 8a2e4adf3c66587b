"""What is carried from step to step. The engines treat it as a tree of tensors, and name no more
of it than they must, so a new field reaches both of them and both backward passes by itself."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..schedule import MeshPlace
from ..solution import Steps

RUNNING, STOPPED = -1, -2


class StepInput(NamedTuple):
    """All that a step reads. Every tensor has shape (batch, k)."""

    place: MeshPlace
    y: Tensor
    """What gradients flow through: the model's coordinates, and then each rule's columns."""
    memory: tuple[Any, ...]
    """What they do not flow through: the solver's memory, and then each rule's."""


class State(NamedTuple):
    step_input: StepInput
    status: Tensor  # RUNNING, STOPPED, or a Status.
    n_backstop: Tensor
    observed: tuple[Any, ...]  # Each observer's memory.

    @property
    def place(self) -> MeshPlace:
        return self.step_input.place

    @property
    def y(self) -> Tensor:
        return self.step_input.y

    def with_y(self, y: Tensor) -> State:
        return self._replace(step_input=self.step_input._replace(y=y))


class Move(NamedTuple):
    """A step's outcome, before it is committed."""

    t: Tensor
    y: Tensor
    memory: tuple[Any, ...]
    backstop: Tensor
    verdict: Tensor  # 0, or what a rule found: STOPPED, or the Status of a failure.
    failed: Tensor
    notable: Tensor  # Whether more than the point needs updating.


class Outcome(NamedTuple):
    """`ys` is valid before each path's last slot only."""

    ys: Tensor
    state: State
    steps: Steps | None = None

    def completed(self) -> Tensor:
        """`ys`, and where a path did not get to: its last state, or NaN if it failed."""
        ys, state = self.ys, self.state
        if int(state.place.slot.min()) >= len(ys):
            return ys
        reached = torch.arange(len(ys), device=ys.device)[:, None, None] < state.place.slot
        last = state.y[:, : ys.shape[2]].masked_fill(state.status > 0, math.nan)
        return torch.where(reached, ys, last)
