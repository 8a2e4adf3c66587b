"""What the model's Python code does, and the solve could not follow."""

from __future__ import annotations

import functools
import logging
from collections.abc import Iterable, Iterator

from ..errors import ReplayFailed
from .finished import Finished
from .sampled_states import SampledStates

_SLOW_SECONDS = 2


def departure_from_its_tapes(solve: Finished) -> Iterable[str]:
    """Raises if real calls, at states that the paths visited, depart from the tapes. A model that
    has passed this and still records alike is not asked again."""
    model, schedule = solve.dynamics.model, solve.dynamics.schedule
    known, question = model.inspection.findings.known, ("tapes hold", schedule.start, schedule.end)
    if question in known:
        return ()
    first, last = schedule.start, float(solve.state.place.t.max())
    sampled = solve.observed(SampledStates).y
    # By uneven shares of the span, so that no period hides a change.
    visited = {0.31: sampled, 0.68: sampled, 0.999: solve.last_states}
    points = [(first + share * (last - first), y) for share, y in visited.items()]
    if reason := model.mismatch(points):
        known.clear()
        raise ReplayFailed(reason)
    known[question] = True
    return ()


def writes_in_place(solve: Finished) -> Iterator[str]:
    if solve.as_torchsde and solve.dynamics.model.inspection.writes_state:
        yield (
            "The model writes to y in place. In torchsde that changes the path, but here the "
            "model gets a copy, so the results differ. Compute a new tensor instead, as in "
            "y = y.clamp(min=0)."
        )


def slowness(solve: Finished) -> Iterable[str]:
    """Nothing is wrong with the result, so this is a line in the log and no warning."""
    inspection = solve.dynamics.model.inspection
    if solve.seconds > _SLOW_SECONDS and inspection.recording.analysis.leaks():
        _log_once(
            f"amil_torch: this solve is slow because {inspection.obstacle}. "
            "print(amil_torch.explain(sde, y0, ts)) shows the line, and a form that compiles."
        )
    return ()


@functools.cache
def _log_once(message: str) -> None:
    logging.getLogger("amil_torch").warning(message)
