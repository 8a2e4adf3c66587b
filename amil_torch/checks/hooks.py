"""The doubts of the schemes, the controller and the rules themselves."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

from ..interfaces import Scheme
from ..schedule import MeshPlace
from ..stepping.dynamics import Dynamics
from .finished import Finished


@torch.no_grad()
def of_schemes_at(dynamics: Dynamics, place: MeshPlace, y: Tensor) -> list[str]:
    """A scheme may also raise, to refuse these states."""
    checks = [x.check for x in dynamics.solver.children() if isinstance(x, Scheme)]
    if all(getattr(check, "__func__", None) is Scheme.check for check in checks):
        return []
    sde = dynamics.sde(place, y := y.detach())
    return list(filter(None, (check(sde, place.t, y, dynamics.solver.h_min) for check in checks)))


def of_schemes(solve: Finished) -> Iterable[str]:
    if solve.distorted:
        return ()
    return of_schemes_at(solve.dynamics, solve.start.place, solve.last_states)


def of_the_controller(solve: Finished) -> Iterable[str]:
    owner = solve.dynamics.method.memory_owner
    return filter(None, [owner.doubt(solve.state.step_input.memory[0])])


def of_rules(solve: Finished) -> Iterable[str]:
    dynamics, state = solve.dynamics, solve.state
    pairs = zip(dynamics.rules, dynamics.carried(state.step_input), strict=True)
    return filter(None, (rule.doubt(own, state.place, state.status) for rule, own in pairs))
