"""One recorded call of each of a model's functions, and what can be read off it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ...compiler.frontend.program import run_tape
from ...compiler.frontend.recorder import Call, Recorder, Seen
from ...compiler.frontend.records import is_continuous
from ...compiler.frontend.tape import Analysis

Functions = Mapping[str, Callable[..., Tensor]]
TIME, STATE = 1, 2  # The arguments, as bits of `Analysis.sources`.

_STEPWISE = {"sign", "sgn", "floor", "ceil", "round", "trunc", "frac", "remainder", "fmod"}
_STEPWISE |= {"floor_divide", "heaviside", "copysign", "atan2", "angle", "threshold", "hardshrink"}
_SIZES = {"abs", "sqrt", "linalg_vector_norm", "hypot"}  # A division by one may make a sign.


def _is_stepwise(call: Call) -> bool:
    return call.name in _STEPWISE or not all(is_continuous(x.dtype) for x in call.results)


def _same_entries(a: Tensor, b: Tensor) -> Tensor:
    return (a == b) | (a.isnan() & b.isnan())


def same_values(a: Tensor, b: Tensor) -> bool:
    if a is b:
        return True
    a, b = a.to_dense(), b.to_dense()
    return torch.equal(a, b) or (a.shape == b.shape and bool(_same_entries(a, b).all()))


class Recording:
    """`grad` is the mode to run in. Unless `observed`, only the results' shapes mean anything.

    `marks` holds an example of the third argument, if the functions take one. With `tracked`
    the state requires a gradient, as it does wherever the model is differentiated.
    """

    def __init__(
        self,
        functions: Functions,
        t: Tensor,
        y: Tensor,
        marks: tuple[Tensor, ...],
        grad: bool,
        observed: bool = True,
        tracked: bool = False,
    ) -> None:
        self.functions, self.marks, self.grad, self.tracked = functions, marks, grad, tracked
        arguments = [x.clone() for x in (t, y, *marks)]
        if tracked:
            with torch.enable_grad():
                arguments[1] = y.detach().requires_grad_().clone()
        self.recorder = Recorder(arguments)
        self.outputs: dict[str, Seen] = {}
        self._spans: dict[str, slice] = {}
        for name, function in functions.items():
            start = len(self.recorder.calls)
            with self.recorder.recording(grad) if observed else contextlib.nullcontext():
                value = function(*arguments)
            self.outputs[name] = self.recorder.see(value if observed else value.detach())
            self._spans[name] = slice(start, len(self.recorder.calls))
        self.analysis = Analysis(self.recorder)
        self.tapes = {
            name: self.analysis.tape([seen], self._spans[name])
            for name, seen in self.outputs.items()
        }
        # A write through NumPy shows only in the values, and needs the CPU.
        self.writes_time, self.writes_state = (
            self.analysis.writes_to(seen) or (given.is_cpu and not same_values(seen.tensor, given))
            for seen, given in zip(self.recorder.arguments, (t, y), strict=False)
        )

    def again(self, t: Tensor, y: Tensor, functions: Functions | None = None) -> Recording:
        """Another run in the same manner, by default of the same functions."""
        functions = functions or self.functions
        return Recording(functions, t, y, self.marks, self.grad, tracked=self.tracked)

    def equals(self, other: Recording) -> bool:
        ours, theirs = self.analysis.bindings, other.analysis.bindings
        if self.tapes != other.tapes or list(ours.scalars) != list(theirs.scalars):
            return False
        return all(map(same_values, ours.tensors, theirs.tensors))

    def summary(self) -> tuple[Any, ...]:
        """Equal for runs that a solve would treat alike, if their tapes' tensors are equal too."""
        analysis, recorder = self.analysis, self.recorder
        return (
            self.tapes,
            list(analysis.bindings.scalars),
            analysis.bindings.expanded_by_user,
            [(x.requires_grad, x.device, x.layout) for x in analysis.bindings.tensors],
            (analysis.leaks(), analysis.random, analysis.writes_outside),
            (self.writes_time, self.writes_state, recorder.autograd_at, recorder.opaque_at),
            [call.grad_enabled for call in recorder.calls],
        )

    @property
    def products(self) -> int:
        """The multiplications in its products of matrices."""
        ops = (op for tape in self.tapes.values() for op in tape.ops)
        return sum(op.work for op in ops if op.record.is_matrix_product)

    def reads(self, name: str, argument: int) -> bool:
        return bool(self.analysis.sources([self.outputs[name]]) & argument)

    def may_jump_with_the_state(self) -> bool:
        """Whether f or g may, by their operations. Smooth ones, and kinks as of relu, do not."""
        own = (x for name in "fg" for x in self.recorder.calls[self._spans[name]])
        calls = [x for x in own if self.analysis.sources(x.reads) & STATE]
        names = {x.name for x in calls}
        makes_a_sign = "rsqrt" in names or (names & _SIZES and names & {"div", "reciprocal"})
        return bool(makes_a_sign) or any(map(_is_stepwise, calls))

    def switches_with_time(self) -> bool:
        calls = (x for x in self.recorder.calls if self.analysis.sources(x.reads) == TIME)
        return any(map(_is_stepwise, calls))

    def uses_autograd(self, name: str) -> bool:
        return self._within(name, self.recorder.autograd_at)

    def _within(self, name: str, places: list[int]) -> bool:
        span = self._spans[name]
        return any(span.start <= at <= span.stop for at in places)

    def autograd_sees_state(self, name: str) -> bool:
        """Whether autograd sees all of this function's dependence on the state."""
        detached = (call for call in self._real_calls(name) if call.name == "detach")
        return (
            self._differentiates_as_taped(name)
            and not any(self.analysis.sources(call.reads) & STATE for call in detached)
            and (self.tracked or not self.uses_autograd(name))
        )

    def has_taped_gradients(self, name: str) -> bool:
        """Whether its tape may give a solve's gradients. A potential's force is often detached."""
        if self.uses_autograd(name):
            return self._differentiates_as_taped(name)
        return self.autograd_sees_state(name)

    def _differentiates_as_taped(self, name: str) -> bool:
        analysis = self.analysis
        hidden = (call for call in self._real_calls(name) if not call.grad_enabled)
        leaks = analysis.leaks(self._spans[name])
        return not (
            any(analysis.sources(call.reads) & STATE for call in hidden)
            or any(leak.floating and leak.arguments & STATE for leak in leaks)
            or self._within(name, self.recorder.opaque_at)
            or any(seen.tensor.is_inference() for seen in analysis.outside)
        )

    def hides_parameters(self, name: str) -> bool:
        """Whether no_grad or a custom backward, which no tape holds, bears on their gradients."""
        untracked = (call for call in self._real_calls(name) if not call.grad_enabled)
        return any(seen.tensor.requires_grad for call in untracked for seen in call.reads)

    def _real_calls(self, name: str) -> list[Call]:
        """The calls behind an output, apart from those whose results can have no derivative."""
        calls = self.analysis.live_calls(self.outputs[name])
        return [call for call in calls if is_continuous(call.results[0].dtype)]

    def _resolution(self) -> float:
        """The rounding error of the coarsest type in use, which autocast makes far larger."""
        dtypes = {x.dtype for tape in self.tapes.values() for op in tape.ops for x in op.results}
        dtypes |= {seen.dtype for seen in self.recorder.arguments}
        return max(torch.finfo(dtype).eps for dtype in dtypes if is_continuous(dtype))

    def holds_at(self, name: str, t: Tensor, y: Tensor) -> bool:
        """Whether a tape gives what its function does."""
        bindings = self.analysis.bindings
        arguments = [t, y, *self.marks]
        with torch.set_grad_enabled(self.grad):  # The mode can change how a product rounds.
            real = self.functions[name](*(x.clone() for x in arguments)).detach()
        with torch.no_grad():
            taped = run_tape(self.tapes[name], list(bindings.scalars), arguments, bindings.tensors)
        if torch.equal(real, taped):
            return True
        # The same operations gave both, but perhaps on another layout in memory.
        slack = self._resolution() ** (2 / 3) * real.nan_to_num(0, 0, 0).abs().amax(0)
        return bool((_same_entries(real, taped) | ((real - taped).abs() <= slack)).all())
