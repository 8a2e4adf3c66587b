"""Watches a model run, to learn what it depends on and whether a tape can stand in for it."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterable, Mapping

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ...compiler.frontend.axes import Obstacle
from ...compiler.frontend.program import Program, run_tape
from ...compiler.frontend.recorder import Recorder, Seen
from ...compiler.frontend.tape import Analysis, Op
from ..user import Function, UserModel
from .python_state import RandomState, Snapshot

_TIME, _STATE = 1, 2


class _Run:
    """One recorded call of each function."""

    def __init__(self, functions: Mapping[str, Function], t: Tensor, y: Tensor) -> None:
        t, y = t.clone(), y.clone()
        self.recorder = Recorder([t, y])
        self.outputs: dict[str, Seen] = {}
        self.spans: dict[str, slice] = {}
        for name, function in functions.items():
            start = len(self.recorder.calls)
            with self.recorder.recording():
                value = function(t, y)
            self.outputs[name] = self.recorder.see(value)
            self.spans[name] = slice(start, len(self.recorder.calls))
        self.analysis = Analysis(self.recorder)
        self.tapes = {name: self.analysis.tape([seen]) for name, seen in self.outputs.items()}

    def equals(self, other: _Run) -> bool:
        ours, theirs = self.analysis.bindings, other.analysis.bindings
        if self.tapes != other.tapes or list(ours.scalars) != list(theirs.scalars):
            return False
        return all(map(_same_values, ours.tensors, theirs.tensors))

    def autograd_sees_state(self, name: str) -> bool:
        """Whether autograd sees all of this function's dependence on the state."""
        analysis, span = self.analysis, self.spans[name]
        hidden = (
            analysis.sources(call.reads) & _STATE and call.results[0].dtype.is_floating_point
            for call in analysis.live_calls([self.outputs[name]])
            if call.name == "detach" or not call.grad_enabled
        )
        return not (
            any(hidden)
            or any(leak.floating and leak.arguments & _STATE for leak in analysis.leaks(span))
            or any(span.start <= at <= span.stop for at in self.recorder.autograd_at)
            or any(seen.tensor.is_inference() for seen in analysis.outside)
        )


def _same_values(a: Tensor, b: Tensor) -> bool:
    if a is b:
        return True
    a, b = a.to_dense(), b.to_dense()
    return torch.equal(a, b) or bool(((a == b) | (a.isnan() & b.isnan())).all())


def _agree(a: Tensor, b: Tensor) -> bool:
    """The same operations gave both, but perhaps on another layout in memory."""
    if torch.equal(a, b):
        return True
    tolerance = torch.finfo(a.dtype).eps ** (2 / 3)
    scale = a.nan_to_num(0, 0, 0).abs().amax(0)
    return bool(((a == b) | (a.isnan() & b.isnan()) | ((a - b).abs() <= tolerance * scale)).all())


def _is_singular(op: Op) -> bool:
    """Whether one of its first two derivatives may be infinite at a finite value."""
    if op.name == "pow":
        return not (isinstance(op.args[1], int | float) and float(op.args[1]).is_integer())
    return op.name in ("sqrt", "linalg_vector_norm", "hypot")


def _on_a_copy(function: Function) -> Function:
    return lambda t, y: function(t.clone(), y.clone())


def _initialise_lazy_modules(user: UserModel, t: Tensor, y: Tensor) -> None:
    """Their parameters have no shape to record until the first call."""
    if any(map(is_lazy, Snapshot(user.sde, user.user_event).tensors)):
        for function in user.functions.values():
            _on_a_copy(function)(t, y)


