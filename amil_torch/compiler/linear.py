"""Solves a small linear system in each row, given only the product with its matrix."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from . import graph
from .control import placeholders
from .tensorwise import Nodes
from .tracing import flat, primitive, shaped, specs, tracing

Operator = Callable[[Tensor], Tensor]

_LARGEST_DENSE = 8
_KRYLOV_SIZE = 128
_RESTARTS = 8


def solve_linear(operator: Operator, right: Tensor, joint: bool = False) -> Tensor:
    """The x of shape (batch, n) with operator(x) = right. `joint` makes all rows one system."""
    if tracing():

        def lowering(*arrays: Nodes) -> list[Nodes]:
            return shaped(graph.linear_solve(*(flat([x]) for x in arrays)), arrays[:1])

        unknown = placeholders(right)
        return primitive("solve", lowering, [right, unknown, operator(unknown)], specs(right))[0]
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
    right, tolerance = right / scale, 4 * torch.finfo(right.dtype).eps
    solution, residual = torch.zeros_like(right), right
    for _ in range(_RESTARTS):
        update, finished = _gmres_cycle(operator, residual, tolerance)
        solution = solution + update
        if finished:
            break
        residual = right - operator(solution)
    return solution * scale


def _gmres_cycle(operator: Operator, residual: Tensor, tolerance: float) -> tuple[Tensor, bool]:
    """In the form of Walker and Zhou (1994), which needs no rotations.

    It keeps directions whose images are orthonormal, and takes each image out of the residual.
    """
    directions: list[Tensor] = []
    images: list[Tensor] = []
    solution, direction = torch.zeros_like(residual), residual
    for _ in range(min(residual.shape[1], _KRYLOV_SIZE)):
        unsolved = residual.norm(dim=1, keepdim=True) > tolerance
        if not unsolved.any():
            return solution, True
        image = operator(direction)
        for _ in range(2 if images else 0):  # A second pass restores what rounding lost.
            weights = torch.stack(images, 1) @ image.unsqueeze(-1)
            image = image - (weights.mT @ torch.stack(images, 1)).squeeze(1)
            direction = direction - (weights.mT @ torch.stack(directions, 1)).squeeze(1)
        length = image.norm(dim=1, keepdim=True)
        factor = torch.where(unsolved & (length > 0), 1 / length, 0)
        images.append(image * factor)
        directions.append(direction * factor)
        amount = (residual * images[-1]).sum(1, keepdim=True)
        solution, residual = solution + amount * directions[-1], residual - amount * images[-1]
        # The residual is the better next direction, unless this step hardly changed it.
        progress = amount.abs() > 0.1 * residual.norm(dim=1, keepdim=True)
        direction = torch.where(progress, residual, images[-1])
    return solution, not (residual.norm(dim=1) > tolerance).any()
