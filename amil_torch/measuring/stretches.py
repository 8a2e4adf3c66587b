"""Pairs of solves on the roughest stretches of the mesh that the user's solve took.

A model that does not compile can afford only a hundred steps or so, and most of their cost is the
controller's. On a shared clock the solve leaves one mesh, which needs no controller to be taken
again. Its corrections show where the model was least smooth.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..engines.eager.loop import LoopCarry, Stepper, first_carry
from ..noise.philox import round_keys
from ..noise.source import FreshSource
from ..rows import map_tensors
from ..schedule import MeshPlace
from ..stepping.dynamics import Dynamics
from ..stepping.state import State
from .mesh import evenly, watched
from .pairs import REFINEMENT, SEED, Pair, Pairs, Paths, Plan

_WINDOW = 16  # Steps whose roughness is summed. A stretch starts with one.
_FEWEST_STEPS = 4
_MOST_WINDOWS, _MOST_NUMBERS = 8, 2**23  # Whose first states are kept, and in all of those.
MOST_STRETCHES, _SHORTEST = 3, 2 * _WINDOW  # An error needs some steps to add up.


class _Window(NamedTuple):
    step: int
    state: State
    roughness: float = math.inf


class Trail:
    """What an eager solve on a shared clock leaves of its way."""

    def __init__(self) -> None:
        self._times: list[Tensor] = []
        self._windows: list[_Window] = []
        self._open: _Window | None = None
        self._roughness: Tensor | float = 0.0

    def before_step(self, carry: LoopCarry) -> None:
        self._note(carry.state)
        if carry.step % _WINDOW == 0:
            self._close()
            self._open = _Window(carry.step, map_tensors(Tensor.detach, carry.state))

    def _note(self, state: State) -> None:
        self._times.append(state.place.t.max())
        correction = getattr(state.step_input.memory[0], "relative_correction", None)
        if correction is not None:
            self._roughness += correction.nan_to_num(1).clamp(max=1).square().mean()

    def _close(self) -> None:
        if self._open:
            self._windows.append(self._open._replace(roughness=float(self._roughness)))
            self._windows.sort(key=lambda x: -x.roughness)
            fitting = max(1, _MOST_NUMBERS // self._open.state.y.numel())
            del self._windows[min(_MOST_WINDOWS, fitting) :]
        self._open, self._roughness = None, 0.0

    def stretches(
        self, dynamics: Dynamics, start: State, end: State, steps: int
    ) -> list[StretchPairs]:
        """Of so many `steps` in all. An adjoint's solve leaves no trail, and so has none."""
        if not self._times or steps < _FEWEST_STEPS:
            return []
        self._note(end)
        self._close()
        times, chosen = torch.stack(self._times), list[_Window]()
        count = max(1, min(MOST_STRETCHES, steps // _SHORTEST))
        if steps >= len(times) - 1:
            count, self._windows = 1, [_Window(0, map_tensors(Tensor.detach, start))]
        length = steps // count
        for window in self._windows:
            if not any(0 <= window.step - x.step <= length - _WINDOW for x in chosen):
                chosen.append(window)
        return [
            StretchPairs(dynamics, x.state, times, slice(x.step, x.step + length + 1))
            for x in chosen[:count]
        ]


class _OnMesh(FreshSource):
    """Its steps end at the given `times`, and have the given `normals`."""

    times: Tensor
    normals: Tensor

    def reach(self, place: MeshPlace, h: Tensor, stretch: float = 0) -> Tensor:
        return self.times[_next(self.times, place.t)]

    def extended(self, path: Tensor, first_step: int, normals: Tensor) -> Tensor:
        return self.normals[first_step : first_step + len(normals)]


def _next(times: Tensor, t: Tensor) -> Tensor:
    return torch.searchsorted(times, t.contiguous(), right=True).clamp(max=len(times) - 1)


class _Unplanned(Dynamics):
    def is_smallest(self, taken: Tensor, proposed: Tensor) -> Tensor:
        return proposed <= self._backstop_limit


class StretchPairs(Pairs):
    """Over a `part` of the mesh, from the `state` at its start."""

    is_a_stretch = True

    def __init__(self, dynamics: Dynamics, state: State, mesh: Tensor, part: slice) -> None:
        super().__init__(dynamics, dynamics.coordinates(state.y))
        self._state, self.times, self.cells = state, mesh[part], len(mesh[part]) - 1
        self.share = float((self.times[-1] - self.times[0]) / (mesh[-1] - mesh[0]))

    def solve(self, first: int, plan: Plan, refinement: int = REFINEMENT, longer: int = 1) -> Pair:
        assert (refinement, longer) == (REFINEMENT, 1), "only a kernel affords a second opinion"
        times, model = self.times, self.dynamics.model
        parts = torch.arange(REFINEMENT, device=times.device) / REFINEMENT
        quarters = torch.cat(
            [(times[:-1, None] + times.diff()[:, None] * parts).ravel(), times[-1:]]
        )
        shape, generator = (self.cells, REFINEMENT, plan.paths, model.m), torch.Generator()
        normals = torch.randn(shape, generator=generator.manual_seed(SEED + first), device="cpu")
        normals, kept = normals.to(self.y0), evenly(self.cells)
        with self.undisturbed():
            coarse = self._run(first, times, normals.sum(1) / REFINEMENT**0.5, kept)
            fine = self._run(first, quarters, normals.flatten(0, 1), [REFINEMENT * k for k in kept])
        return Pair(coarse, fine, fine.cut_off, times[kept], watched(len(kept)), REFINEMENT)

    def _plan(self, _: Any, t: Tensor, y: Tensor, memory: Any) -> tuple[Tensor, Any]:
        """The coarse steps in both solves, so the backstop acts where it did on them."""
        end = _next(self.times, t)
        return self.times[end] - self.times[end - 1], memory

    def _run(self, first: int, times: Tensor, normals: Tensor, kept: list[int]) -> Paths:
        user, rows = self.dynamics, self.rows(first, normals.shape[1])
        model = user.model.on_rows(rows, user.schedule, fused=False)
        model.differentiable = False
        keys, (area, terms) = round_keys(SEED, rows.device), self.areas
        noise = _OnMesh(
            keys, model.dtype, user.noise.slack, model.m, area, terms, user.solver.h_max
        )
        noise.times, noise.normals = times, normals
        method = self.method._replace(plan=self._plan)
        dynamics = _Unplanned(model, method, noise, user.schedule, True, user.rule_types)

        state = map_tensors(lambda x: x[rows], self._state._replace(observed=()))
        row = torch.arange(len(rows), device=rows.device)[:, None]
        place = state.place._replace(row=row, path=first + row)
        state = state._replace(step_input=state.step_input._replace(place=place))
        stepper = Stepper(dynamics, place.path, lambda *_: None, False, False, probing=False)
        carry, ys = first_carry(dynamics, state), []
        for step in kept:
            while carry.step < step and not carry.done:
                carry = stepper.step(carry)
            state = carry.state
            ys.append(dynamics.coordinates(state.y).masked_fill(state.status > 0, math.nan))
        return Paths.of(dynamics, torch.stack(ys), place, state)
