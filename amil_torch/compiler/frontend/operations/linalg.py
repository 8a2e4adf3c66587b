"""Factorisations of small matrices of graph nodes, with ATen's results and LAPACK's pivots."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...ir.autodiff import sign
from ...ir.graph import I32, Node, apply, const, select, sqrt
from ...ir.opcodes import Opcode
from .. import rewrites
from ..arrays import Nodes, array, each
from ..axes import Axes, axes_of
from ..records import Op, define

_LARGEST_EXPANSION = 4  # An expansion by minors has n! terms.


def _first_failure(failures: Sequence[Node]) -> Node:
    """LAPACK's `info`: it counts from 1, and is 0 if all is well."""
    info = const(0, I32)
    for k, failed in reversed(list(enumerate(failures, 1))):
        info = select(failed, k, info)
    return info


def _swap(rows: Nodes, k: int, pivot: Node) -> None:
    for i in range(k + 1, len(rows)):
        chosen = functools.partial(select, pivot.eq(i + 1))
        rows[k], rows[i] = each(chosen, rows[i], rows[k]), each(chosen, rows[k], rows[i])


def _rounding_error(lu: Nodes, k: int) -> Node:
    """Of the products that were taken from the k-th pivot."""
    cancelled: Node = sum((abs(lu[k, j] * lu[j, k]) for j in range(k)), lu[k, k].like(0))
    return cancelled * (torch.finfo(cancelled.dtype).eps / 2)


def _factorise(matrix: Nodes) -> tuple[Nodes, Nodes, Node]:
    """L and U in one matrix, the pivots, and `info`."""
    lu, pivots, failures = matrix.copy(), [], []
    for k in range(len(lu)):
        pivot, largest = const(k + 1, I32), abs(lu[k, k])
        for i in range(k + 1, len(lu)):
            if not lu[i, k].is_const(0):
                larger = abs(lu[i, k]) > largest
                pivot = select(larger, i + 1, pivot)
                largest = select(larger, abs(lu[i, k]), largest)
        if pivot.op != Opcode.CONST:
            _swap(lu, k, pivot)
        pivots.append(pivot)
        # Whether a singular matrix leaves an exact zero is a matter of rounding.
        failures.append(largest <= 2 * _rounding_error(lu, k))
        lu[k + 1 :, k] /= array(select(largest.eq(0), 1, lu[k, k]))
        lu[k + 1 :, k + 1 :] -= np.outer(lu[k + 1 :, k], lu[k, k + 1 :])
    return lu, array(pivots), _first_failure(failures)


def _substitute(matrix: Nodes, right: Nodes, upper: bool, unit: bool = False) -> Nodes:
    """Solves with one triangle of `matrix`."""
    if upper:
        return _substitute(matrix[::-1, ::-1], right[::-1], False, unit)[::-1]
    x = right.copy()
    for k in range(len(x)):
        if not unit:
            x[k] /= array(matrix[k, k])
        x[k + 1 :] -= np.outer(matrix[k + 1 :, k], x[k])
    return x


def _solve_factorised(lu: Nodes, pivots: Nodes, right: Nodes) -> Nodes:
    right = right.copy()
    for k, pivot in enumerate(pivots):
        if pivot.op != Opcode.CONST or pivot.attr != k + 1:
            _swap(right, k, pivot)
    return _substitute(lu, _substitute(lu, right, upper=False, unit=True), upper=True)


def _identity(like: Nodes) -> Nodes:
    return each(like[0, 0].like, np.eye(len(like)))


def _inverse(op: Op, matrix: Nodes) -> tuple[Nodes, Node]:
    lu, pivots, info = _factorise(matrix)
    return _solve_factorised(lu, pivots, _identity(matrix)), info


def _signed_diagonal(lu: Nodes, pivots: Nodes) -> list[Node]:
    """Its product is the determinant. Fused products leave a residue where LAPACK has a zero."""
    diagonal = [select(pivot.eq(k + 1), lu[k, k], -lu[k, k]) for k, pivot in enumerate(pivots)]
    return [
        apply(Opcode.WITH_GRADIENT_OF, select(abs(x) < _rounding_error(lu, k), 0, x), x)
        for k, x in enumerate(diagonal)
    ]


def _by_minors(matrix: Nodes) -> Any:
    if len(matrix) == 1:
        return matrix[0, 0]
    minors = (_by_minors(np.delete(matrix[1:], j, 1)) for j in range(len(matrix)))
    return sum((-x if j % 2 else x) * matrix[0, j] for j, x in enumerate(minors))


def _determinant(op: Op, matrix: Nodes) -> tuple[Any, ...]:
    lu, pivots, _ = _factorise(matrix)
    value: Any = math.prod(_signed_diagonal(lu, pivots))
    if len(matrix) <= _LARGEST_EXPANSION:  # The minors give the slope at a singular matrix too.
        value = apply(Opcode.WITH_GRADIENT_OF, value, _by_minors(matrix))
    return value, lu, pivots


def _log_determinant(op: Op, matrix: Nodes) -> tuple[Any, ...]:
    lu, pivots, _ = _factorise(matrix)
    diagonal = _signed_diagonal(lu, pivots)
    signs: list[Any] = list(map(sign, diagonal))
    return math.prod(signs), sum(apply(Opcode.LOG, abs(x)) for x in diagonal), lu, pivots


