"""Solves a linear system in each row, given only the product with its matrix."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..compiler.frontend.arrays import Nodes, flat, shaped
from ..compiler.frontend.recorder import tracing
from ..compiler.ir import graph
from ..compiler.llvm.systems import KRYLOV_SIZE, RESTARTS
from .control import placeholders
from .trees import lowered_by

Operator = Callable[[Tensor], Tensor]

_LARGEST_DENSE = 8  # Forming the matrix takes a product for each unknown. GMRES may need fewer.
_STAGNATION = 0.99  # A residual that keeps this share of its length is a poor next direction.


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """a @ b, out of the reach of TF32, bfloat16 and autocast, which all leave float64 alone."""
    return a @ b if tracing() else (a.double() @ b.double()).to(a.dtype)


def solve_linear(operator: Operator, right: Tensor, joint: bool = False) -> Tensor:
    """The x of shape (batch, n) with operator(x) = right. `joint` makes all rows one system."""
    if tracing():

        def lowering(right: Nodes, unknown: Nodes, image: Nodes) -> list[Nodes]:
            solution = graph.linear_solve(flat([right]), flat([unknown]), flat([image]))
            return shaped(solution, [right])

        unknown = placeholders(right)
        return lowered_by(lowering, "solve", right, unknown, operator(unknown), like=right)
    if joint:
        return _solve_jointly(operator, right)
    size = right.shape[1]
    if size == 1:
        return right / operator(torch.ones_like(right))
    if size > _LARGEST_DENSE:
        return _gmres(operator, right)
    units = torch.eye(size, dtype=right.dtype, device=right.device)
    matrix = torch.stack([operator(unit.expand_as(right)) for unit in units], -1)
    solution: Tensor = torch.linalg.solve_ex(matrix, right.unsqueeze(-1)).result
    return solution.squeeze(-1)


def _solve_jointly(operator: Operator, right: Tensor) -> Tensor:
    # Rows of very different sizes would stall GMRES. Random signs average out what couples the
    # rows, which leaves an estimate of the diagonal to scale by.
    bits = torch.randint(2, right.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    signs = 2 * bits.to(right) - 1
    scale = (signs * operator(signs)).abs().clamp(min=1)

    def scaled(x: Tensor) -> Tensor:
        return (operator(x.view(right.shape)) / scale).reshape(1, -1)

    return _gmres(scaled, (right / scale).reshape(1, -1)).view(right.shape)


def _gmres(operator: Operator, right: Tensor) -> Tensor:
    """Restarted GMRES (Saad and Schultz, 1986), for each row."""
    scale = right.abs().amax(1, keepdim=True).clamp(min=torch.finfo(right.dtype).tiny)
    right = right / scale
    tolerance = 8 * torch.finfo(right.dtype).eps * _length(right)
    solution, residual = torch.zeros_like(right), right
    for _ in range(RESTARTS):
        update, finished = _gmres_cycle(operator, residual, tolerance)
        solution = solution + update
        if finished:
            break
        residual = right - operator(solution)
    return solution * scale


def _length(x: Tensor) -> Tensor:
    length: Tensor = torch.linalg.vector_norm(x, dim=1, keepdim=True)
    return length


def _gmres_cycle(operator: Operator, residual: Tensor, tolerance: Tensor) -> tuple[Tensor, bool]:
    """Keeps directions whose images are orthonormal, and takes each image out of the residual.

    This form (Walker and Zhou, 1994) needs no rotations.
    """
    directions = images = residual.new_empty((len(residual), 0, residual.shape[1]))
    solution, direction = torch.zeros_like(residual), residual
    for _ in range(min(residual.shape[1], KRYLOV_SIZE)):
        before = _length(residual)
        if not (before > tolerance).any():
            break
        image = operator(direction)
        for _ in range(2):  # A second pass restores what rounding lost.
            # Sums, since torch may take a float32 matrix product in a lower precision.
            weights = (image.unsqueeze(1) * images).sum(2, keepdim=True)
            image = image - (weights * images).sum(1)
            direction = direction - (weights * directions).sum(1)
        factor = torch.where((before > tolerance) & (_length(image) > 0), 1 / _length(image), 0)
        image, direction = image * factor, direction * factor
        images = torch.cat([images, image.unsqueeze(1)], 1)
        directions = torch.cat([directions, direction.unsqueeze(1)], 1)
        amount = (residual * image).sum(1, keepdim=True)
        solution, residual = solution + amount * direction, residual - amount * image
        # The choice that keeps the basis well conditioned (Jiránek and Rozložník, 2010).
        direction = torch.where(_length(residual) < _STAGNATION * before, residual, image)
    return solution, not (_length(residual) > tolerance).any()
