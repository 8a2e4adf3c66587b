"""The exact moments and the Itô–Taylor expansion of one step of a polynomial model.

The operators L⁰ and Lʲ of Kloeden and Platen are matrices here. They act on the coefficients of
polynomials in the distance from the start, so they share no code with the solvers.
"""

from __future__ import annotations

import itertools
from typing import Any

import torch
from torch import Tensor

from ..interfaces import Increment
from .models import T0, Y0, Model

_DEGREE = 6  # Higher powers add O(h⁴) to a step's moments, so weak orders up to 3 can be told.
_POWERS = [p for p in itertools.product(range(_DEGREE + 1), repeat=3) if sum(p) <= _DEGREE]
HIGHEST_WEAK_ORDER = _DEGREE / 2


class _Polynomial:
    """As the matrix that multiplies by it."""

    def __init__(self, value: Any) -> None:
        value = getattr(value, "matrix", value)
        is_matrix = isinstance(value, Tensor)
        self.matrix: Tensor = value if is_matrix else value * torch.eye(len(_POWERS)).double()

    def __add__(self, other: Any) -> _Polynomial:
        return _Polynomial(self.matrix + _Polynomial(other).matrix)

    def __sub__(self, other: Any) -> _Polynomial:
        return self + _Polynomial(other) * -1

    def __rsub__(self, other: Any) -> _Polynomial:
        return _Polynomial(other) - self

    def __mul__(self, other: Any) -> _Polynomial:
        return _Polynomial(self.matrix @ _Polynomial(other).matrix)

    __radd__, __rmul__ = __add__, __mul__


class Expansion:
    def __init__(self, model: Model) -> None:
        (self.d, m), powers = model.size, torch.tensor(_POWERS)
        # For each of t, x and y: the matrices that multiply by its change, and that differentiate.
        raised = (powers[:, None] - powers == torch.eye(3)[:, None, None]).all(3).double()
        slopes = raised.mT * powers.T[:, None]
        variables = [_Polynomial(x) + start for x, start in zip(raised, (T0, *Y0), strict=True)]
        in_space = slopes[1 : 1 + self.d]

        f = torch.stack([_Polynomial(x).matrix for x in model.f(*variables)])
        g = torch.stack([_Polynomial(x).matrix for row in model.g(*variables) for x in row])
        g = g.unflatten(0, (self.d, m))
        self.noise = (g @ in_space[:, None]).sum(0)
        second = ((g[:, None] @ g).sum(2) @ in_space[:, None] @ in_space).sum((0, 1))
        if model.sde_type == "stratonovich":
            second = (self.noise @ self.noise).sum(0)
        self.generator = slopes[0] + (f @ in_space).sum(0) + 0.5 * second
        self.coordinates = raised[1 : 1 + self.d, :, 0].T
        self.of_state = (powers[:, 0] == 0) & (powers[:, 1 + self.d :] == 0).all(1)
        self.powers = powers[self.of_state, 1 : 1 + self.d]

    def moments(self, h: float) -> Tensor:
        """The expectations of a step's change to each of `powers`."""
        return torch.linalg.matrix_exp(h * self.generator)[0, self.of_state]  # type: ignore[no-any-return]

    def change(self, inc: Increment, H: Tensor) -> Tensor:
        """The step of strong order 1.5, or of order 1 if the noise does not commute."""
        (h, dW, _), L0, L, x = inc, self.generator, self.noise, self.coordinates
        f, g = L0 @ x, L @ x
        twice = L[:, None] @ g
        thrice = (L[:, None, None] @ twice)[..., 0, :]
        hermite = torch.einsum("bi,bj,bk,ijkd->bd", dW, dW, dW, thrice)
        hermite = hermite - 3 * h * torch.einsum("bk,iikd->bd", dW, thrice)
        change: Tensor = (
            h * f[0]
            + dW @ g[:, 0]
            + torch.einsum("bij,ijd->bd", inc.iterated_integrals(), twice[:, :, 0])
            + h * (dW / 2 + H) @ (L @ f)[:, 0]
            + h * (dW / 2 - H) @ (L0 @ g)[:, 0]
            + hermite / 6
            + h * h / 2 * (L0 @ f)[0]
        )
        return change
