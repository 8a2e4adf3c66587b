"""When compiling pays, by rough costs. They ignore the cache, so equal calls give equal bits."""

from __future__ import annotations

import math

from ..noise.source import FreshSource
from ..stepping.dynamics import Dynamics
from .fused.size import size_of_step

# Seconds in one step. Loops save on elementwise work, but lose to BLAS in matrix products.
_EAGER_PASS = 4e-4  # Python and torch's dispatch, whatever the batch.
_EAGER_NUMBER, _EAGER_OPERATION = 2e-8, 5e-11  # For each path, as the next three are.
_SAVED_ON_ELEMENTWISE = 1e-9
_LOST_ON_PRODUCT, _LOST_ON_PRODUCT_WITH_GRADIENT = 7e-11, 2e-10
_FEWEST_LANES = 4  # A smaller batch costs a kernel as much.

# Seconds of compiling: for any kernel, and for each operation that is unrolled or in a loop.
_COMPILING_KERNEL, _COMPILING_UNROLLED, _COMPILING_LOOPED = 0.3, 6e-3, 1e-5
_SHORT_COMPILATION = 8  # Less is worth a gamble, since a solve is seldom the only one of its kind.
# Factors with gradients: there is a backward pass to run and to compile, and training repeats it.
_TRAINING_SAVING, _TRAINING_COMPILING = 30, 2.5


def fewest_steps(dynamics: Dynamics) -> float:
    return max(dynamics.schedule.span / dynamics.solver.h_max, len(dynamics.schedule.times) - 1, 1)


def steps_that_pay(dynamics: Dynamics, batch: int) -> float:
    """The number of steps from which the fused engine is done sooner."""
    model, noise, size = dynamics.model, dynamics.noise, size_of_step(dynamics.model)
    numbers = model.m + noise.draws_per_path / fewest_steps(dynamics)
    if isinstance(noise, FreshSource) and noise.area is not None:
        numbers += noise.cost_of_area
    passes = 1 + (model.m if model.noise_type == "general" and model.structure.varies else 0)
    per_path = _EAGER_NUMBER * (numbers + model.d) + _EAGER_OPERATION * size.work
    lost = _LOST_ON_PRODUCT_WITH_GRADIENT if model.differentiable else _LOST_ON_PRODUCT
    saving = _EAGER_PASS * passes + batch * per_path
    saving += batch * _SAVED_ON_ELEMENTWISE * size.elementwise
    saving -= max(batch, _FEWEST_LANES) * lost * size.products
    compiling = _COMPILING_KERNEL + size.code * _COMPILING_UNROLLED
    compiling += size.elementwise * _COMPILING_LOOPED
    if model.differentiable:
        saving, compiling = _TRAINING_SAVING * saving, _TRAINING_COMPILING * compiling
    return compiling * min(1, compiling / _SHORT_COMPILATION) / saving if saving > 0 else math.inf
