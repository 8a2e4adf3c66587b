"""Quarters a solver's steps until their measured error is small enough."""

from __future__ import annotations

from typing import NamedTuple

from ..advice import advise
from ..checks.error import describe
from ..checks.finished import Verdict
from ..errors import collecting_warnings, warn
from ..measuring.budget import ENOUGH_PATHS, Effort
from ..measuring.pairs import REFINEMENT, Pairs
from ..measuring.sampling import Measurement, NotMeasured, Sampler
from ..progress import counting_bar
from ..schedule import Schedule
from ..solvers import AdaptiveMilstein, Solver
from .options import Options, Problem
from .set_up import SetUp, set_up

_MOST_ROUNDS = 7  # Down to steps that are 4096 times shorter.
_SECONDS = 120.0  # Of estimated work for each round.
# Steps of a quarter show only half of an error that falls as √h.
_MARGIN = 0.5
_PATHS, _AT_ACCURACY = 4096, 0.01  # Where pairs drift apart, the paths grow as 1/accuracy².
_MORE_IF_SUSPECT = 4
_LONG = 2.0  # Seconds. A round that has taken more makes do with fewer paths than are enough.


class Found(NamedTuple):
    solver: Solver
    measurement: Measurement | None
    ready: SetUp | None = None  # For that solver, unless setting up has a warning to give.

    @property
    def verdict(self) -> Verdict:
        return Verdict(self.measurement, "the search for steps measured nothing", searched=True)


def search(problem: Problem, options: Options, distrust: str | None) -> Found:
    """Warns if it has to give up, and then returns the best that it found."""
    accuracy, solver, schedule = options.accuracy or 0.0, problem.solver, problem.schedule
    if not schedule.span:
        return Found(solver, None)
    best, text, effort = Found(solver, None), "", None
    limit = f"with steps {REFINEMENT ** (_MOST_ROUNDS - 1)} times shorter"
    with counting_bar(options.progress or None, _MOST_ROUNDS, " refinements") as bar:
        for round_ in range(_MOST_ROUNDS):
            with collecting_warnings() as said:  # The solve itself gives them.
                ready = set_up(problem._replace(solver=solver), options, distrust)
            pairs = Pairs(ready.dynamics, problem.y0)
            effort = effort or Effort(pairs.cells, pairs.cells)
            try:
                sampler = Sampler(pairs, effort, options.engine, _SECONDS, round_ > 0, search=True)
                found = _measured(sampler, accuracy)
            except NotMeasured as reason:
                limit = f"and stops its search at steps of {solver.h_max:.2g}, because {reason}"
                break
            if found.error <= _MARGIN * accuracy:
                return Found(solver, found, None if said else ready)
            if best.measurement is None or found.error < best.measurement.error:
                best, text = Found(solver, found), describe(ready.dynamics, found)
            bar.set_postfix_str(f"step {solver.h_max:.2g}, error {found.error:.2g}", refresh=False)
            bar.update()
            solver, effort = _refined(solver, schedule), sampler.finer_effort
    reached = (
        f"The least error was {best.measurement.error:.2g}. {text}" if best.measurement else ""
    )
    warn(
        f"The solve could not reach accuracy={accuracy:g} {limit}. {reached}"
        + advise("To search further, start from a lower {}.", "dt")
    )
    return best


def _measured(sampler: Sampler, accuracy: float) -> Measurement:
    limit, enough = _MARGIN * accuracy, _PATHS * max(0.25, (_AT_ACCURACY / accuracy) ** 2)

    def is_enough(found: Measurement) -> bool:
        representative = found.paths >= ENOUGH_PATHS or sampler.spent > _LONG
        is_clear = found.error > limit or (found.at_most <= accuracy and representative)
        wanted = enough * (_MORE_IF_SUSPECT if found.suspected > limit else 1)
        return is_clear or found.paths >= wanted

    return sampler.measured(is_enough, limit)


def _refined(solver: Solver, schedule: Schedule) -> Solver:
    """All steps are quartered, also those that the output times cut short."""
    step = min(solver.h_max, schedule.longest_gap) / REFINEMENT
    if isinstance(solver, AdaptiveMilstein):
        adaptive = solver.with_step(solver.h_max / REFINEMENT)  # That sets θ and the tolerances.
        adaptive.controller.h_max = step
        finer: Solver = adaptive
    else:
        finer = solver.with_step(step)
    # They are shared, so that gradients reach them.
    for name, parameter in solver.named_parameters(remove_duplicate=False):
        owner, _, attribute = name.rpartition(".")
        setattr(finer.get_submodule(owner), attribute, parameter)
    return finer
