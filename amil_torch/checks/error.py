"""Measures the error that the steps leave, and says where it is if it is large."""

from __future__ import annotations

import math
from collections.abc import Iterator

from ..advice import advise
from ..controllers import ErrorBounded, RateBounded
from ..engines import costs
from ..measuring import budget, history
from ..measuring.budget import Effort
from ..measuring.coverage import TOLERATED, Solved, samplers_for, worst
from ..measuring.pairs import REFINEMENT
from ..measuring.sampling import Measurement, why_not_measured
from ..measuring.stretches import Trail
from ..stepping.dynamics import Dynamics
from . import stiffness
from .finished import Finished, Verdict

_TOTALS = {"t_event": "the event's time", "n_jumps": "the number of jumps"}


def trail_for(check: bool | str, dynamics: Dynamics, batch: int) -> Trail | None:
    """Where one mesh serves so many paths that it suits others too. Jumps have their own."""
    model = dynamics.model
    has_one_mesh = dynamics.shared_clock and not (dynamics.schedule.per_path or model.marks)
    is_checked = check is True or (check == "auto" and _is_the_default(dynamics))
    suits = model.inspection.obstacle and dynamics.solver.adaptive and batch >= budget.FEW_PATHS
    return Trail() if has_one_mesh and is_checked and suits else None


def verdict(check: bool | str, engine: str, solved: Solved) -> Verdict:
    """It never makes the solve fail, whatever the model or a plugin does on other paths."""
    try:
        return _verdict(check, engine, solved)
    except Exception as error:
        return Verdict(None, why_not_measured(error), check is True)


def _verdict(check: bool | str, engine: str, solved: Solved) -> Verdict:
    dynamics, start, state = solved.dynamics, solved.start, solved.state
    if check is False:
        return Verdict(None, "check=False was given")
    if check == "auto":
        if not _is_the_default(dynamics):
            return Verdict(None, "only the default solver is checked unless you pass check=True")
        if habit := dynamics.model.inspection.habit:  # It is not solved behind its owner's back.
            remedy = advise("To measure, pass {}.", "check", True)
            return Verdict(None, f"the model {habit}.{remedy}")
    y0 = dynamics.coordinates(start.y)
    past, inputs = history.history_of(dynamics), history.inputs_of(dynamics, y0)
    if check == "auto" and inputs in past.by_inputs:
        return Verdict(past.by_inputs[inputs])
    steps, reports = state.place.step.double(), dynamics.reports(state)
    jumps = reports.get("n_jumps", 0 * steps).double()
    effort = Effort(float(steps.mean()), float(steps.max()), float(jumps.mean()))
    if not effort.most_steps:
        return Verdict(None, "no step was taken")

    seconds = costs.solving(dynamics, solved.fused, len(y0), *effort[:2])
    allowed = max(budget.FIRST_SECONDS, budget.FIRST_SHARE * seconds)
    if check is True:
        allowed *= budget.ASKED_FOR
    elif not past.is_new(dynamics):
        past.credit += history.LATER_SHARE * seconds
        if past.credit < past.price:
            last = f", and its last error was {past.last.error:.2g}" if past.last else ""
            return Verdict(None, f"a model that is solved often is checked now and then{last}")
        allowed, past.credit = past.credit, 0.0

    past.price = 2 * allowed  # If it is too little, the next try waits for twice as much.
    samplers = samplers_for(solved, effort, engine, allowed, past.compiled)
    found = worst(solved, samplers)
    past.price = sum(x.first_price for x in samplers)
    past.compiled |= samplers[0].plan.fused
    past.remember(inputs, found)
    return Verdict(found)


def _is_the_default(dynamics: Dynamics) -> bool:
    scheme = getattr(dynamics.solver, "scheme", None)
    adapts = type(dynamics.method.memory_owner) in (RateBounded, ErrorBounded)
    return adapts and type(scheme).__module__ == "amil_torch_plugins.corrected"


def refusal(solve: Finished) -> Iterator[str]:
    found, why_not, asked_for, _ = solve.verdict
    if found is None and asked_for:
        yield f"The error could not be measured, because {why_not.removesuffix('.')}."


def doubts(solve: Finished) -> Iterator[str]:
    found = solve.verdict.found
    if found is not None and found.error > TOLERATED and not solve.verdict.searched:
        remedy = advise("Pass {}, and the solve finds the steps that it needs.", "accuracy", 0.01)
        causes = [*_missing_breakpoints(solve.dynamics), *stiffness.doubts(solve)][:1]
        yield " ".join([describe(solve.dynamics, found) + (remedy or " Shorten them."), *causes])


def describe(dynamics: Dynamics, found: Measurement) -> str:
    (aspect, subject, index), user = found.feature, dynamics.model.user
    ratio = found.refinement
    shorter = "a quarter as long" if ratio == REFINEMENT else f"{ratio} times shorter"
    heading = f"The steps are too long, and the result is off. With steps {shorter},"
    if aspect == "steps":
        return (
            f"{heading} {min(found.error, 1):.0%} of the paths meet "
            "something that these steps pass over, and need vastly more of them."
        )
    what = _TOTALS[subject] if isinstance(subject, str) else user.name_of(subject)
    at = "at an output time" if found.time is None else f"at t = {user.time(found.time):.6g}"
    when = "" if isinstance(subject, str) else " along the span" if index is None else f" {at}"
    text = (
        f"{heading} the {aspect} of {what}{when} changes by "
        f"{found.error:.2g} standard deviations or more."
    )
    if found.moments and all(map(math.isfinite, found.moments)):
        change = "{0:.4g} ± {2:.3g} to {1:.4g} ± {3:.3g}".format(*found.moments)
        text += f" In the sample it goes from {change}{f' {at}' if index is None else ''}."
    return text


def _missing_breakpoints(dynamics: Dynamics) -> Iterator[str]:
    recording = dynamics.model.inspection.recording
    if recording.switches_with_time() and not dynamics.schedule.has_breakpoints:
        yield "The model switches with t." + advise(
            "If it jumps, give the times as {} too.", "breakpoints"
        )
