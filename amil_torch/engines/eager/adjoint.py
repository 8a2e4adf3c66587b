"""The eager discrete adjoint: keeps O(√steps) checkpoints, and replays the steps between them.

The noise is a function of the path and the step, so a replay is exact. The SDE is never
integrated backwards, which would be unstable for a superlinear drift.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import internals
from ...errors import SolveError, warn
from ...model.analysis.saved_state import SavedState
from ...progress import Progress
from ...stepping.dynamics import Dynamics
from ...stepping.state import Outcome, State
from ...transforms import graph_break, without_autocast
from . import loop
from .fixed_steps import SHORT_RUN
from .loop import LoopCarry, Stepper
from .replay_check import ReplayCheck, agree

# A step's graph is far larger than a state, so many checkpoints balance a short segment.
_CHECKPOINTS_PER_STRIDE = 8
_CANNOT_REPLAY = (
    "The adjoint cannot replay the solve, because the model has changed since then, or it keeps "
    "state in a way that did not show. Call backward() before changing it, or use sdeint or solve "
    "with their defaults, which need no replay."
)


class _Checkpoint(NamedTuple):
    carry: LoopCarry
    draws: SavedState


@dataclasses.dataclass
class _History:
    dynamics: Dynamics
    trainable: Sequence[Tensor]  # Under save_on_cpu, the saved ones are copies without the hooks.
    checkpoints: list[_Checkpoint] = dataclasses.field(default_factory=list)
    stride: int = SHORT_RUN
    steps: int = 0
    failed: Tensor = dataclasses.field(init=False)

    def before_step(self, carry: LoopCarry) -> None:
        """The number of steps is not known ahead, so the stride doubles as they add up."""
        self.steps = carry.step + SHORT_RUN  # At most.
        if carry.step % self.stride:
            return
        self.checkpoints.append(_Checkpoint(carry, self.dynamics.model.inspection.random_state()))
        if len(self.checkpoints) > _CHECKPOINTS_PER_STRIDE * self.stride:
            self.checkpoints, self.stride = self.checkpoints[::2], 2 * self.stride


def run(
    dynamics: Dynamics,
    start: State,
    trainable: Sequence[Tensor],
    stop_at_failure: bool,
    record: bool,
    progress: Progress | None,
) -> Outcome:
    """Backpropagation stands in for a model that remembers its calls."""
    replay_check = ReplayCheck(dynamics, start)
    if not replay_check.answers_alike():
        return loop.run(dynamics, start, stop_at_failure, record, progress)
    history = _History(dynamics, trainable)
    with torch.no_grad():
        detached = start.with_y(start.y.detach())
        outcome = loop.run(
            dynamics, detached, stop_at_failure, record, progress, history.before_step
        )
    if not replay_check.answers_alike():
        warn(
            "The model changed its own state during the solve, so the adjoint cannot replay it. "
            "It is solved again, from that new state. To solve it once, use sdeint or solve with "
            "their defaults."
        )
        return loop.run(dynamics, start, stop_at_failure, record, progress)
    results, history.failed = (outcome.ys, outcome.state.y), outcome.state.status > 0
    ys, last = _Adjoint.apply(history, results, start.y, *trainable)  # type: ignore[no-untyped-call]
    return outcome._replace(ys=ys, state=outcome.state.with_y(last))


class _Adjoint(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, history: _History, results: tuple[Tensor, Tensor], *inputs: Tensor
    ) -> Any:
        ctx.history, ctx.last = history, results[1]
        ctx.save_for_backward(*inputs)  # So that autograd reports a change in place.
        return results[0].detach(), results[1].clone()

    @staticmethod
    @graph_break
    def backward(ctx: Any, by_ys: Tensor, by_last: Tensor) -> tuple[Tensor | None, ...]:
        history, (y0, *trainable) = ctx.history, ctx.saved_tensors
        if not history.dynamics.model.inspection.still_holds_its_parameters():
            raise SolveError(_CANNOT_REPLAY)
        with (
            history.dynamics.model.inspection.random_state(),
            without_autocast(y0.device.type),
            _as_leaves([y0, *trainable]),
            _without_hooks(history.trainable),
        ):
            return None, None, *_gradients(history, y0, trainable, ctx.last, by_ys, by_last)


def _gradients(
    history: _History,
    y0: Tensor,
    trainable: Sequence[Tensor],
    last: Tensor,
    by_ys: Tensor,
    by_last: Tensor,
) -> list[Tensor | None]:
    """With respect to y0 and to `trainable`."""
    checkpoints = history.checkpoints
    if torch.is_grad_enabled():  # The gradient needs a graph, so all steps are one segment from y0.
        checkpoints = [
            x._replace(carry=x.carry._replace(state=x.carry.state.with_y(y0)))
            for x in checkpoints[:1]
        ]
    totals: list[Tensor | None] = [None] * len(trainable)
    carried, end, expected = [by_last, torch.zeros_like(by_last)], history.steps, last
    for checkpoint in reversed(checkpoints):
        found = _through_segment(history, checkpoint, end, expected, by_ys, carried, trainable)
        carried = [torch.zeros_like(y0) if x is None else x for x in found[:2]]
        totals = list(map(_add, totals, found[2:]))
        end, expected = checkpoint.carry.step, checkpoint.carry.state.y
    by_first = torch.nn.functional.pad(by_ys[0], (0, y0.shape[1] - by_ys.shape[2]))
    return [by_first + carried[0], *totals]


def _add(a: Tensor | None, b: Tensor | None) -> Tensor | None:
    return b if a is None else a if b is None else a + b


@contextlib.contextmanager
def _as_leaves(tensors: Sequence[Tensor]) -> Iterator[None]:
    """Stops gradients at these tensors. If one is computed from another, the outer backward pass
    carries the gradient between them, and it must not be counted twice."""

    def block(gradients: Any) -> Any:
        return tuple(None if x is None else torch.zeros_like(x) for x in gradients)

    with contextlib.ExitStack() as hooks:
        for node in filter(None, (tensor.grad_fn for tensor in tensors)):
            hooks.enter_context(node.register_prehook(block))
        yield


@contextlib.contextmanager
def _without_hooks(tensors: Sequence[Tensor]) -> Iterator[None]:
    """A hook or `retain_grad` must see the whole gradient once, and not each segment's as well."""
    hooks = [(x, dict(x)) for x in map(internals.backward_hooks, tensors) if x]
    retained = [(x, x.grad) for x in tensors if x.retains_grad]
    for registered, _ in hooks:
        registered.clear()
    for tensor, _ in retained:
        tensor.grad = None
    try:
        yield
    finally:
        for registered, kept in hooks:
            registered.update(kept)
        for tensor, gradient in retained:
            tensor.grad = gradient


