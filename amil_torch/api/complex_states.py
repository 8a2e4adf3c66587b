"""Complex states, as a real solve in which each coordinate's two parts lie side by side."""

from __future__ import annotations

import copy
import functools

import torch
from torch import Tensor

from ..errors import warn
from ..model.user import UserModel, check_matrix
from ..stepping.dynamics import Dynamics

_MOST_CHEAP_CHANNELS = 32


def in_real_parts(user: UserModel, y0: Tensor) -> tuple[UserModel, Tensor]:
    if "integrand" in user.functions:
        raise ValueError(
            "logqp=True needs a real state: real noise moves a complex one along g only, so the "
            "divergence is in general infinite. Write the model in its real and imaginary parts."
        )
    diagonal, parts = user.noise_type == "diagonal", _parts(y0)
    if diagonal:
        remedy = "Write the model in real parts, if each may have its own noise. "
        check_matrix(parts, y0.shape[1], "Complex diagonal noise is solved as a matrix. ", remedy)
    real = copy.copy(user)
    real.in_parts, real.noise_type = True, "general" if diagonal else user.noise_type

    def on_parts(name: str, t: Tensor, y: Tensor, *marks: Tensor) -> Tensor:
        value = user.functions[name](t, real.joined(y), *marks)
        if name == "g" and diagonal:  # One Brownian motion drives both parts of a coordinate.
            return _parts(torch.diag_embed(value))
        return _parts(value) if value.is_complex() else value  # Events and rates are real.

    real.functions = {name: functools.partial(on_parts, name) for name in user.functions}
    return real, parts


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


def _parts(z: Tensor) -> Tensor:
    """From (batch, d, ...) to (batch, 2d, ...). A view's gradient would need even strides."""
    return torch.stack(torch.view_as_real(z.resolve_conj()).unbind(-1), 2).flatten(1, 2)
