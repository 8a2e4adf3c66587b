"""The domain of a model's state."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import warn

Function = Callable[..., Tensor]

_NEAR = 5  # Standard deviations of a step.
_ROOM = 1000  # How far above `on_the_bound` the states must be, for it to do no harm.


def on_the_bound(dtype: torch.dtype) -> float:
    """A state this close to a natural bound counts as on it: its fourth power would underflow."""
    return float(torch.finfo(dtype).tiny ** 0.25)


@dataclasses.dataclass(frozen=True, eq=False)
class Bounds:
    """Keeps the state within [lower, upper]. Each argument is one value or one per coordinate.

    The model never sees a state outside, so it can take a plain square root. By default a bound is
    one that the model itself respects, as its noise vanishes there or its drift repels. With
    `reflect` it is a wall that pushes the path back.
    """

    lower: Any = -math.inf
    upper: Any = math.inf
    reflect: Any = False

    def __post_init__(self) -> None:
        self.tensors()

    def tensors(self) -> list[Tensor]:
        """The three arguments in float64, in one shape."""
        given = self.lower, self.upper, self.reflect
        if any(isinstance(x, Tensor) and x.requires_grad for x in given):
            raise ValueError(
                "No gradient flows to bounds. Detach them, or shift the state to fix them."
            )
        try:
            found = [torch.as_tensor(x, dtype=torch.float64, device="cpu") for x in given]
            lower, upper, reflect = torch.broadcast_tensors(*found)
        except (TypeError, ValueError, RuntimeError):
            raise ValueError(
                f"Each argument of {self} must be one value, or one for each coordinate. "
                "Write math.inf where there is no bound."
            ) from None
        if not (lower < upper).all():
            raise ValueError(f"lower must be below upper in each coordinate, but not so in {self}.")
        return [lower, upper, reflect]


class BoundedCoordinates(NamedTuple):
    """The bounds of some coordinates. Each of them has at least one that is finite."""

    coordinates: list[int]
    lower: Tensor
    upper: Tensor
    two_sided: bool  # Whether any has two.

    def nearest(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """For values of these coordinates: the nearer bound, and the direction away from it, ±1."""
        below = x - self.lower <= self.upper - x
        one = torch.ones_like(x)
        return torch.where(below, self.lower, self.upper), torch.where(below, one, -one)

    def clamp(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower, self.upper)

    def distance(self, x: Tensor) -> Tensor:
        return (x - self.nearest(x)[0]).abs()

    def near(self, y: Tensor, variances: Tensor) -> Tensor:
        """Which of these coordinates a step from y may bring to a bound."""
        return self.distance(self.take(y)) ** 2 <= _NEAR**2 * self.take(variances)

    def take(self, y: Tensor) -> Tensor:
        return y if len(self.coordinates) == y.shape[1] else y[:, self.coordinates]

    def put(self, y: Tensor, x: Tensor) -> Tensor:
        if len(self.coordinates) == y.shape[1]:
            return x
        y = y.clone()
        y[:, self.coordinates] = x
        return y


class Domain:
    """Bounds for the flat states of one solve."""

    def __init__(self, bounds: Bounds, y0: Tensor) -> None:
        try:
            lower, upper, reflect = (x.expand(y0.shape[1:]).flatten() for x in bounds.tensors())
        except RuntimeError:
            raise ValueError(
                f"{bounds} does not fit states of shape {tuple(y0.shape[1:])}. "
                "Give one value, or one for each coordinate."
            ) from None
        self.lower = _rounded_towards(lower, upper, y0.dtype).to(y0.device)
        self.upper = _rounded_towards(upper, lower, y0.dtype).to(y0.device)
        self._check_start(y0.detach().flatten(1), lower, upper)

        def walls(chosen: Tensor) -> BoundedCoordinates | None:
            at = ((lower.isfinite() | upper.isfinite()) & chosen).nonzero()[:, 0].tolist()
            two_sided = bool((upper - lower)[at].isfinite().any())
            return BoundedCoordinates(at, self.lower[at], self.upper[at], two_sided) if at else None

        self.natural, self.reflecting = walls(reflect == 0), walls(reflect != 0)
        if self.natural and len(y0):
            self._check_units(self.natural, y0.detach().flatten(1))
        self._is_natural = (reflect == 0).to(y0.device)
        # So close to a bound that no result changes, but √y has two finite derivatives there.
        limits = torch.finfo(y0.dtype)
        self._margins = [
            (limits.eps * x.abs() + limits.tiny**0.45).nan_to_num(posinf=0)
            for x in (self.lower, self.upper)
        ]

    @staticmethod
    def _check_start(y0: Tensor, lower: Tensor, upper: Tensor) -> None:
        outside = (y0 < lower.to(y0)) | (y0 > upper.to(y0))
        if outside.any():
            row, i = outside.nonzero()[0].tolist()
            raise ValueError(
                f"y0 must lie within the bounds, but coordinate {i} of row {row} is "
                f"{float(y0[row, i]):g}, outside [{lower[i]:g}, {upper[i]:g}]. Move it inside."
            )

    @staticmethod
    def _check_units(walls: BoundedCoordinates, y0: Tensor) -> None:
        furthest = float(walls.distance(walls.take(y0)).max())
        if y0.dtype != torch.float64 and 0 < furthest < _ROOM * on_the_bound(y0.dtype):
            warn(
                f"y0 is at most {furthest:.2g} from its bounds, and in {y0.dtype} a state within "
                f"{on_the_bound(y0.dtype):.1g} counts as on them. Use float64, or smaller units."
            )

    def contains(self, y: Tensor) -> Tensor:
        return ~((y < self.lower) | (y > self.upper)).any(1, keepdim=True)

    def clamped(self, y: Tensor) -> Tensor:
        return y.clamp(self.lower, self.upper)

    def confine(self, name: str, function: Function) -> Function:
        """One of the model's functions, shown only states within the bounds."""

        def on_the_domain(t: Tensor, y: Tensor, *marks: Tensor) -> Tensor:
            return function(t, self.clamped(y), *marks)

        def in_the_interior(t: Tensor, y: Tensor, *marks: Tensor) -> Tensor:
            y, (above, below) = self.clamped(y), self._margins
            at_lower, at_upper = y < self.lower + above, y > self.upper - below
            value = function(t, y + at_lower * above - at_upper * below, *marks)
            if name != "f":
                return value
            # A state that its drift holds against a bound is at rest, however steep f is there.
            held = (at_lower & (value < 0)) | (at_upper & (value > 0))
            return value.masked_fill(held & self._is_natural, 0)

        return in_the_interior if name in ("f", "g", "integrand") else on_the_domain


def _rounded_towards(bound: Tensor, other: Tensor, dtype: torch.dtype) -> Tensor:
    rounded = bound.to(dtype)
    outwards = (rounded.double() - bound) * (other - bound).sign() < 0
    return torch.where(outwards, rounded.nextafter(other.to(dtype)), rounded)
