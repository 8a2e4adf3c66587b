"""Spares a repeated solve the trace of its step, which is most of a small call's time.

Only a trace shows what a user's plugin reads. The library's own parts read their attributes and
nothing else, so for them equal attributes mean an equal trace.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import nn

from ... import internals
from ...stepping.dynamics import Dynamics
from ...stepping.integral import Integral
from ...stepping.knots import Knots
from ...stepping.last_stage import LastStage
from ...stepping.sensitivity import Sensitivity

_SETTINGS = (bool, int, float, str, frozenset, torch.dtype, type(None))
# The other rules also read what the model declares.
_PLAIN_RULES = {Integral, Knots, LastStage, Sensitivity}


def step_identity(dynamics: Dynamics) -> tuple[Any, ...] | None:
    """Equal for two solves whose steps trace alike, or None if that cannot be told without one."""
    noise, model = dynamics.noise, dynamics.model
    rules = tuple(dynamics.rule_types)
    cells = getattr(noise, "cells", ())
    areas = (x for x in (*vars(noise).values(), *cells) if isinstance(x, nn.Module))
    parts = tuple(map(identity_of, (dynamics.solver, *areas)))
    if None in parts or not _PLAIN_RULES.issuperset(rules):
        return None
    schedule = dynamics.schedule
    return (
        parts,
        (type(dynamics), rules, _settings(model), model.key, frozenset(model.inspection.timed)),
        (type(noise), _settings(noise), *(x for x in cells if isinstance(x, _SETTINGS))),
        tuple(table.key for table in dynamics.tables),
        (schedule.per_path, schedule.resolution, dynamics.shared_clock, torch.get_default_dtype()),
    )


def identity_of(module: nn.Module) -> tuple[Any, ...] | None:
    """All that it does depends on, or None unless it and its parts are the library's, and plain."""
    named, skipped = vars(module), internals.MODULE_ATTRIBUTES
    own = [(name, type(x), x) for name, x in named.items() if name not in skipped]
    if not (internals.is_own(module) and all(issubclass(x[1], _SETTINGS) for x in own)):
        return None
    parts = {name: identity_of(x) for name, x in module.named_children()}
    methods = filter(callable, vars(type(module)).values())
    return None if None in parts.values() else (type(module), *methods, *own, *parts.items())


def _settings(holder: Any) -> tuple[Any, ...]:
    return tuple(
        (name, type(value), value)
        for name, value in vars(holder).items()
        if isinstance(value, _SETTINGS)
    )
