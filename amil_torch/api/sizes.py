"""Refuses a solve whose noise or steps cannot fit in memory, before they are allocated.

Each figure is the least that the solve would take, so no solve that could run is refused.
"""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ..advice import fewer_paths
from ..devices import Cause, naming_exhaustion, require_memory
from ..model.user import UserModel
from ..noise.areas import COPIES_OF_AREAS
from ..noise.philox import BLOCK
from ..noise.source import FreshSource
from ..stepping.dynamics import Dynamics
from ..stepping.state import State
from .options import Options
from .validation import bytes_of_states, check_memory

_BYTES_OF_A_RECORD = 17  # Besides the state: t, h and the backstop's flag.


def calling_the_model(y0: Tensor) -> Cause:
    return lambda: (
        f"Calling the model on states of shape {tuple(y0.shape)}",
        f"A matrix g has m numbers for each of theirs. {fewer_paths()}",
    )


def check_steps(options: Options, dynamics: Dynamics, start: State, eager: bool) -> None:
    """A kernel keeps a step's numbers only for the few paths that it is working on."""
    model, schedule, y0 = dynamics.model, dynamics.schedule, dynamics.coordinates(start.y)
    stored = bytes_of_states(len(schedule.times), y0)
    # The fewest that the longest path takes, unless an event stops it.
    steps = 0 if model.has("event") else int(schedule.span / dynamics.solver.h_max)

    def require(needed: int, what: str, remedy: str) -> None:
        require_memory(stored + needed, y0.device, lambda: (what, remedy + fewer_paths()))

    require(
        options.record_steps * steps * (y0.nbytes + _BYTES_OF_A_RECORD * len(y0)),
        f"record_steps=True, with {steps:,} steps of {len(y0):,} paths,",
        "Leave it out, or record a shorter span. ",
    )
    require(
        eager * _matrices_of_integrals(dynamics) * len(y0) * model.m**2 * y0.element_size(),
        f"Milstein's step, with iterated integrals of shape {(len(y0), model.m, model.m)},",
        'The scheme "euler" needs none, and has strong order 1/2. ',
    )
    require(
        (eager and model.differentiable and options.gradient != "adjoint") * steps * y0.nbytes,
        f"Backpropagation through {steps:,} steps of states of shape {tuple(y0.shape)}",
        'Use the adjoint (sdeint_adjoint, or gradient="adjoint"), or torch.no_grad(). ',
    )


def _matrices_of_integrals(dynamics: Dynamics) -> int:
    """How many m by m matrices the eager engine holds for each path."""
    model, noise = dynamics.model, dynamics.noise
    if model.noise_type == "diagonal" or not (model.structure.varies and dynamics.solver.uses_area):
        return 0
    drawn_ahead = isinstance(noise, FreshSource) and noise.area is not None
    return COPIES_OF_AREAS * BLOCK if drawn_ahead else 2  # ΔW ΔWᵀ, and that less h.


def count_channels(sde: Any, t0: float, y0: Tensor) -> int:
    """The number of Brownian motions, for those who make a lattice before they solve."""
    check_memory(2, y0)
    with naming_exhaustion(calling_the_model(y0)):
        return UserModel(sde, y0).functions["g"](y0.real.new_tensor(t0), y0.clone()).shape[-1]
