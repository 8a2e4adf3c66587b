"""Polynomial SDEs for each kind of noise, and a way to call a plugin inside a step on them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..api.solve import solve
from ..interfaces import Increment, Scheme
from ..model.ito import ItoSDE
from ..model.user import SDE
from ..solvers import FixedStep

T0, Y0 = 0.5, (0.7, -0.4)
_IDLE = 0.3  # The start and the drift of an idle coordinate.
Formula = Callable[[Any, Any, Any], Any]


class Model(NamedTuple):
    """f(t, x, y) is a list, and g a list of rows. They use only sums and products."""

    name: str
    noise_type: str
    f: Formula
    g: Formula
    sde_type: str = "ito"
    idle: int = 0  # Coordinates and channels between the first and the last, without noise.

    @property
    def size(self) -> tuple[int, int]:
        g = self.g(T0, *Y0)
        return len(g), len(g[0])

    def autonomous(self) -> Model:
        f, g = (lambda t, x, y: self.f(T0, x, y)), (lambda t, x, y: self.g(T0, x, y))
        return self._replace(name=f"{self.name} without t", f=f, g=g)

    def widened(self, entries: Sequence[Any], idle: Any = 0) -> list[Any]:
        return [entries[0], *[idle] * (self.idle * (len(entries) > 1)), *entries[1:]]

    def sde(self, factor: Tensor | float = 1.0) -> SDE:
        """`factor` multiplies f and g, as a parameter to differentiate by."""

        def stacked(entries: list[Any], y: Tensor) -> Tensor:
            return factor * torch.stack([torch.zeros_like(y[:, 0]) + x for x in entries], 1)

        def g(t: Tensor, y: Tensor) -> Tensor:
            rows = [self.widened(row) for row in self.g(t, y[:, 0], y[:, -1])]
            rows = self.widened(rows, [0] * len(rows[0]))
            if self.noise_type == "diagonal":
                return stacked([row[i] for i, row in enumerate(rows)], y)
            return torch.stack([stacked(row, y) for row in rows], 1)

        def f(t: Tensor, y: Tensor) -> Tensor:
            return stacked(self.widened(self.f(t, y[:, 0], y[:, -1]), _IDLE), y)

        return SDE(f, g, self.noise_type, self.sde_type)

    def states(self, sizes: Tensor) -> Tensor:
        """Multiples of Y0, for `sizes` of shape (batch, 1)."""
        return sizes * sizes.new_tensor(self.widened(Y0[: self.size[0]], _IDLE))


# Forms in which a scheme may take another branch, or meet more indices.
VARIANTS: dict[str, Callable[[Model], Model]] = {
    "Stratonovich": lambda x: x._replace(sde_type="stratonovich"),
    "no t": Model.autonomous,
    "d = 4": lambda x: x._replace(idle=2 * (x.size[0] > 1)),
}


def _drift(t: Any, x: Any, y: Any) -> Any:
    return [t * y + 0.6 * t * t - x * x * x, 0.8 * x + 0.5 * x * y - t - y * y * y]


def _separate(t: Any, x: Any, y: Any) -> Any:
    return [[0.3 + 0.4 * t * x + 0.3 * x * x, 0], [0, 0.4 * t + 0.7 * y + 0.3 * y * y + 0.6]]


def _mixed(t: Any, x: Any, y: Any) -> Any:
    """Channels that commute still do when constant weights mix them."""
    (a, _), (_, b) = _separate(t, x, y)
    return [[0.8 * a, 0.5 * a], [-0.4 * b, 0.9 * b]]


def _general(t: Any, x: Any, y: Any) -> Any:
    """Like dX = dW₁, dY = X dW₂, whose solution is a Lévy area, and with every other term too."""
    return [[0.6 + 0.3 * y * y, 0.4 * t * y], [0.2 * x * y + 0.3 * t, x + 0.2 * t * y]]


def _scalar(t: Any, x: Any, y: Any) -> Any:
    return [[0.3 * x * x + t * y + 0.6], [0.4 * x * y - 0.6 * x]]


MODELS = (
    Model("1-D", "diagonal", lambda t, x, y: [t - x * x * x], lambda t, x, y: [[t * x * x + 0.3]]),
    Model("additive", "additive", _drift, lambda t, x, y: [[t + 0.2, 0.3], [-0.2, t * t + 0.4]]),
    Model("scalar", "scalar", _drift, _scalar),
    Model("diagonal", "diagonal", _drift, _separate),
    Model("commutative", "general", _drift, _mixed),
    Model("non-commutative", "general", _drift, _general),
)


class _Returned(Exception):
    """Ends a solve in its first step."""


def in_a_step(
    function: Callable[[ItoSDE, Tensor, Tensor, Increment], Any],
    sde: SDE,
    y0: Tensor,
    h: Tensor,
    t0: Tensor | float = T0,
) -> Any:
    """`function(sde, t, y, inc)`, with the arguments that a solve gives to a scheme."""

    class Caller(Scheme):
        def forward(self, sde: ItoSDE, t: Tensor, y: Tensor, inc: Increment) -> Tensor:
            raise _Returned(function(sde, t, y, inc))

    ts = (t0 + torch.cat([0 * h, h], 1)).T
    try:
        solve(sde, y0, ts, FixedStep(Caller(), 1), seed=0, engine="eager", gradient="backprop")
    except _Returned as returned:
        return returned.args[0]
    raise AssertionError("The solve took no step.")


def normal(*shape: int, seed: int = 0) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def column(*values: float) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)[:, None]
