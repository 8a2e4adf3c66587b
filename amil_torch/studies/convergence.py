"""Strong errors of several solvers and step sizes, on the same Brownian paths."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..advice import front_end
from ..api import validation
from ..api.defaults import default_solver
from ..api.options import Options
from ..api.sizes import count_channels
from ..api.solve import solve_repeatedly
from ..arguments import real_number, whole_number
from ..controllers import PathBounded, RateBounded
from ..errors import collecting_warnings, warn
from ..interfaces import Increment, Scheme, chen
from ..lattice import BrownianLattice
from ..noise.philox import choose_seed
from ..progress import counting_bar
from ..solution import Solution
from ..solvers import AdaptiveMilstein, FixedStep, Solver
from .measurements import Row
from .results import Study

Contender = Solver | Scheme | str
ClosedForm = Callable[[float, Increment], Tensor]

_INTERVALS = 16  # Between the even checkpoints, at each of which all paths are stored.
_REFINEMENT = 16  # At order 1, the reference then errs by a sixteenth of the finest run.
_NORMAL_QUANTILE = 1.96  # For 95% intervals.
_MOST_TIMINGS, _ENOUGH_SECONDS = 3, 0.2  # Only short runs are noisy enough to repeat.
_ROUNDING = 1e-9  # Of a count of cells, which a quotient of floats may just miss.
_DIVERGED = 1e3  # An error this many times the solution's size, though still finite.


@front_end()
def study(
    sde: Any,
    y0: Tensor,
    t_end: float,
    solvers: Sequence[Contender] | Mapping[str, Contender],
    steps: Sequence[float],
    *,
    paths: int = 1000,
    reference: Contender = "ssbm",
    exact: ClosedForm | None = None,
    h_ref: float | None = None,
    match_mean_step: bool = True,
    seed: int | None = 0,
    engine: str = "auto",
    progress: bool | None = None,
) -> Study:
    """Measures each solver's strong error and time at each step size, on [0, t_end].

    Args:
        y0: One state, of shape (d,).
        solvers: Solvers, schemes or names, in a list or under labels. The study sets their steps.
            "default" is the default solver, "amil" the paper's, and "amil+pmil" names its backstop.
        steps: The values of h_max.
        reference: The solver that stands in for the true solution, at the step `h_ref`.
        exact: In its place, `exact(t, w)`: the solution at t, given the Increment w over [0, t].
        h_ref: The lattice's cell width. By default, a sixteenth of the smallest step.
        match_mean_step: Whether fixed-step schemes run at the mean step of the first adaptive
            solver, if there is one.
        progress: Whether to show a progress bar. By default a terminal gets one after 2 seconds.
    """
    if real_number("t_end", t_end) < 0:
        raise ValueError(
            f"t_end must be greater than 0, not {t_end!r}: a study runs forward, on [0, t_end]. "
            "For decreasing times from T, study the drift -f(T - s, y) and the noise g(T - s, y)."
        )
    y0, t_end = validation.one_state(y0, sde), real_number("t_end", t_end, above=0)
    steps = sorted({real_number("each of steps", h, above=0) for h in steps}, reverse=True)
    contenders = _labelled(solvers, max(steps, default=1))
    if not steps or not contenders or steps[0] > t_end:
        raise ValueError("A study needs solvers, and steps that are at most t_end.")
    h_ref = steps[-1] / _REFINEMENT if h_ref is None else real_number("h_ref", h_ref, above=0)
    if h_ref > steps[-1]:
        raise ValueError(f"h_ref must be at most the smallest step, {steps[-1]:g}. Lower it.")
    start, seed = y0.expand(whole_number("paths", paths, 2), -1), choose_seed(seed)
    size, cells = (paths, count_channels(sde, 0, start)), math.ceil(t_end / h_ref - _ROUNDING)
    bench = _Bench(sde, start, BrownianLattice(0, t_end, size, cells, seed), engine)

    # Adaptive solvers go first, since the others take their mean step.
    order = sorted(contenders, key=lambda label: not contenders[label].adaptive)
    rows, mean_steps = {}, dict[float, float]()
    with torch.no_grad(), counting_bar(progress, 1 + len(order) * len(steps), " runs") as bar:
        described = bench.find_truth(steps, exact or _solver(reference, steps[0]))
        bar.update()
        for label, h in itertools.product(order, steps):
            solver = contenders[label]
            step = mean_steps.get(h, h) if match_mean_step and not solver.adaptive else h
            row = rows[label, h] = bench.measure(label, h, solver.with_step(step))
            if solver.adaptive and row.status == "ok":
                mean_steps.setdefault(h, row.h_mean)
            bar.update()
    by_solver = tuple(rows[key] for key in itertools.product(contenders, steps))
    return Study(by_solver, paths, seed, described)


def _solver(contender: Contender, h_max: float) -> Solver:
    """At the study's longest step, from which a controller's θ shrinks with the step."""
    if isinstance(contender, Solver):
        return contender.with_step(h_max)
    if contender == "default":
        return default_solver(RateBounded(h_max))
    if isinstance(contender, str) and contender.partition("+")[0] == "amil":
        return AdaptiveMilstein(PathBounded(1), contender.partition("+")[2] or "ssbm")
    return FixedStep(contender, 1)


def _name(contender: Contender) -> str:
    part = contender.scheme if isinstance(contender, FixedStep) else contender
    return part if isinstance(part, str) else type(part).__name__


def _labelled(
    solvers: Sequence[Contender] | Mapping[str, Contender], h_max: float
) -> dict[str, Solver]:
    if isinstance(solvers, Mapping):
        return {label: _solver(contender, h_max) for label, contender in solvers.items()}
    labelled: dict[str, Solver] = {}
    for contender in [solvers] if isinstance(solvers, str) else solvers:
        name = _name(contender)
        label = f"{name} {len(labelled) + 1}" if name in labelled else name
        labelled[label] = _solver(contender, h_max)
    return labelled


@dataclasses.dataclass
class _Bench:
    sde: Any
    y0: Tensor
    lattice: BrownianLattice
    engine: str
    truth: dict[int, Tensor] = dataclasses.field(default_factory=dict)  # By cell boundary.

    def _checkpoints(self, h: float) -> list[int]:
        """Even ones, and the ends of steps 1, 2, 4, ..., where a scheme may jump and recover."""
        cells = self.lattice.cells
        step = max(1, int(h / self.lattice.width + _ROUNDING))
        stride = step * max(1, cells // step // _INTERVALS)
        early = (step << k for k in range(stride.bit_length()) if step << k < stride)
        return sorted({*early, *range(0, cells, stride), cells})

    def _solve(
        self, solver: Solver, marks: Sequence[int], fresh: bool = False, **options: Any
    ) -> Solution:
        ts = [mark * self.lattice.width for mark in marks]
        noise, seed = (None, self.lattice.seed) if fresh else (self.lattice, None)
        chosen = Options(noise, seed, engine=self.engine, **options)
        return solve_repeatedly(self.sde, self.y0, ts, solver, chosen)

    def find_truth(self, steps: Sequence[float], source: Solver | ClosedForm) -> str:
        marks, width = sorted({x for h in steps for x in self._checkpoints(h)}), self.lattice.width
        validation.check_memory(len(marks), self.y0, "at the study's checkpoints")
        if not isinstance(source, Solver):
            self.truth = self._closed_form(source, marks)
            return "a closed form"
        with collecting_warnings() as doubts:
            ys = self._solve(source.with_step(width), marks).ys
        for doubt in doubts:
            warn(f"The study's reference is in doubt. {doubt}")
        self.truth = dict(zip(marks, _widened(ys), strict=True))
        return f"{_name(source)} at h = {width:.3g}"

    def _closed_form(self, exact: ClosedForm, marks: Sequence[int]) -> dict[int, Tensor]:
        truth, width = {0: _widened(self.y0)}, self.lattice.width
        whole = self.lattice.increment(0, 0)
        for first, last in itertools.pairwise(marks):
            piece = self.lattice.increment(first * width, last * width)
            whole = Increment(whole.h + piece.h, *chen(whole[1:], piece[1:]))
            truth[last] = exact(last * width, whole)
            if not isinstance(truth[last], Tensor) or truth[last].shape != self.y0.shape:
                raise ValueError(
                    f"exact(t, w) must return a tensor of shape {tuple(self.y0.shape)}."
                )
        return truth

    def measure(self, label: str, h: float, solver: Solver) -> Row:
        ends, marks = [0, self.lattice.cells], self._checkpoints(h)
        with collecting_warnings() as notes:
            try:
                # Output times cut steps, so the error at the end comes from a run without them.
                alone, watched = (self._solve(solver, x, on_failure="mask") for x in (ends, marks))
            except ValueError as refusal:
                return Row(label, h, "refused", note=str(refusal))
            truth = torch.stack([self.truth[mark] for mark in marks])
            at_end = (alone.ys[-1] - truth[-1]).abs().square().sum(1)
            over_time = (watched.ys - truth).abs().square().sum(2)
            limit = (_DIVERGED * float(truth.norm(dim=2).max())) ** 2
            if lost := int((~(torch.maximum(at_end, over_time.amax(0)) <= limit)).sum()):
                return Row(label, h, "diverged", note=f"{lost} of {len(at_end)} paths diverged.")
            seconds = self._time(solver, ends)
        return Row(
            *(label, h, "ok", float((self.lattice.t1 / alone.n_steps.double()).mean())),
            *_root_mean(at_end),
            *_root_mean(over_time[over_time.mean(1).argmax()]),
            int(alone.n_backstop.sum()) / int(alone.n_steps.sum()),
            seconds,
            " ".join(notes[:1]),
        )

    def _time(self, solver: Solver, ends: Sequence[int]) -> float:
        """With fresh noise, as a user runs it. The best of a few runs."""
        times: list[float] = []
        while len(times) < _MOST_TIMINGS and sum(times) < _ENOUGH_SECONDS:
            times.append(self._solve(solver, ends, fresh=True, on_failure="mask").seconds)
        return min(times)


def _widened(y: Tensor) -> Tensor:
    return y.to(torch.promote_types(y.dtype, torch.float64))


def _root_mean(squares: Tensor) -> tuple[float, float, float]:
    """With the bounds of its confidence interval."""
    mean = float(squares.mean())
    margin = _NORMAL_QUANTILE * float(squares.std()) / len(squares) ** 0.5
    return math.sqrt(mean), math.sqrt(max(mean - margin, 0)), math.sqrt(mean + margin)
