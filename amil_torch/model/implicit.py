"""Solves z = y + h f(z) in each row: by fixed-point iteration, and by Newton where that is slow."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..rows import branch, solve_linear, tracing, where_rows, while_loop, with_gradient_of
from ..transforms import graph_break, without_autocast
from .analysis.structure import depends_across
from .derivatives import Autograd, Linearisation, StateFunction, Traced

_MOST_ITERATIONS = 500  # Far from its root, Newton takes only a third off a cubic's argument.
# Where those fail, a few more measure each component of the residual in its own units. Many more
# would wander to a root against the flow, where a solution blows up.
_WEIGHTED_ITERATIONS = 8
# The share of the residual that an iteration may leave. Newton is cheap if there are few states.
_FEW_STATES, _SLOWEST_RATE_FOR_FEW, _SLOWEST_RATE = 3, 0.03, 0.5
_BACKTRACKING = 0.25  # Shortens a step that overshoots. Each try costs a call of the drift.


class ImplicitStep:
    """`linearise(function, z, joint)` differentiates. With `may_couple`, rows may interact."""

    def __init__(
        self,
        drift: StateFunction,
        linearise: Callable[[StateFunction, Tensor, bool], Linearisation],
        y: Tensor,
        h: Tensor,
        may_couple: bool,
    ) -> None:
        self.drift, self.linearise, self.y, self.h = drift, linearise, y, h
        self.may_couple, self.joint = may_couple, may_couple
        self.eps = torch.finfo(y.dtype).eps

    def solve(self) -> Tensor:
        """The root, without a gradient, or NaN in the rows where none was found."""
        with torch.set_grad_enabled(tracing()):
            z, r = self._iterate(self.y.detach())
            unsolved = ~(self._excess(z, r) == 0)
            return branch(unsolved, self._newton, torch.sub, z, r).detach()

    def drift_is_erratic(self) -> bool:
        first, second = (self.drift(self.y.detach()) for _ in range(2))
        return bool(((first - second).abs() > 0).any())

    def _residual(self, z: Tensor) -> Tensor:
        return z - self.y - self.h * self.drift(z)

    def _size(self, x: Tensor) -> Tensor:
        sizes = x.abs().amax(1, keepdim=True)
        return sizes.max().expand_as(sizes) if self.joint else sizes

    def _excess(self, z: Tensor, r: Tensor, units: Tensor | float = 1) -> Tensor:
        """The size of the residual, where it is more than each component's own rounding error."""
        rounding = 4 * self.eps * (self.y.abs() + z.abs()) + torch.finfo(z.dtype).tiny
        return self._size(torch.where(r.abs() <= rounding, 0, r) / units)

    def _iterate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Needs no Jacobian, and goes on while it converges faster than Newton would."""
        rate = _SLOWEST_RATE_FOR_FEW if z.shape[1] <= _FEW_STATES else _SLOWEST_RATE

        def improve(z: Tensor, r: Tensor, excess: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            trial = z - r
            r_trial = self._residual(trial)
            left = self._excess(trial, r_trial)
            return where_rows(left < rate * excess, (trial, r_trial, left), (z, r, -excess))

        r = self._residual(z)
        z, r, _ = while_loop(lambda z, r, excess: excess > 0, improve, (z, r, self._excess(z, r)))
        return z, r

    def after_start(self, z: Tensor) -> Tensor:
        """`z`, placed after y in autograd's graph. The drift may read the step's start, and a
        derivative by a `z` from outside the graph would then search every earlier step."""
        if tracing() or not self.y.requires_grad:
            return z
        with torch.enable_grad():
            return self.y.clone().copy_(z)

    def _newton(self, z: Tensor, r: Tensor) -> Tensor:
        # Rows that prove independent here are solved apart, so that one's failure is its own.
        self.joint = self.may_couple and depends_across(self.drift, z, dim=0)
        left = torch.full_like(z[:, :1], _MOST_ITERATIONS + _WEIGHTED_ITERATIONS)
        z, _, _ = while_loop(lambda z, r, left: left > 0, self._damped_step, (z, r, left))
        return z

    def _damped_step(self, z: Tensor, r: Tensor, left: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        slope = self.linearise(self.drift, self.after_start(z), self.joint)
        full = solve_linear(lambda v: v - self.h * slope.jvp(v), r, self.joint)
        r_full, weighted = self._residual(z - full), left <= _WEIGHTED_ITERATIONS
        sizes = r.abs() + r_full.abs().nan_to_num(0, 0, 0) + torch.finfo(z.dtype).tiny
        units = torch.where(weighted, sizes, 1)
        excess, length = self._excess(z, r, units), self._size(full)
        tiny = math.sqrt(self.eps) * (self._size(self.y) + self._size(z) + self.eps * length)

        def too_long(step: Tensor, r_trial: Tensor) -> Tensor:
            return ~(self._excess(z - step, r_trial, units) < excess) & (self._size(step) > tiny)

        def shorten(step: Tensor, r_trial: Tensor) -> tuple[Tensor, Tensor]:
            return _BACKTRACKING * step, self._residual(z - _BACKTRACKING * step)

        step, r_trial = while_loop(too_long, shorten, (full, r_full))
        trial = z - step
        remaining = self._excess(trial, r_trial, units)
        improved = remaining < excess
        settled = self._size((full.abs() - self.eps ** (2 / 3) * z.abs()).clamp(min=0)) == 0
        converged = settled | (remaining == 0) | (~improved & (length <= tiny) & (tiny < math.inf))
        # A drift with a jump may have no root. Then the jump itself is the solution (Filippov).
        jump = self._size(r_trial - r)
        at_jump = ~improved & (excess <= 2 * jump) & (jump < math.inf) & ~weighted
        going = improved & ~converged & (left > 1)
        again = ~(converged | going | at_jump | weighted) & (z.shape[1] > 1)
        z = torch.where(converged | going, trial, torch.where(at_jump | again, z, math.nan))
        left = torch.where(going, left - 1, again.to(left.dtype) * _WEIGHTED_ITERATIONS)
        return z, torch.where(again, r, r_trial), left

    def with_gradient(self, z: Tensor) -> Tensor:
        """The same root, with the derivatives that the implicit function theorem gives it.

        Each Newton step from the root, with its value taken out, makes one more order exact.
        """
        if tracing():
            r = self._residual(z)
            slope = Traced(self.drift, z)  # Like autograd, it stops where the drift detaches.
            return with_gradient_of(z, -solve_linear(lambda v: v - self.h * slope.jvp(v), r))
        inverse = _Inverse(self, z)
        for _ in range(2):
            z = z - _ZeroValued.apply(self._residual(z), inverse, False)  # type: ignore[no-untyped-call]
        return z


class _Inverse:
    """Applies (I - h Df)⁻¹ or its transpose, as a constant."""

    def __init__(self, step: ImplicitStep, z: Tensor) -> None:
        self.h, self.joint = step.h, step.joint
        with torch.no_grad():
            self.slope = Autograd(step.drift, step.after_start(z), False, step.joint)

    def __call__(self, right: Tensor, transposed: bool) -> Tensor:
        product = self.slope.vjp if transposed else self.slope.jvp
        with without_autocast(right.device.type):
            solution = solve_linear(lambda v: v - self.h * product(v), right, self.joint)
        # A row that is not part of the loss stays out of it, even if its matrix is singular.
        return solution if self.joint else torch.where(right.any(1, keepdim=True), solution, 0)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, right: Tensor, inverse: _Inverse, transposed: bool) -> Tensor:
        ctx.inverse, ctx.transposed = inverse, transposed
        return inverse(right, transposed)

    @staticmethod
    @graph_break
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Solve.apply(gradient, ctx.inverse, not ctx.transposed), None, None  # type: ignore[no-untyped-call]


class _ZeroValued(_Solve):
    """Zero, with the derivative of the solve."""

    @staticmethod
    def forward(ctx: Any, right: Tensor, inverse: _Inverse, transposed: bool) -> Tensor:
        ctx.inverse, ctx.transposed = inverse, transposed
        return torch.zeros_like(right)
