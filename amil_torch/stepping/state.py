"""What is carried from step to step. The engines treat it as a tree of tensors, and name no more
of it than they must, so a new field reaches both of them and both backward passes by itself."""

from __future__ import annotations

from typing import Any, NamedTuple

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


class SampledState(NamedTuple):
    """One state that each path passed through, for the checks that follow a solve."""

    t: Tensor
    y: Tensor
    h: Tensor  # The mean step just before it, or 0 until there has been a probe.
    rate: Tensor  # How fast the drift changes there.
    n_stiff: Tensor  # How many probes found the step long for that rate.
    due: Tensor  # When to take it, on a path that is never stiff.


class Impact(NamedTuple):
    """The backstop's last step on each path: its length, or 0 if there was none, and its end."""

    h: Tensor
    t: Tensor
    y: Tensor


class State(NamedTuple):
    step_input: StepInput
    status: Tensor  # RUNNING, STOPPED, or a Status.
    n_backstop: Tensor
    n_forced: Tensor  # Backstop steps that no output time had cut short.
    witness: SampledState
    impact: Impact | None  # Kept where the backstop is a guard, and the model can oscillate.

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
