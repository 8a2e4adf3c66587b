"""Stops an eager solve whose pace says that compiling would have paid.

Only the solve itself shows how far a controller shortens the steps.
"""

from __future__ import annotations

import math

from ..progress import Progress
from ..stepping.observer import PROBE_FIRST

_STEPS_TO_JUDGE_BY = 32  # The first steps may be those of a large start, which soon dies down.


class WorthCompiling(Exception):
    """The eager engine was chosen for a short solve, and it has turned out long."""


def limited_to(most_steps: float, progress: Progress | None) -> Progress | None:
    """`progress`, which also counts the eager loop's reports: one for every PROBE_FIRST steps."""
    shares = [0.0]

    def report(share: float) -> None:
        steps, pace = PROBE_FIRST * len(shares), (share - shares[-1]) / PROBE_FIRST
        shares.append(share)
        if steps >= _STEPS_TO_JUDGE_BY and 1 - share > pace * (most_steps - steps):
            raise WorthCompiling
        if progress:
            progress(share)

    return report if most_steps < math.inf else progress
