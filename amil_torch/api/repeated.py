"""`prepare`: a solve that keeps its set-up for as long as nothing it was made from changes."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from ..advice import front_end
from ..engines.choice import Choice
from ..engines.fused.solve import FusedSolve
from ..errors import ReplayFailed
from ..model.analysis.python_state import Snapshot, Watch
from ..model.user import UserModel, autocast_dtypes
from ..noise.philox import round_keys
from ..schedule import Schedule
from ..solution import Solution
from ..solvers import Solver
from ..stepping.state import State
from ..transforms import untransformed
from . import packing, preparation
from .defaults import chosen_solver
from .integrate import carry_out, engine_for, integrate
from .request import Request


def prepare(
    sde: Any,
    y0: Tensor,
    ts: Any,
    solver: Solver | None = None,
    *,
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    **options: Any,
) -> Callable[..., Solution]:
    """Returns a function `(y0=y0, *, seed=seed, first_path=first_path)` for many small solves.

    The arguments are those of `solve`, and so is the result of each call. The first call compiles
    the model, however short the solve. Later ones skip the set-up, unless they need gradients or
    the model or the shape of y0 has changed.
    """
    first = Request(sde, y0, ts, chosen_solver(solver, ts, y0, dt, rtol, atol), **options)
    core = _Core((sde, first.event, ts, first.breakpoints, solver))

    @untransformed
    @front_end()
    def prepared_solve(
        y0: Tensor = y0, *, seed: int | None = first.seed, first_path: int | None = first.first_path
    ) -> Solution:
        return integrate(dataclasses.replace(first, y0=y0, seed=seed, first_path=first_path), core)

    return prepared_solve


@dataclasses.dataclass(frozen=True)
class _Kept:
    """A set-up, and what it holds for. No call changes it, so threads can share it."""

    setting: Hashable
    watch: Watch
    prepared: preparation.Prepared
    fused: FusedSolve

    def solve(self, request: Request, seed: int) -> Solution:
        old = self.prepared.dynamics
        noise = old.noise.with_keys(round_keys(seed, request.y0.device))
        dynamics = dataclasses.replace(old, noise=noise)
        prepared = self.prepared._replace(
            dynamics=dynamics, first_path=int(request.first_path or 0), reused=True
        )
        with torch.no_grad():
            return carry_out(request, prepared, seed, lambda *_: Choice(self.fused.again(dynamics)))


class _Core:
    """`roots` are the user's objects that a set-up is made from."""

    def __init__(self, roots: tuple[object, ...]) -> None:
        self._roots = roots
        self._kept: _Kept | None = None

    def __call__(
        self, request: Request, user: UserModel, schedule: Schedule, seed: int, distrust: str | None
    ) -> Solution:
        if not len(request.y0):
            return packing.empty(request, schedule, seed)
        kept, setting = self._kept, _setting(request.y0, user)
        if kept and not distrust and kept.setting == setting and kept.watch.is_unchanged():
            with contextlib.suppress(ReplayFailed):  # Something out of the watch's sight changed.
                return kept.solve(request, seed)
        self._kept = None
        prepared = preparation.prepare(request, user, schedule, seed, distrust)
        model = prepared.dynamics.model

        def choose(start: State, _: bool) -> Choice:
            choice = engine_for(request, prepared, start, many_steps=True)
            # A backward pass frees the graph that leads to the kernel's inputs.
            if choice.fused and not model.differentiable and request.noise is None:
                held = Snapshot(request.solver, request.ts, request.breakpoints).tensors
                watch = Watch(self._roots, [*model.inspection.tensors_read, *held])
                self._kept = _Kept(setting, watch, prepared, choice.fused)
            return choice

        return carry_out(request, prepared, seed, choose)


def _setting(y0: Tensor, user: UserModel) -> Hashable:
    modes = torch.is_grad_enabled(), torch.get_default_dtype(), *autocast_dtypes().items()
    return user.shape, y0.shape, y0.dtype, y0.device, y0.requires_grad, modes
