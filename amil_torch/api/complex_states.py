"""Complex states, as a real solve in which each coordinate's two parts lie side by side."""

from __future__ import annotations

import copy
import dataclasses
import re
from collections.abc import Callable

import torch
from torch import Tensor

from ..errors import SolveError, warn
from ..model.user import UserModel
from ..solution import Solution
from ..stepping.dynamics import Dynamics
from .options import Problem, Solve
from .sizes import check_matrix

_MOST_CHEAP_CHANNELS = 32


def in_real_parts(solve: Solve, problem: Problem) -> Solution:
    user, y0 = problem.sde, problem.y0
    if "integrand" in user.functions:
        raise ValueError(
            "logqp=True needs a real state: real noise moves a complex one along g only, so the "
            "divergence is in general infinite. Write the model in its real and imaginary parts."
        )
    diagonal, shape = user.noise_type == "diagonal", y0.shape[1:]
    parts = _parts(y0.flatten(1))
    if diagonal:
        remedy = "Write the model in real parts, if each may have its own noise. "
        check_matrix(parts, shape.numel(), "Complex diagonal noise is solved as a matrix. ", remedy)
    real = copy.copy(user)
    real.functions = {name: _on_parts(name, f, diagonal) for name, f in user.functions.items()}
    real.in_parts = True
    real.noise_type = "general" if diagonal else user.noise_type
    try:
        solution = solve(problem._replace(sde=real, y0=parts))
    except SolveError as error:
        if error.state is not None:
            error.state = z = joined(error.state)
            shown = ", ".join(f"{x:.6g}" for x in z[:4].tolist()) + (", ..." if len(z) > 4 else "")
            error.args = (re.sub(r"\[.*?\]", f"[{shown}]", str(error), count=1),)
        raise
    steps = solution.steps
    steps = steps and steps._replace(y=joined(steps.y).unflatten(2, shape))
    return dataclasses.replace(solution, ys=joined(solution.ys).unflatten(2, shape), steps=steps)


def warn_of_cost(user: UserModel, dynamics: Dynamics) -> None:
    """Milstein's term takes a product with the Jacobian of g for each column of the matrix."""
    model, as_matrix = dynamics.model, user.noise_type != user.sde.noise_type
    differentiated = model.structure.varies and (dynamics.solver.uses_area or model.stratonovich)
    differentiated = differentiated and not model.as_declared
    if as_matrix and differentiated and model.m > _MOST_CHEAP_CHANNELS:
        warn(
            f"Diagonal noise on {model.m} complex coordinates is solved as a matrix, and g depends "
            "on the state, so a step's cost grows as d³. For d², at strong order 1/2, solve the "
            'Itô form with the scheme "euler".'
        )


def _on_parts(name: str, function: Callable[..., Tensor], diagonal: bool) -> Callable[..., Tensor]:
    def on_parts(t: Tensor, y: Tensor, *marks: Tensor) -> Tensor:
        value = function(t, joined(y), *marks)
        if name == "g" and diagonal:  # One Brownian motion drives both parts of a coordinate.
            return _parts(torch.diag_embed(value))
        return _parts(value) if value.is_complex() else value  # Events and rates are real.

    return on_parts


def _parts(z: Tensor) -> Tensor:
    """From (batch, d, ...) to (batch, 2d, ...). A view's gradient would need even strides."""
    return torch.stack(torch.view_as_real(z.resolve_conj()).unbind(-1), 2).flatten(1, 2)


def joined(y: Tensor) -> Tensor:
    """From (..., 2d) to (..., d). A view would need an even stride, which a slice may not have."""
    return torch.complex(*y.unflatten(-1, (y.shape[-1] // 2, 2)).unbind(-1))
