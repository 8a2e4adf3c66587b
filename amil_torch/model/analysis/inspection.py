"""Watches a model run, to learn what it depends on and whether a tape can stand in for it."""

from __future__ import annotations

import contextlib
import copy
import functools
import itertools
import types
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from ...compiler.frontend.axes import Obstacle
from ...compiler.frontend.program import Program
from ...compiler.frontend.records import Op
from ..user import UserModel
from .findings import Findings, findings_for, measures
from .python_state import Snapshot
from .random_state import global_draws, global_generators
from .recording import STATE, TIME, Functions, Recording
from .saved_state import SavedState

_CHANGES = "the model changes from call to call"
_DRAWS = "the model draws random numbers"
_OF_THE_USER = "sde", "recording", "functions", "trainable", "snapshot", "_generators", "_point"
_JITTER, _JITTER_AT_ZERO = 2.0**-7, 2.0**-10  # Small, but far above the rounding of float32.


def _is_singular(op: Op) -> bool:
    """Whether one of its first two derivatives may be infinite at a finite value."""
    if op.name == "pow":
        return not (isinstance(op.args[1], int | float) and float(op.args[1]).is_integer())
    return op.name in ("sqrt", "linalg_vector_norm", "hypot")


def _on_copies(user: UserModel) -> Functions:
    """A function may write to its arguments, and return a buffer that its next call fills again."""

    def call(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        return function(*(x.clone() for x in arguments)).clone()

    return {name: functools.partial(call, function) for name, function in user.functions.items()}


def _example_marks(user: UserModel, y: Tensor) -> tuple[Tensor, ...]:
    if not user.marks:
        return ()
    count = len(y) * max(1, *user.marks)
    return (torch.arange(1, count + 1, dtype=y.dtype, device=y.device).sin().view(len(y), -1),)


def _first_recording(
    functions: Functions, t: Tensor, y: Tensor, marks: tuple[Tensor, ...]
) -> tuple[Recording, str | None]:
    """Also says why, if the model runs only while it is not observed."""
    caller_has_grad = torch.is_grad_enabled()
    # With grad enabled, a recording shows where the model itself disables it.
    for grad in (True,) if caller_has_grad else (True, False):
        try:
            return Recording(functions, t, y, marks, grad), None
        except Exception as error:
            reason = f"recording the model raised {error!r}"
    return Recording(functions, t, y, marks, caller_has_grad, observed=False), reason


def _findings(
    user: UserModel, recording: Recording, untouched: Snapshot, after: Snapshot, y0: Tensor
) -> Findings:
    """A setting that the recording changed, such as a count of calls, is left out."""
    analysis, pairs = recording.analysis, zip(untouched.settings, after.settings, strict=True)
    key = untouched.code, type(user.sde), user.noise_type, y0.device, *recording.tapes.items()
    # Among the inputs of a tape, a mask of dropout would be new each time.
    read = [x.tensor for x in analysis.outside if analysis.random] or analysis.bindings.tensors
    try:
        settings = [a if a == b else None for a, b in pairs]
        return findings_for(key, [*settings, *analysis.bindings.scalars, *measures(read, y0)])
    except (ValueError, TypeError, RuntimeError):  # A setting is new, has no hash, or is sparse.
        return Findings()


class Inspection:
    """What one or two calls of a model reveal.

    A model is `traceable` if its tape stands for all its calls: no value goes to Python, it draws
    no random numbers and it keeps no state. `obstacle` says why its paths cannot each have their
    own clock, and is None only if `programs` holds every function, for one row. With a reason to
    `distrust` the tapes, the worst is assumed of every function.
    """

    def __init__(
        self,
        user: UserModel,
        untouched: Snapshot,
        earlier: Findings,
        t0: Tensor,
        later: Tensor,
        y0: Tensor,
        distrust: str | None,
    ) -> None:
        """`earlier` are the findings of the last model whose Snapshot was like this one's."""
        self.sde, self._direction, self._numel = user.sde, user.direction, y0.numel()
        self.snapshot: Callable[[], Snapshot] = untouched.again
        self._point = t0, y0
        on_copies, self.marks = _on_copies(user), _example_marks(user, y0)
        if untouched.has_lazy_tensors:
            for function in on_copies.values():
                function(t0, y0, *self.marks)
            untouched = self.snapshot()
        # A model that changed nothing when it last had these settings needs no watching.
        is_known = not distrust and earlier.known.get("traceable")
        saved = SavedState() if is_known else SavedState.of(untouched, self._numel)
        draws = None if is_known else global_draws()
        recording, unobserved = _first_recording(user.functions, t0, y0, self.marks)
        self.writes_state = recording.writes_state
        self._needs_copies = recording.writes_state or recording.writes_time
        if self._needs_copies:
            recording, unobserved = _first_recording(on_copies, t0, y0, self.marks)
        if recording.recorder.autograd_at:  # Such code often asks whether y requires a gradient.
            with contextlib.suppress(Exception):
                recording = Recording(
                    recording.functions, t0, y0, self.marks, recording.grad, tracked=True
                )
        distrust = distrust or unobserved
        self.recording, names, self._grad = recording, list(user.functions), recording.grad
        self.scalars = tuple(recording.analysis.bindings.scalars)
        self.products = recording.products
        self.m = recording.outputs["g"].shape[-1]
        self.autograd_sees_state = {
            x: not distrust and recording.autograd_sees_state(x) for x in names
        }
        self.has_taped_gradients = {
            x: not distrust and recording.has_taped_gradients(x) for x in names
        }
        self._uses_autograd = set(filter(recording.uses_autograd, names))
        self.timed = {name for name in names if distrust or recording.reads(name, TIME)}
        self.reads_time = any(leak.arguments & TIME for leak in recording.analysis.leaks())
        self.g_is_singular = any(map(_is_singular, recording.tapes["g"].ops))
        self.g_reads_state = bool(distrust) or recording.reads("g", STATE)

        before = untouched if is_known else self.snapshot()
        self.findings = (
            Findings() if distrust else _findings(user, recording, untouched, before, y0)
        )
        if is_known and self.findings is not earlier:
            before = self.snapshot()
        self._generators = global_generators(y0.device) + before.generators
        self.obstacle = distrust or self._why_untraceable(recording, untouched, before, later, y0)
        self.mixing: set[Obstacle] = set()  # The operations that may couple the rows.
        self.traceable, self.coupled = self.obstacle is None, False
        draws_in_python = not self.traceable and draws not in (None, global_draws())
        self.draws = draws_in_python or (not self.traceable and recording.analysis.random)
        self.keeps_state = not self.traceable and recording.analysis.writes_outside
        if not (self.traceable or self.keeps_state) and before.values != untouched.values:
            self.keeps_state = self._changes_again(on_copies, before, later, y0)
        if self.keeps_state:
            saved.restore()
        only_torch_draws = self.obstacle == _DRAWS and not (draws_in_python or self.keeps_state)
        self.has_one_branch = self.traceable or only_torch_draws  # Its calls all run alike.
        self._first_values = None if distrust or self.obstacle == _CHANGES else untouched.values
        read = [seen.tensor for seen in recording.analysis.outside if seen.tensor.requires_grad]
        self._read_and_held = set(map(id, read)) & set(map(id, before.tensors))
        held = read + ([] if self.traceable else before.tensors)
        self.trainable = list({id(x): x for x in held if x.requires_grad}.values())
        self.functions = recording.functions if self.traceable else on_copies
        self.programs = {} if distrust else self._programs(recording)
        self.can_be_recalled = not (distrust or self.keeps_state or self.obstacle == _CHANGES)
        self.can_be_recalled &= len(self._read_and_held) == len(set(map(id, read)))

    def bare(self, obstacle: str) -> Inspection:
        """A copy for solves that use no tape, for this reason. It holds nothing of the user's."""
        bare = copy.copy(self)
        for name in _OF_THE_USER:
            delattr(bare, name)
        bare.programs, bare.obstacle, bare.can_be_recalled = {}, obstacle, False
        return bare

    def serving(self, user: UserModel, held: Snapshot, t0: Tensor, y0: Tensor) -> Inspection:
        """A copy of a bare one, for the model of another solve."""
        other = copy.copy(self)
        other.sde, other.snapshot, other._first_values = user.sde, held.again, held.values
        is_harmless = self.traceable and not self._needs_copies
        other.functions = user.functions if is_harmless else _on_copies(user)
        other.trainable = [x for x in held.tensors if x.requires_grad]
        other._generators, other._point = global_generators(y0.device) + held.generators, (t0, y0)
        return other

    @functools.cached_property
    def recording(self) -> Recording:
        """Where the solve itself made none, a check may yet ask for one."""
        with self.random_state():
            return _first_recording(self.functions, *self._point, self.marks)[0]

    @property
    def habit(self) -> str | None:
        """What the model does, such that calling it again would show."""
        if self.draws:
            return "draws random numbers"
        if self.traceable:
            return None
        changes = self.keeps_state or self.snapshot().values != self._first_values
        return "keeps state" if changes else None

    def undisturbed(self) -> SavedState:
        """Around calls that are no part of a step. A model that keeps state forgets them."""
        return SavedState.of(self.snapshot(), self._numel) if self.keeps_state else SavedState()

    def record_again(self, user: UserModel, t: Tensor, y: Tensor) -> Recording:
        """A run of the model as it is now, in the manner of the first."""
        functions = _on_copies(user) if self._needs_copies else user.functions
        return self.recording.again(t, y, functions)

    def call(self, name: str, t: Tensor, y: Tensor, *marks: Tensor) -> Tensor:
        """Calls a function in the present grad mode, unless it needs autograd itself."""
        function = self.functions[name]
        if torch.is_grad_enabled() or (self.traceable and name not in self._uses_autograd):
            return function(t, y, *marks)
        if name not in self._uses_autograd:
            with contextlib.suppress(RuntimeError):  # A branch may need it only now.
                return function(t, y, *marks)
        with torch.set_grad_enabled(self._grad):
            return function(t, y.detach(), *marks).detach()

    def mismatch(self, points: Iterable[tuple[Tensor, Tensor]]) -> str | None:
        """Why the tapes do not stand for the model at these times and states, if they do not."""
        draws = SavedState.of_generators(self._generators)
        for (t, y), name in itertools.product(points, self.functions):
            try:
                if self.recording.holds_at(name, t, y):
                    continue
                reason = f"{name} departs from its trace"
            except Exception as error:
                if type(error).__module__ == "torch.utils.checkpoint":
                    raise  # It ends its second pass so, at the last tensor that was saved.
                reason = f"{name} or its trace raised {error!r}"
            draws.restore()
            return f"{reason} at t = {self._direction * float(t):.6g}"
        return None

    def still_holds_its_parameters(self) -> bool:
        """False once one is swapped for another tensor, even of equal value."""
        return self._read_and_held <= set(map(id, self.snapshot().tensors))

    def random_state(self) -> SavedState:
        """What a replay of the model needs to see the same random numbers again."""
        generators = () if self.traceable else self._generators
        if self.has_one_branch:  # Python's and NumPy's are slow to save, and were not used.
            generators = [x for x in generators if not isinstance(x, types.ModuleType)]
        return SavedState.of_generators(generators)

    def repeatable(self, function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        """Makes it a true function: each call sees the same random numbers and the same state of
        the model, which remembers only the first."""
        if self.traceable:
            return function
        draws, first, calls = self.random_state(), self.undisturbed(), itertools.count()

        def replayed(y: Tensor) -> Tensor:
            draws.restore()
            if next(calls):
                with first.revisited():
                    return function(y)
            value = function(y)
            first.drop_unchanged()  # A large network has thousands of objects.
            return value

        return replayed

    def _why_untraceable(
        self, recording: Recording, untouched: Snapshot, before: Snapshot, t: Tensor, y0: Tensor
    ) -> str | None:
        if recording.analysis.leaks():
            return f"the model reads {'t' if self.reads_time else 'the state'} into Python"
        if recording.analysis.random:
            return _DRAWS
        if recording.analysis.writes_outside:
            return _CHANGES
        if self.findings.known.get("traceable") and before.values == untouched.values:
            return None
        # At another point, anything that the tape took for a constant but is none shows up.
        for outwards in (True, False):
            again = functools.partial(recording.again, t, jitter(y0, outwards))
            with contextlib.suppress(Exception):
                second, changed = before.watch(again)
                same = self.findings.known["traceable"] = not changed and recording.equals(second)
                return None if same else _CHANGES
        return "the model raises an error at states near y0"

    def _changes_again(self, functions: Functions, before: Snapshot, t: Tensor, y0: Tensor) -> bool:
        """Or else its first call only filled a cache."""
        with SavedState.of_generators(self._generators):
            with contextlib.suppress(Exception), torch.set_grad_enabled(self._grad):
                for function in functions.values():
                    function(t, jitter(y0), *self.marks)
            return before.again().values != before.values

    def _programs(self, recording: Recording) -> dict[str, Program]:
        programs = {}
        for name, tape in recording.tapes.items():
            try:
                program = Program.of(tape, recording.analysis.bindings, "model")
            except Exception:  # A form that the analysis does not know proves nothing.
                program = Obstacle("an operation", certain=False)
            if isinstance(program, Obstacle):
                self.coupled |= program.certain
                self.mixing.add(program)
                verb = "couples" if program.certain else "may couple"
                self.obstacle = self.obstacle or f"{program.operation} in {name} {verb} the rows"
            elif self.traceable:
                programs[name] = program
            if name in self.timed and (
                not self.has_taped_gradients[name]
                or (torch.is_grad_enabled() and recording.hides_parameters(name))
            ):
                self.obstacle = self.obstacle or f"{name} depends on t, and bypasses autograd"
        return programs


def jitter(y: Tensor, outwards: bool = True) -> Tensor:
    """A nearby state on the same side of zero, in which no entry is zero."""
    return torch.where(y == 0, _JITTER_AT_ZERO, y * (1 + (_JITTER if outwards else -_JITTER)))
