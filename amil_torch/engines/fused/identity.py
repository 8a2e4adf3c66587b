"""Spares a repeated solve the trace of its step, which is most of a small call's time.

Only a trace shows what a user's plugin reads. The library's own parts read their attributes and
nothing else, so for them equal attributes mean an equal trace.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import nn

from ... import internals
from ...noise.source import FreshSource
from ...stepping.dynamics import Dynamics
from ...stepping.sensitivity import Sensitivity

_SETTINGS = (bool, int, float, str, frozenset, torch.dtype, type(None))


def step_identity(dynamics: Dynamics) -> tuple[Any, ...] | None:
    """Equal for two solves whose steps trace alike, or None if that cannot be told without one."""
    noise, model = dynamics.noise, dynamics.model
    rules = tuple(dynamics.rule_types)
    if rules not in ((), (Sensitivity,)) or type(noise) is not FreshSource:
        return None
    modules = [*dynamics.solver.modules(), *(noise.area.modules() if noise.area else ())]
    if not all(map(_is_own_and_plain, modules)):
        return None
    schedule = dynamics.schedule
    return (
        tuple(
            (
                type(x),
                *filter(callable, vars(type(x)).values()),
                *dict(x.named_children()),
                _settings(x),
            )
            for x in modules
        ),
        (rules, _settings(noise), _settings(model), model.key, frozenset(model.inspection.timed)),
        (schedule.per_path, schedule.resolution, dynamics.shared_clock, torch.get_default_dtype()),
    )


def _is_own_and_plain(module: nn.Module) -> bool:
    added = (
        value for name, value in vars(module).items() if name not in internals.MODULE_ATTRIBUTES
    )
    return internals.is_own(module) and all(isinstance(value, _SETTINGS) for value in added)


def _settings(holder: Any) -> tuple[Any, ...]:
    return tuple(
        (name, type(value), value)
        for name, value in vars(holder).items()
        if isinstance(value, _SETTINGS)
    )
