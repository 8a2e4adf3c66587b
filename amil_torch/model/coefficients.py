"""A model's functions of per-path times, in torch and in a trace, with what is known of them."""

from __future__ import annotations

import contextlib
import copy
import functools
import math
from collections.abc import Hashable, Mapping, Sequence

import torch
from torch import Tensor

from .. import internals
from ..errors import ReplayFailed
from ..rows import Table, call_program, tracing
from ..schedule import MeshPlace, Schedule
from . import forks
from .analysis import recall
from .analysis.inspection import jitter
from .analysis.structure import depends_across
from .derivatives import Autograd, Linearisation, StateFunction, Traced
from .shared_calls import Results
from .user import UserModel

MOST_CHANNELS_AS_GENERAL = 8
_UNIT_BASE = 2.0**10
_PRODUCTS_OF_A_NETWORK = 2**11  # For each path. With so many, its calls are most of a solve.


def _rounding(dtype: torch.dtype, t: Tensor) -> Tensor:
    """Enough to change a time in this precision."""
    limits = torch.finfo(dtype)
    return limits.eps * t.abs() + limits.tiny


class Coefficients:
    """The engines set `in_lockstep`, if all rows have one time, and `differentiable`."""

    def __init__(
        self,
        user: UserModel,
        schedule: Schedule,
        y0: Tensor,
        insist_on_order: bool,
        distrust: str | None = None,
        half_order_will_do: bool = False,
        as_declared: bool = False,
        call: Hashable = None,
    ) -> None:
        """`as_declared` is for a solve that needs no derivative of g, nor its structure. An earlier
        solve with an equal `call` may have kept its findings."""
        first, last = schedule.start, schedule.first_end
        shares = (0, 2.0**-10, 0.5, 0.99)
        t0, soon, *later = y0.new_tensor([first + share * (last - first) for share in shares])
        self.stratonovich = user.sde_type == "stratonovich"
        self.as_declared = as_declared
        untried = as_declared or (half_order_will_do and not self.stratonovich)
        self._call, self.user = call if untried and not distrust else None, user
        trials = [] if untried else [t0, *later]
        self.inspection, self.structure = recall.inspected(
            user, t0, soon, trials, y0, distrust, self._call
        )
        self.d, self.m, self.dtype = y0.shape[1], self.inspection.m, y0.dtype

        tangled = user.noise_type == "diagonal" and not self.structure.elementwise
        affordable = self.m <= MOST_CHANNELS_AS_GENERAL or insist_on_order
        self.as_matrix = tangled and affordable and not as_declared
        self.half_order = tangled and not self.as_matrix
        misdeclared = user.noise_type == "additive" and self.structure.varies and not as_declared
        self.noise_type = "general" if self.as_matrix or misdeclared else user.noise_type

        self.domain, self.marks, self.shared_calls = user.domain, user.marks, user.shared_calls
        self.g_depends_on = frozenset("t" * self.reads_time("g") + "y" * self.structure.varies)
        self.autonomous = not (self.reads_time("f") or self.reads_time("g"))
        self.is_network = self.inspection.products >= _PRODUCTS_OF_A_NETWORK * len(y0)
        self.in_lockstep, self.differentiable = False, False
        self._replacements: Mapping[str, Tensor] | None = None
        self._serve(y0.detach(), schedule)

    def stays_eager(self, why: str) -> None:
        """Later solves with an equal call need then no record."""
        recall.keep(self._call, self.inspection, self.structure, self._y0, why)

    def _serve(self, y0: Tensor, schedule: Schedule) -> None:
        self._y0, self._schedule, self.has_breakpoints = y0, schedule, schedule.has_breakpoints
        # Their arguments seldom change from call to call. A tensor's hash is its identity.
        dtype, keeping_the_last = self.dtype, functools.lru_cache(maxsize=1)
        self._just_before: StateFunction = keeping_the_last(lambda t: t - _rounding(dtype, t))
        self._are_apart = keeping_the_last(lambda t: bool((t != t[:1]).any()))
        self._converted: tuple[Tensor | None, Tensor] = None, y0
        self._expected: dict[int, tuple[Tensor, Tensor]] = {}  # By the id of a column.
        # Rounding a left time to float32 must not carry it to the end, where f may be singular.
        ends = schedule.times[-1].to(y0.dtype)
        self._latest = Table("latest", ends.nextafter(torch.full_like(ends, -math.inf)))
        self.tables = [self._latest]

    @property
    def key(self) -> Hashable:
        """Equal for models that trace alike."""
        programs = tuple((name, p.key) for name, p in self.inspection.programs.items())
        stops = self._schedule.per_path, self.has_breakpoints, self._schedule.margins is None
        form = self.noise_type, self.stratonovich, self.as_declared
        flags = *form, self.half_order, self.is_network, stops
        sees_state = tuple(self.inspection.autograd_sees_state.values())
        return programs, sees_state, all(sees_state) or self._units, self.structure, flags

    @functools.cached_property
    def couples_rows(self) -> bool:
        """Then a row has no rate of its own. Where the tapes leave it open, the drift is tried."""
        inspection, t = self.inspection, self._y0.new_tensor(self._schedule.start)
        if inspection.coupled or not (inspection.obstacle and self.in_lockstep):
            return inspection.coupled
        drift = inspection.repeatable(lambda y: inspection.call("f", t, y))
        # This runs once, so a replay would not draw as it does.
        with inspection.random_state(), inspection.undisturbed():
            return inspection.findings.of("coupled", lambda: depends_across(drift, self._y0, 0))

    def takes_any_rows(self) -> bool:
        """Whether `on_rows` may choose other rows than all."""
        return not self.inspection.obstacle or self._accepts_other_rows()

    def _accepts_other_rows(self) -> bool:
        return self.inspection.findings.of("accepts other rows", self._tries_other_rows)

    def _tries_other_rows(self) -> bool:
        inspection, y0 = self.inspection, self._y0
        if any(x.per_row for program in inspection.programs.values() for x in program.inputs):
            return False
        rows = torch.arange(len(y0) + len(y0) // 2 + 1, device=y0.device).flip(0) % len(y0)
        # The rows must differ, or a mean over them would not show.
        y = torch.where(rows[: len(y0), None] % 3 == 0, y0, jitter(y0))
        t = y0.new_tensor(self._schedule.start + self._schedule.span / 2)

        def agrees(name: str) -> bool:
            arguments = y, *inspection.marks
            whole = inspection.repeatable(lambda y: inspection.call(name, t, y, *arguments[1:]))(y)
            some = inspection.call(name, t, *(x[rows] for x in arguments))
            return torch.allclose(whole[rows], some, torch.finfo(y.dtype).eps ** 0.5, 0, True)

        try:
            return not self.couples_rows and all(map(agrees, inspection.functions))
        except Exception:  # It has data for each path, or knows the size of its batch.
            return False

    def on_rows(self, rows: Tensor, schedule: Schedule, fused: bool) -> Coefficients:
        """A copy for a batch of these rows. Tapes stand for a model that accepts only its own."""
        other = copy.copy(self)
        vars(other).update(couples_rows=self.couples_rows, _units=self._units)
        other._serve(self._y0[rows], schedule)
        if not self.inspection.obstacle:
            programs = self.inspection.programs.items()
            other.inspection = copy.copy(self.inspection)
            other._replacements = {} if fused or not self._accepts_other_rows() else None
            other.inspection.programs = {name: x.on_rows(rows) for name, x in programs}
        return other

    def has(self, name: str) -> bool:
        return name in self.inspection.functions

    def reads_time(self, name: str) -> bool:
        return name in self.inspection.timed or not self.inspection.has_one_branch

    def start_of_step(self, place: MeshPlace) -> Tensor:
        """A step from a breakpoint belongs to the later side, whichever the model gives it to, and
        is clear of one that is known only roughly."""
        if not self.has_breakpoints:
            return place.t
        t = self._schedule.inside(place.t, place)
        return t + _rounding(self.dtype, t)

    def last_time(self, place: MeshPlace) -> Tensor:
        """The latest that a step from `place` may show the model."""
        return self._just_before(self._schedule.inside(place.target, place))

    def within_span(self, t: Tensor, row: Tensor) -> Tensor:
        """`t`, but before the end of the solve."""
        end = self._schedule.time(torch.zeros_like(row) + self._schedule.count(), row)
        return torch.minimum(t, end - _rounding(self.dtype, end))

    def replayed_on(self, tensors: Mapping[str, Tensor]) -> Coefficients:
        """A copy that replays the model's programs on these inputs, and never calls the model."""
        replayed = copy.copy(self)
        replayed._replacements = tensors
        return replayed

    def expect(self, columns: Sequence[Tensor], times: Tensor) -> None:
        """Converts at once the coming `times`, each of which fills one of the `columns`."""
        scalars = self._as_given("f", times, times).unbind()
        self._expected = dict(
            zip(map(id, columns), zip(columns, scalars, strict=True), strict=True)
        )

    def evaluate(
        self,
        name: str,
        t: Tensor,
        y: Tensor,
        row: Tensor,
        *marks: Tensor,
        shared: Results | None = None,
    ) -> Tensor:
        """The function `name` at the float64 times `t` (batch, 1). `shared` has what other
        functions have left at the same times and states."""
        inspection = self.inspection
        if self.marks and not marks:
            marks = (y.new_zeros((len(y), inspection.marks[0].shape[1])),)
        if tracing():
            t = self._as_given(name, t, row) if self.reads_time(name) else t.to(self.dtype)
            value = call_program(inspection.programs[name], t, y, *marks)
        elif self._replacements is not None or (not self.in_lockstep and self._differ(name, t)):
            value = self._replay(name, self._as_given(name, t, row), y, *marks)
        elif shared is None:  # Rows with their own times come here only if t is not seen in use.
            value = inspection.call(name, self._first_time(name, t, row), y, *marks)
        else:
            call = functools.partial(inspection.call, name, self._first_time(name, t, row), y)
            value = self.shared_calls.using(shared, not inspection.traceable, lambda: call(*marks))
        return torch.diag_embed(value) if self.as_matrix and name == "g" else value

    def _differ(self, name: str, t: Tensor) -> bool:
        """Paths that could each have their own time mostly have one, and then need no replay."""
        return self.reads_time(name) and not self.inspection.obstacle and self._are_apart(t)

    def _first_time(self, name: str, t: Tensor, row: Tensor) -> Tensor:
        """As a scalar. f and g are mostly asked for at one time, so the last one is kept."""
        if name == "event":
            return self._as_given(name, t[0, 0], row)
        if t is not self._converted[0]:
            self._converted = self._expected.get(id(t)) or (t, self._as_given(name, t[0, 0], row))
        return self._converted[1]

    def _as_given(self, name: str, t: Tensor, row: Tensor) -> Tensor:
        """The times in the type of the state."""
        if self.dtype == torch.float64 or name == "event":
            return t if t.dtype is self.dtype else t.to(self.dtype)
        own = self._schedule.per_path and t.dim() > 0
        return t.to(self.dtype).clamp(max=self._latest[row] if own else self._latest[0])

    def mismatch(self, points: Sequence[tuple[float, Tensor]]) -> str | None:
        """Why the tapes must not be trusted, judging by real calls at these times and states."""
        if not self.inspection.traceable:
            return None
        y0, points = self._y0, [(t, y) for t, y in points if math.isfinite(t)]
        times = y0.new_tensor([t for t, _ in points]).minimum(self._latest.values.max())
        states = (y.detach().where(y.isfinite().all(1, True), y0) for _, y in points)
        return self.inspection.mismatch(zip(times, states, strict=True))

    def _replay(self, name: str, t: Tensor, *rows: Tensor) -> Tensor:
        arguments = [t[:, 0], *(x[:, None] for x in rows)]
        try:
            return self.inspection.programs[name].replay(arguments, self._replacements or {})[:, 0]
        except Exception as error:
            raise ReplayFailed(f"the replay of {name} raised {error!r}") from error

    def linearise(
        self, sees_state: bool, function: StateFunction, y: Tensor, joint: bool
    ) -> Linearisation:
        slope = self._linearisation(sees_state, function, y, joint)
        slope.units = lambda: self._units
        return slope

    @functools.cached_property
    def _units(self) -> tuple[float, ...]:
        """From y0, or from how far a coordinate at zero may move. They are coarse powers of two,
        so that a kernel serves other states too."""
        f, g = (self.inspection.recording.outputs[name].tensor.detach().abs() for name in "fg")
        span, size = self._schedule.span, self._y0.abs().amax(0)
        reach = span * f.amax(0) + span**0.5 * (g if g.dim() == 2 else g.amax(2)).amax(0)
        sizes = torch.where(size > 0, size, reach.nan_to_num(0, 0, 0)).tolist()
        known = (x or max(sizes) or 1 for x in sizes)
        return tuple(_UNIT_BASE ** round(math.log(x, _UNIT_BASE)) for x in known)

    def _linearisation(
        self, sees_state: bool, function: StateFunction, y: Tensor, joint: bool
    ) -> Linearisation:
        if sees_state and tracing():
            return Traced(function, y)
        function = self.inspection.repeatable(function)  # Autograd may need differences too.
        if sees_state:
            traceable, singular = self.inspection.traceable, self.inspection.g_is_singular
            kind: type[Autograd] = Autograd
            if forks.backward_is_refused():
                if self.inspection.keeps_state:
                    forks.warn_of_departure("changes its own state")
                if internals.under_functorch():
                    return forks.Nested(function, y, joint)
                kind = forks.ForwardMode
            with contextlib.suppress(RuntimeError):  # Autograd refuses out=, for example.
                by_autograd = kind(function, y, self.differentiable, joint, singular)
                # A model that branches in Python may leave autograd only now.
                if traceable or by_autograd.output.requires_grad:
                    return by_autograd
        return Linearisation(function, y, joint)
