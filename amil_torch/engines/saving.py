"""The seconds that a kernel saves on each step, by a linear model of what the step consists of."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ..compiler.frontend.program import Program
from ..compiler.frontend.records import operands
from ..compiler.frontend.tape import Tape
from ..stepping.dynamics import Dynamics


class Terms(NamedTuple):
    """Of one step of the whole batch."""

    passes: float  # Through the solver's own Python code.
    calls: float  # Of torch, by the model.
    numbers: float  # Normal ones, and the state's entries.
    arithmetic: float
    functions: float  # Such as tanh.
    products: float  # The multiplications in products of matrices.


# Seconds for each, by whether a backward pass follows. benchmarks/costs.py fits them on one thread.
_EAGER = {
    False: Terms(1.6e-4, 1e-6, 5.7e-9, 3e-10, 6e-9, 1.7e-11),
    True: Terms(2e-4, 1.8e-5, 0, 5.8e-9, 8.3e-9, 1.1e-10),
}
_FUSED = {
    False: Terms(0, 0, 1.8e-9, 2.9e-10, 1e-9, 4.3e-11),
    True: Terms(0, 0, 8.3e-10, 3.1e-9, 2.7e-9, 3.3e-10),
}
_COPY = (
    6e-9  # For each number of the model's, which a kernel wants in order, and keeps for backward.
)
_MARGIN = 1.3  # The fit is off by about so much, and torch needs no compiling.
_FEWEST_LANES = 4  # A smaller batch costs a kernel as much.
STAGES = 3  # The default scheme evaluates the model so often.
_PASSES_OF_A_CONTROLLER = 3


def saving(dynamics: Dynamics, batch: int, steps: float) -> float:
    """Below 0 where BLAS is faster, or where torch computes once what depends on t alone."""
    eager, fused = (terms(dynamics, batch, x) for x in (False, True))
    backward = dynamics.model.differentiable
    inputs = (x for program in dynamics.model.inspection.programs.values() for x in program.inputs)
    copied = sum(x.tensor.numel() for x in inputs if backward or not x.tensor.is_contiguous())
    in_a_kernel = np.dot(fused, _FUSED[backward]) + _COPY * copied / steps
    return float(np.dot(eager, _EAGER[backward]) - _MARGIN * in_a_kernel)


def terms(dynamics: Dynamics, batch: int, fused: bool) -> Terms:
    model, noise, solver = dynamics.model, dynamics.noise, dynamics.solver
    scheme, rows = getattr(solver, "scheme", None), max(batch, _FEWEST_LANES * fused)
    by_stages = bool(getattr(scheme, "derivative_free_for", None))
    stages = STAGES if getattr(scheme, "estimates_error", False) else 1 + by_stages
    has_slopes = not by_stages and (getattr(scheme, "strong_order", None) or 1) >= 1
    slopes = (model.m if model.noise_type == "general" else 1) * has_slopes * model.structure.varies
    total = np.zeros(4)
    for name, program in model.inspection.programs.items():
        calls, own, shared = _work(program)
        work = rows * own + (rows if fused or dynamics.schedule.per_path else 1) * shared
        total += {"f": stages, "g": stages + slopes}.get(name, 1) * np.array([calls, *work])
    numbers = float(model.d + model.m + noise.cost_of_area)
    numbers += noise.draws_per_path * solver.h_max / (dynamics.schedule.span or 1)
    passes = stages + slopes + len(dynamics.rules) + _PASSES_OF_A_CONTROLLER * solver.adaptive
    return Terms(passes * (not fused), total[0] * (not fused), rows * numbers, *total[1:])


def _work(program: Program) -> tuple[int, np.ndarray, np.ndarray]:
    return _work_of_tape(program.row_tape, tuple(x.per_row for x in program.inputs))


@functools.lru_cache(maxsize=256)
def _work_of_tape(tape: Tape, per_row: tuple[bool, ...]) -> tuple[int, np.ndarray, np.ndarray]:
    """How many operations it has, and the last three terms: of each row, and of what they share."""
    own, work = {x.number for x in tape.arguments[1:]}, np.zeros((2, 3))
    for op in tape.ops:
        read = list(operands(op.args))
        is_own = any(x.number in own or (x.kind == "input" and per_row[x.source]) for x in read)
        own.update(x.number for x in op.results if is_own)
        kind = 2 if op.record.is_matrix_product else int(op.record.is_long_formula)
        work[int(not is_own), kind] += op.work
    return len(tape.ops), work[0], work[1]