def _cholesky(op: Op, matrix: Nodes) -> tuple[Nodes, Node]:
    def shared(a: Node, b: Node) -> Node:
        """torch reads one triangle, and shares the derivative between both."""
        return a if a is b else apply(Opcode.WITH_GRADIENT_OF, a, 0.5 * (a + b))

    upper = op.option("upper", False)
    rest = each(shared, matrix.T, matrix) if upper else each(shared, matrix, matrix.T)
    factor, failures = each(lambda x: x.like(0), rest), []
    for k in range(len(rest)):
        failures.append(~(rest[k, k] > 0))
        factor[k, k] = sqrt(rest[k, k])
        factor[k + 1 :, k] = column = rest[k + 1 :, k] / array(factor[k, k])
        rest[k + 1 :, k + 1 :] -= np.outer(column, column)
    return factor.T if upper else factor, _first_failure(failures)


def _lu(op: Op, matrix: Nodes) -> tuple[Nodes, Nodes, Node]:
    if not op.option("pivot", True):
        raise ValueError("no pivoting")
    return _factorise(matrix)


def _lu_solve(op: Op, lu: Nodes, pivots: Nodes, right: Nodes) -> Nodes:
    left, adjoint = op.option("left", True), op.option("adjoint", False)
    if left and not adjoint:
        return _solve_factorised(lu, pivots, right)
    inverse = _solve_factorised(lu, pivots, _identity(lu))
    inverse = inverse.T if adjoint else inverse
    return array(inverse @ right if left else right @ inverse)


def _solve(op: Op, matrix: Nodes, right: Nodes) -> list[Nodes]:
    lu, pivots, info = _lu_each(op, matrix)
    right = right[..., None] if _solves_for_vectors(op) else right
    (solution,) = _lu_solve_each(op, lu, pivots, right)
    return [solution.reshape(op.results[0].shape), lu, pivots, info]


def _solve_triangular(op: Op, matrix: Nodes, right: Nodes) -> Nodes:
    upper, unit = op.option("upper"), op.option("unitriangular", False)
    if op.option("left", True):
        return _substitute(matrix, right, upper, unit)
    return _substitute(matrix.T, right.T, not upper, unit).T


def _cholesky_solve(op: Op, right: Nodes, factor: Nodes) -> Nodes:
    lower = factor.T if op.option("upper") else factor
    return _substitute(lower.T, _substitute(lower, right, upper=False), upper=True)


def _solves_for_vectors(op: Op) -> bool:
    if op.name != "_linalg_solve_ex":
        return False
    matrix, right = op.args
    return bool(len(right.shape) == 1 or right.shape == matrix.shape[:-1])


def _solve_axes(ties: Axes, op: Op) -> None:
    """Each column of the right-hand side is a system of its own."""
    right = ties.inputs[0 if op.name == "cholesky_solve" else -1]
    matrix = ties.inputs[-1 if op.name == "cholesky_solve" else 0]
    vectors = _solves_for_vectors(op)
    leading, sides = [], [right, op.results[0]]
    for operand in ties.tensors:
        count = len(operand.shape) - 2 + vectors if operand in sides else len(matrix.shape) - 2
        leading.append(axes_of(operand)[:count])
        if operand not in sides:
            ties.mix(axes_of(operand)[count:])
    ties.tie_from_the_right(leading)
    ties.tie_from_the_right(map(axes_of, sides))
    ties.mix(axes_of(x)[-2 if op.option("left", True) and not vectors else -1] for x in sides)


def _replay_solve(op: Op, matrix: Tensor, right: Tensor, **options: Any) -> Any:
    """With more axes than the matrix, vmap would take the right-hand sides for vectors."""
    return op.func(matrix[(None,) * (right.dim() - matrix.dim())], right, **options)


def _matrix_axes(ties: Axes, op: Op) -> None:
    ties.leading(len(ties.inputs[0].shape) - 2, ties.tensors)


def _cubic_work(op: Op) -> int:
    return max(op.size, math.prod(op.args[0].shape)) * int(op.args[0].shape[-1])


def _batched(function: Callable[..., Any], signature: str) -> Callable[..., list[Nodes]]:
    """A lowering, from a function of the `Op` and of single matrices with this NumPy signature."""
    inputs, outputs = (side.count("(") for side in signature.split("->"))

    def lowering(op: Op, *args: Any) -> list[Nodes]:
        single = functools.partial(function, op)
        found = np.vectorize(single, [object] * outputs, signature=signature)(*args[:inputs])
        return list(found) if outputs > 1 else [found]

    return lowering


_lu_each = _batched(_lu, "(n,n)->(n,n),(n),()")
_lu_solve_each = _batched(_lu_solve, "(n,n),(n),(a,b)->(a,b)")
_of_matrices = functools.partial(define, axes=_matrix_axes, work=_cubic_work, real_only=True)
_solver = functools.partial(_of_matrices, axes=_solve_axes)

_solver("_linalg_solve_ex", unrolled=_solve, replay=_replay_solve)
_solver("linalg_solve_triangular", unrolled=_batched(_solve_triangular, "(n,n),(a,b)->(a,b)"))
_solver("linalg_lu_solve", unrolled=_lu_solve_each)
_solver(
    "cholesky_solve",
    unrolled=_batched(_cholesky_solve, "(a,b),(n,n)->(a,b)"),
    work=lambda op: op.size,
)
_of_matrices("linalg_lu_factor_ex", unrolled=_lu_each)
_of_matrices("linalg_cholesky_ex", unrolled=_batched(_cholesky, "(n,n)->(n,n),()"))
_of_matrices("linalg_inv_ex", unrolled=_batched(_inverse, "(n,n)->(n,n),()"))
_of_matrices("_linalg_det", unrolled=_batched(_determinant, "(n,n)->(),(n,n),(n)"))
_of_matrices("_linalg_slogdet", unrolled=_batched(_log_determinant, "(n,n)->(),(),(n,n),(n)"))
_of_matrices("linalg_matrix_exp linalg_pinv _linalg_svd _linalg_eigh linalg_qr", fixed_shape=False)
define("det linalg_det", fixed_shape=False, rewrite=rewrites.det)
