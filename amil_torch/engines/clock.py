"""Whether each path may keep its own time, which the model decides."""

from __future__ import annotations

from ..model.analysis.inspection import Inspection


def why_shared(clock: str, inspection: Inspection, external_noise: bool) -> str | None:
    """The reason to take the shared clock, or None for the path clock."""
    reason = "a torchsde Brownian object serves all paths at once" if external_noise else None
    reason = reason or inspection.obstacle
    if clock != "path":
        return reason or ('clock="shared" was given' if clock == "shared" else None)
    # Where there is only doubt, the user's word decides.
    timed = inspection.timed or inspection.reads_time
    if reason and (external_noise or inspection.coupled or timed):
        raise ValueError(f'clock="path" is not possible, because {reason}. Use clock="auto".')
    return None