class Inspection:
    """What one or two calls of a model reveal.

    A model is `traceable` if its tape stands for all its calls: no value goes to Python, it draws
    no random numbers and it keeps no state. `obstacle` says why its paths cannot each have their
    own clock, and is None only if `programs` holds every function, for one row. With a reason to
    `distrust` the tapes, the worst is assumed of every function.
    """

    def __init__(
        self, user: UserModel, t0: Tensor, later: Tensor, y0: Tensor, distrust: str | None = None
    ) -> None:
        self.functions = user.functions
        self._roots = user.sde, user.user_event
        _initialise_lazy_modules(user, t0, y0)
        run = _Run(self.functions, t0, y0)
        self.writes_state = run.analysis.writes_to(run.recorder.arguments[1])
        if any(map(run.analysis.writes_to, run.recorder.arguments)):
            self.functions = {name: _on_a_copy(f) for name, f in user.functions.items()}
            run = _Run(self.functions, t0, y0)
        analysis = run.analysis
        self.m = run.outputs["g"].shape[-1]
        self.autograd_sees_state = {name: run.autograd_sees_state(name) for name in self.functions}
        sources = {name: analysis.sources([seen]) for name, seen in run.outputs.items()}
        self.timed = {name for name in sources if sources[name] & _TIME}
        self.reads_time = any(leak.arguments & _TIME for leak in analysis.leaks())
        self.g_is_singular = any(map(_is_singular, run.tapes["g"].ops))
        self.g_reads_state = bool(sources["g"] & _STATE)
        if distrust:
            self.autograd_sees_state = dict.fromkeys(self.functions, False)
            self.timed, self.reads_time, self.g_reads_state = set(self.functions), True, True

        before = Snapshot(*self._roots)
        self._device, self._generators = y0.device, before.generators
        self.obstacle = distrust or self._why_untraceable(run, before, later, y0)
        self.traceable, self.coupled = self.obstacle is None, False
        read = [seen.tensor for seen in analysis.outside if seen.tensor.requires_grad]
        self._read_and_held = set(map(id, read)) & set(map(id, before.tensors))
        held = read + ([] if self.traceable else before.tensors)
        self.trainable = list({id(x): x for x in held if x.requires_grad}.values())
        if not self.traceable:
            self.functions = {name: _on_a_copy(f) for name, f in user.functions.items()}
        self.programs = {} if distrust else self._programs(run)
        self._tapes, self._bindings = run.tapes, analysis.bindings

    def mismatch(self, points: Iterable[tuple[Tensor, Tensor]]) -> str | None:
        """Why the tapes do not stand for the model at these times and states, if they do not."""
        scalars, inputs = list(self._bindings.scalars), self._bindings.tensors
        draws = RandomState(self._device, self._generators)
        for (t, y), (name, tape) in itertools.product(points, self._tapes.items()):
            try:
                with torch.enable_grad():  # As when it was recorded, so that it rounds alike.
                    real = self.functions[name](t.clone(), y.clone())
                with torch.no_grad():
                    if _agree(real, run_tape(tape, scalars, [t, y], inputs)):
                        continue
                reason = f"{name} departs from its trace at t = {float(t):.6g}"
            except Exception as error:
                reason = f"{name} or its trace raised {error!r} at t = {float(t):.6g}"
            draws.restore()
            return reason
        return None

    def still_holds_its_parameters(self) -> bool:
        """False once one is swapped for another tensor, even of equal value."""
        return self._read_and_held <= set(map(id, Snapshot(*self._roots).tensors))

    def random_state(self) -> RandomState | None:
        """What a replay of the model needs to see the same random numbers again."""
        return None if self.traceable else RandomState(self._device, self._generators)

    def repeatable(self, function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        draws = self.random_state()
        return draws.pin(function) if draws else function

    def _why_untraceable(self, run: _Run, before: Snapshot, t: Tensor, y0: Tensor) -> str | None:
        if run.analysis.leaks():
            return f"the model reads {'t' if self.reads_time else 'the state'} into Python"
        if run.analysis.random:
            return "the model draws random numbers"
        # At another point, anything that the tape took for a constant but is none shows up.
        with contextlib.suppress(Exception):
            if not run.analysis.writes_outside:
                second, changed = before.watch(lambda: _Run(self.functions, t, jitter(y0)))
                if not changed and run.equals(second):
                    return None
        return "the model changes from call to call"

    def _programs(self, run: _Run) -> dict[str, Program]:
        programs = {}
        for name, tape in run.tapes.items():
            program = Program.of(tape, run.analysis.bindings, "model")
            if isinstance(program, Obstacle):
                self.coupled |= program.certain
                verb = "couples" if program.certain else "may couple"
                self.obstacle = self.obstacle or f"{program.operation} in {name} {verb} the rows"
            elif self.traceable:
                programs[name] = program
            if name in self.timed and not self.autograd_sees_state[name]:
                self.obstacle = self.obstacle or f"{name} depends on t, and bypasses autograd"
        return programs


def jitter(y: Tensor) -> Tensor:
    """A nearby state on the same side of zero, in which no entry is zero."""
    return torch.where(y == 0, 2.0**-10, y * (1 + 2.0**-7))
