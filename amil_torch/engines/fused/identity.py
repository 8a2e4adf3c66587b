"""Spares a repeated solve the trace of its step, which is most of a small call's time.

Only a trace shows what a user's plugin reads. The library's own parts read their attributes and
nothing else, so for them equal attributes mean an equal trace.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import nn

from ...adapter import SETTINGS, identity_of
from ...stepping.dynamics import Dynamics
from ...stepping.integral import Integral
from ...stepping.knots import Knots
from ...stepping.last_stage import LastStage
from ...stepping.sensitivity import Sensitivity

# The other rules also read what the model declares.
_PLAIN_RULES = {Integral, Knots, LastStage, Sensitivity}


def step_identity(dynamics: Dynamics) -> tuple[Any, ...] | None:
    """Equal for two solves whose steps trace alike, or None if that cannot be told without one."""
    noise, model = dynamics.noise, dynamics.model
    rules = tuple(dynamics.rule_types)
    cells = getattr(noise, "cells", ())
    areas = (x for x in (*vars(noise).values(), *cells) if isinstance(x, nn.Module))
    parts = dynamics.method.identity, *map(identity_of, areas)
    if None in parts or not _PLAIN_RULES.issuperset(rules):
        return None
    schedule = dynamics.schedule
    return (
        parts,
        (type(dynamics), rules, _settings(model), model.key, frozenset(model.inspection.timed)),
        (type(noise), _settings(noise), *(x for x in cells if isinstance(x, SETTINGS))),
        tuple(table.key for table in dynamics.tables),
        (schedule.per_path, schedule.resolution, dynamics.shared_clock, torch.get_default_dtype()),
    )


def _settings(holder: Any) -> tuple[Any, ...]:
    return tuple(
        (name, type(value), value)
        for name, value in vars(holder).items()
        if isinstance(value, SETTINGS)
    )