def _through_segment(
    history: _History,
    checkpoint: _Checkpoint,
    end: int,
    expected: Tensor,
    by_ys: Tensor,
    carried: Sequence[Tensor],
    trainable: Sequence[Tensor],
) -> Sequence[Tensor | None]:
    """Backpropagates from step `end` to the checkpoint's two states and to `trainable`."""
    carry, keep_graph = checkpoint.carry, torch.is_grad_enabled()
    y, safe_input = (
        x if x.requires_grad else x.detach().requires_grad_()
        for x in (carry.state.y, carry.safe_input.y)
    )
    carry = carry._replace(
        state=carry.state.with_y(y), safe_input=carry.safe_input._replace(y=safe_input)
    )
    reached: list[tuple[Tensor, Tensor]] = []
    checkpoint.draws.restore()
    # A probe would consume the random numbers of a model that draws them, as it did before.
    probing = not history.dynamics.model.inspection.traceable
    stepper = Stepper(
        history.dynamics,
        carry.state.place.path,
        lambda *output: reached.append(output),
        stop_at_failure=False,
        short_runs=True,
        probing=probing,
    )
    with torch.enable_grad():
        while carry.step < end and not carry.done:
            carry = stepper.step(carry)
        pairs = list(zip((carry.state.y, carry.safe_input.y), carried, strict=True))
        if reached:
            rows, values = map(torch.cat, zip(*reached, strict=True))
            pairs.append((values, by_ys[rows // len(y), rows % len(y)]))
    if not agree(carry.state.y.detach(), expected):
        raise SolveError(_CANNOT_REPLAY)
    outputs, cotangents = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
    stepper.idle.mend(outputs, history.failed)
    return torch.autograd.grad(
        outputs,
        [y, safe_input, *trainable],
        cotangents,
        retain_graph=True,
        create_graph=keep_graph,
        allow_unused=True,
    )
