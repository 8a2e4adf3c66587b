"""The test problems of Kelly, Lord and Sun."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn

from .model.user import Function

__all__ = ["Problem", "get", "names"]


class Problem(NamedTuple):
    """`y0` is one float64 state, of shape (d,). `event` marks the end of the model's validity."""

    sde: nn.Module
    y0: Tensor
    t_end: float
    event: Function | None = None


class _Model(nn.Module):
    sde_type = "ito"
    noise_type = "diagonal"

    def __init__(self, sigma: float = 0.2) -> None:
        super().__init__()
        self.sigma = sigma


class _CubicMultiplicative(_Model):
    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return y - 3 * y**3

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self.sigma * (1 - y**2)


class _CubicAdditive(_CubicMultiplicative):
    noise_type = "additive"

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self.sigma * torch.ones_like(y).unsqueeze(2)


class _PlanarDiagonal(_Model):
    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return y.flip(1) - 3 * y**3

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self.sigma * y**2


class _PlanarCommutative(_PlanarDiagonal):
    noise_type = "general"

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        column = self.sigma * y.flip(1) ** 2
        return torch.stack([column, column], 2)


class _PlanarNoncommutative(_PlanarCommutative):
    def g(self, t: Tensor, y: Tensor) -> Tensor:
        x1, x2 = y.unbind(1)
        return self.sigma * torch.stack([1.5 * x1**2, x2, x2**2, 1.5 * x1], 1).view(-1, 2, 2)


class _Telomere(nn.Module):
    """The length of a telomere, in base pairs against days."""

    sde_type = "ito"
    noise_type = "diagonal"

    def __init__(self, a: float = 0.41e-6, c: float = 7.5) -> None:
        super().__init__()
        self.a, self.c = a, c

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return -(self.c + self.a * y**2)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return (self.a / 3 * y**3).sqrt()


def _length(t: Tensor, y: Tensor) -> Tensor:
    return y[:, 0]


_PROBLEMS: dict[str, tuple[type[nn.Module], list[float], float, Function | None]] = {
    "cubic_additive": (_CubicAdditive, [11], 1.0, None),
    "cubic_multiplicative": (_CubicMultiplicative, [11], 1.0, None),
    "planar_diagonal": (_PlanarDiagonal, [7, 9], 1.0, None),
    "planar_commutative": (_PlanarCommutative, [7, 9], 1.0, None),
    "planar_noncommutative": (_PlanarNoncommutative, [3, 4], 1.0, None),
    "telomere": (_Telomere, [1000], 25.0, _length),
}


def names() -> list[str]:
    """The names that `get` takes."""
    return list(_PROBLEMS)


def get(name: str) -> Problem:
    """A new copy of the problem, which is yours to change."""
    if name not in _PROBLEMS:
        raise ValueError(f"Unknown problem {name!r}. The known ones are: {', '.join(_PROBLEMS)}.")
    model, y0, t_end, event = _PROBLEMS[name]
    return Problem(model(), torch.tensor(y0, dtype=torch.float64), t_end, event)
