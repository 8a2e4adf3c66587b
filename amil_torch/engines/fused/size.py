"""How large a step is, judging by the model's programs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from ...compiler.frontend.program import Program
from ...compiler.frontend.records import Op, operands
from ...model.coefficients import Coefficients

Result = TypeVar("Result")

MOST_UNROLLED = 400
"""A step with more scalar operations has loops over its long tensors."""

_MOST_UNROLLED_WITH_COLUMNS = 3000
_LOOP = 8  # A loop takes as long to compile as this many scalar operations.
_SORTING = 32  # Operations for each entry.
_EXPANSION = 30  # The code of an elementary function, in scalar operations.
_FEW_FUNCTIONS = 8  # Up to this many entries, that code is not worth a loop.


class Size(NamedTuple):
    """In scalar operations. Only a step with loops has less `code` than `work`."""

    work: int
    code: int
    products: int = 0  # The part of the work that matrix kernels do.
    elementwise: int = 0  # The part that other loops do.


def _remembered(measure: Callable[[Coefficients], Result]) -> Callable[[Coefficients], Result]:
    """A solve asks several times, and a loop of short ones would feel that."""
    return lambda model: model.inspection.findings.of((measure, model.key), lambda: measure(model))


@_remembered
def has_loops(model: Coefficients) -> bool:
    programs, work = model.inspection.programs.values(), _work(model)
    # Unrolled, each of general noise's m Jacobian products is cut down to the column that counts.
    if model.noise_type != "diagonal" and work <= _MOST_UNROLLED_WITH_COLUMNS:
        work = sum(program.work for program in programs) + model.d * model.m
    if model.noise_type == "diagonal" or not model.structure.varies:
        work += sum(map(_summed(_expansions), programs))
    return work > MOST_UNROLLED


@_remembered
def size_of_step(model: Coefficients) -> Size:
    work = _work(model)
    if not has_loops(model):
        return Size(work, work)
    code = _per_step(model, _summed(_code), lambda size: min(size, _LOOP))
    products = _per_step(model, _summed(_products), lambda size: 0)
    return Size(work, code, products, work - products)


def size_of_tapes(ops: Sequence[Op], batch: int, passes: int) -> Size:
    """Likewise for a model without programs, from its operations on the whole batch."""
    work = passes * sum(map(_work_in_torch, ops)) // batch
    products = passes * sum(map(_products, ops)) // batch
    return Size(work, work, products, work - products)


def _work_in_torch(op: Op) -> int:
    """A kernel sorts or searches by comparing all pairs, and torch does not."""
    entries = sum(math.prod(x.shape) for x in operands((op.args, op.results)))
    return op.work if op.record.is_matrix_product else min(op.work, _SORTING * entries)


def _work(model: Coefficients) -> int:
    return _per_step(model, lambda program: program.work, lambda size: size)


def _code(op: Op) -> int:
    stays_rolled = op.record.stays_rolled(op) or op.loop_length > 0
    return min(op.work, _LOOP) if stays_rolled else op.work


def _expansions(op: Op) -> int:
    """The code that elementary functions add when unrolled, where a loop would be as fast."""
    long = op.record.is_long_formula and op.work > _FEW_FUNCTIONS
    return _EXPANSION * op.work if long else 0


def _products(op: Op) -> int:
    return op.work if op.record.is_matrix_product else 0


def _summed(of_op: Callable[[Op], int]) -> Callable[[Program], int]:
    return lambda program: sum(map(of_op, program.tape.ops))


def _per_step(
    model: Coefficients, of_program: Callable[[Program], int], of_tensor: Callable[[int], int]
) -> int:
    """A cost of Milstein's step, from that of each function and of an operation on one tensor."""
    cost = {name: of_program(program) for name, program in model.inspection.programs.items()}
    if model.noise_type == "diagonal":
        return sum(cost.values()) + cost["g"] + 4 * of_tensor(model.d)
    columns, matrix = model.m if model.structure.varies else 0, of_tensor(model.d * model.m)
    return sum(cost.values()) + columns * (cost["g"] + matrix) + matrix
