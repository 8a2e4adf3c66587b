"""Rough costs in seconds. They ignore the cache, so equal calls give equal bits."""

from __future__ import annotations

import math

from ..model.coefficients import Coefficients
from ..stepping.dynamics import Dynamics
from .fused.size import Size, size_of_step, size_of_tapes
from .saving import STAGES, saving

# Seconds in one eager step: Python and torch's dispatch, and for each path.
_EAGER_PASS, _EAGER_NUMBER, _EAGER_OPERATION = 4e-4, 2e-8, 1e-9

# Seconds of compiling: for any kernel, and for each operation that is unrolled or in a loop.
_COMPILING_KERNEL, _COMPILING_UNROLLED, _COMPILING_LOOPED = 0.3, 6e-3, 1e-5
_SHORT_COMPILATION = 8  # Less is worth a gamble, since a solve is seldom the only one of its kind.
# Factors with gradients: training repeats the solve, and there is a backward pass to compile.
_TRAINING_SAVING, _TRAINING_COMPILING = 20, 2.5
_TRAINING_STEPS = 3

# Seconds of a kernel on two cores, for one step of one path.
_FUSED_STAGE, _FUSED_OPERATION, _FUSED_PRODUCT, _FUSED_NUMBER = 5e-10, 1e-10, 5e-11, 1.2e-9
_LANES_AT_ONCE = 16
_NUMBERS_OF_A_LEVEL = 3  # Besides its own: a level uses up a block of the generator, and divides.
_EAGER_PRODUCT = 2e-11
_PASSES_OF_A_TREE = 4  # Of the eager engine, to find a step's node.
_CALL = 3e-3  # Its set-up and its checks.


def fewest_steps(dynamics: Dynamics) -> float:
    return max(dynamics.schedule.span / dynamics.solver.h_max, len(dynamics.schedule.times) - 1, 1)


def steps_that_pay(dynamics: Dynamics, batch: int) -> float:
    """The number of steps from which the fused engine is done sooner."""
    model, saved = dynamics.model, saving(dynamics, batch, fewest_steps(dynamics))
    once = compiling(model)
    if model.differentiable:
        saved, once = _TRAINING_SAVING * saved, _TRAINING_COMPILING * once
    return once * min(1, once / _SHORT_COMPILATION) / saved if saved > 0 else math.inf


def _passes(model: Coefficients) -> int:
    return 1 + (model.m if model.noise_type == "general" and model.structure.varies else 0)


def _size(model: Coefficients) -> Size:
    if not model.inspection.obstacle:
        return size_of_step(model)
    recording = model.inspection.recording  # What it does in Python or NumPy is not known.
    ops = [op for tape in recording.tapes.values() for op in tape.ops]
    return size_of_tapes(ops, recording.outputs["f"].shape[0], _passes(model))


def compiling(model: Coefficients) -> float:
    size = _size(model)
    return (
        _COMPILING_KERNEL + size.code * _COMPILING_UNROLLED + size.elementwise * _COMPILING_LOOPED
    )


def stepping(
    dynamics: Dynamics, fused: bool, paths: int, mean_steps: float, most_steps: float, levels: float
) -> float:
    """Without gradients. A step descends so many `levels` of a Brownian tree, or 0 without one."""
    model, size = dynamics.model, _size(dynamics.model)
    scheme = getattr(dynamics.solver, "scheme", None)
    stages = (STAGES if getattr(scheme, "estimates_error", False) else 1) + len(dynamics.rules)
    numbers = model.m + dynamics.noise.cost_of_area + levels * (model.m + _NUMBERS_OF_A_LEVEL)
    if fused:
        operations = _FUSED_OPERATION * (size.work - size.products) + _FUSED_PRODUCT * size.products
        per_step = stages * (_FUSED_STAGE + operations) + _FUSED_NUMBER * numbers
        return max(paths, _LANES_AT_ONCE) * mean_steps * per_step
    per_path = _EAGER_NUMBER * numbers + stages * _EAGER_PRODUCT * size.products
    per_path += stages * _EAGER_OPERATION * (size.work - size.products)
    passes = stages + 2 * (_passes(model) - 1) + (levels + _PASSES_OF_A_TREE if levels else 0)
    return most_steps * (_EAGER_PASS * passes + paths * per_path)


def solving(dynamics: Dynamics, fused: bool, paths: int, mean: float, most: float) -> float:
    """A whole call, with its backward pass."""
    passes = _TRAINING_STEPS if dynamics.model.differentiable else 1
    return _CALL + passes * stepping(dynamics, fused, paths, mean, most, levels=0)
