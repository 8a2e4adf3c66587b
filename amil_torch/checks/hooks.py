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
    y, solver = y.detach(), dynamics.solver
    sde = dynamics.sde(place, y)
    schemes = (module for module in solver.children() if isinstance(module, Scheme))
    return list(filter(None, (x.check(sde, place.t, y, solver.h_min) for x in schemes)))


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
