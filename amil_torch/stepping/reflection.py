"""Walls: a path is pushed back by as much as its Brownian bridge went beyond (Lépingle, 1995).

That knows of one wall, so steps are kept too short to meet two. A step that cannot be, or that is
far longer than a path remembers where it was between them, is folded into the gap.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..model.bounds import BoundedCoordinates
from ..model.coefficients import Coefficients
from ..noise.increment import along, variances
from ..noise.philox import Draw
from ..rows import branch, largest, tracing
from ..schedule import MeshPlace
from .rule import NEGLIGIBLE, Carried, End, Rule, Step

# The gap between two walls, in standard deviations of a step:
_WIDE = 4  # one step in 3000 from its middle meets the wall that it does not heed,
_RESOLVED = 8  # f and g may vary across it,
_NARROW = 3  # the step is folded,
_FORGOTTEN = 1 / 4  # and the step's end does not depend on its start.
_MOST_STEPS = 2**16  # In one h_max.
_UNIFORM = 0.01  # The relative change of f and g across a gap that counts as none.
_SHARES_OF_A_GAP = 0.146, 0.764  # Where to look for it. They have no symmetry.
_DEVIATIONS = 3  # With tolerances, a step stays this far from a wall,
_STEP_AT_A_WALL = 32  # but may be this many times the tolerance of h_max, since the order is 1.


class Reflection(Rule):
    """Its memory is 1 for a path that was folded into a gap across which the model varies."""

    @classmethod
    def needs_own_times(cls, model: Coefficients) -> bool:
        return bool(model.domain and model.domain.reflecting and model.domain.reflecting.two_sided)

    @property
    def walls(self) -> BoundedCoordinates:
        assert self.model.domain and self.model.domain.reflecting
        return self.model.domain.reflecting

    @property
    def _gaps(self) -> Tensor:
        return self.walls.upper - self.walls.lower

    def start(self, place: MeshPlace, y: Tensor) -> Carried:
        return Carried(memory=torch.zeros_like(place.row))

    def _coefficients(self, place: MeshPlace, y: Tensor) -> tuple[Tensor, Tensor]:
        """The drift and the variance of each coordinate, without gradients."""
        t = self.model.start_of_step(place)
        with torch.set_grad_enabled(tracing()):
            f, g = (self.model.evaluate(name, t, y.detach(), place.row).detach() for name in "fg")
        return f, variances(g)

    def longest_step(self, place: MeshPlace, y: Tensor, own: Carried) -> Tensor | None:
        if not (self.walls.two_sided or self.tolerance):
            return None
        walls, y = self.walls, y.detach()
        f, variance = self._coefficients(place, y)
        h = torch.full_like(place.t, 2 * self.h_max)
        if self.tolerance:
            distance = walls.distance(walls.take(y))
            speeds = walls.take(f).abs() / distance, walls.take(variance) / distance**2
            speed = torch.cat([speeds[0], _DEVIATIONS**2 * speeds[1]], 1).double()
            clear = 1 / largest(torch.where(speed > 0, speed, 0))
            h = clear.clamp(min=_STEP_AT_A_WALL * self.tolerance * self.h_max).minimum(h)
        if walls.two_sided:
            crossing = 1 / largest(walls.take(variance) / self._gaps**2).double()
            operands = h, crossing, place, y
            h = branch(crossing < _WIDE**2 * self.h_max, self._in_a_gap, lambda h, *_: h, *operands)
        share = torch.where(h > self.h_max / _MOST_STEPS, h / self.h_max, 1 / _MOST_STEPS)
        # By halves, so that a slight change of the model leaves the mesh as it is.
        return self.h_max * (share.log2() + 1e-9).floor().exp2()

    def _in_a_gap(self, h: Tensor, crossing: Tensor, place: MeshPlace, y: Tensor) -> Tensor:
        """`crossing` is the time in which the noise spreads over the narrowest gap."""
        in_vain = crossing < _NARROW**2 * self.h_max / _MOST_STEPS  # The warning need not wait.
        resolved = torch.where(in_vain, h, torch.minimum(h, crossing / _RESOLVED**2))
        if self.model.has("event") or self.model.has("integrand") or self.model.marks:
            return resolved
        # Of several gaps, each must be either wide or forgotten.
        times = (self._gaps**2 / self.walls.take(self._coefficients(place, y)[1])).double()
        times = torch.where(times > _FORGOTTEN**2 * self.h_max, times, math.inf)
        uniform = torch.minimum(h, times.amin(1, keepdim=True) / _WIDE**2)
        return torch.where(self._varies(place, y, _WIDE**2 * self.h_max), resolved, uniform)

    def _varies(self, place: MeshPlace, y: Tensor, h: Tensor | float) -> Tensor:
        """Whether f or g changes across the gaps that the noise spreads over in the time h."""
        walls, (f, variance) = self.walls, self._coefficients(place, y)
        narrow = h * walls.take(variance) > self._gaps**2
        # A drift matters by its size, or beside the noise: over a step, or across the gap.
        noise = (variance / self.h_max).sqrt()
        across = walls.take(noise).maximum(walls.take(variance) / self._gaps)
        scale = f.abs() + walls.put(noise, across)
        found = []
        for share in _SHARES_OF_A_GAP:
            x = torch.where(narrow, walls.lower + share * self._gaps, walls.take(y))
            other_f, other_variance = self._coefficients(place, walls.put(y, x))
            found.append((other_f - f).abs() > _UNIFORM * scale)
            found.append((other_variance - variance).abs() > _UNIFORM * variance)
        return torch.cat(found, 1).any(1, keepdim=True)

    def finish(self, step: Step, end: End, own: Carried) -> tuple[End, Carried]:
        walls = self.walls
        before, after = walls.take(step.y), walls.take(end.y)
        wall, inwards = walls.nearest(0.5 * (before + after))
        a, b = inwards * (before - wall), inwards * (after - wall)
        variance = step.inc.h * walls.take(variances(step.sde.diffusion(step.place.t, step.y)))

        def overshoot(a: Tensor, b: Tensor, variance: Tensor) -> Tensor:
            normals = self.normals(step.place.path, step.place.step)
            spread = (b - a) ** 2 + 2 * variance * normals.exponentials(Draw.WALL, a.shape[1])
            lowest = 0.5 * (a + b - spread.clamp(min=torch.finfo(a.dtype).tiny).sqrt())
            return (-lowest).clamp(min=0)

        may_touch = (2 * a * b <= NEGLIGIBLE * variance).any(1, keepdim=True)
        push = branch(may_touch, overshoot, lambda a, *_: torch.zeros_like(a), a, b, variance)
        pushed, moved = after + inwards * push, (push > 0).any(1, keepdim=True)
        if walls.two_sided:
            narrow = _NARROW**2 * variance > self._gaps**2
            folds = narrow.any(1, keepdim=True)
            pushed = branch(folds, self._folded, lambda x, *_: x, pushed, narrow, step)
            doubtful = branch(folds, self._doubtful, lambda old, _: old, own.memory, step)
            moved, own = moved | folds, Carried(memory=doubtful)
        going = (end.verdict == 0) & (after.abs() < math.inf)
        pushed = torch.where(going, walls.clamp(pushed), after)
        end = end._replace(y=walls.put(end.y, pushed))
        # The push may take it beyond an event, which has had its turn.
        return end.with_jumps(moved) if self.model.has("event") else end, own

    def _folded(self, pushed: Tensor, narrow: Tensor, step: Step) -> Tensor:
        """Mirrors the path's quantile in the stationary law, whose density is exp(2fx/g²).

        That is exact without drift, and with a constant one it keeps the stationary law exactly.
        """
        walls, sde, t = self.walls, step.sde, step.place.t
        g, gaps = sde.diffusion(t, step.y), torch.where(narrow, self._gaps, 1)
        variance = torch.where(narrow, walls.take(variances(g)), 1)
        slope = 2 * gaps * walls.take(sde.drift(t, step.y)) / variance
        # Shares of the gap count from the wall that the drift points to, so nothing overflows.
        wall = torch.where(narrow, torch.where(slope > 0, walls.upper, walls.lower), 0)
        gaps, decay = torch.where(slope > 0, -gaps, gaps), torch.where(slope > 0, slope, -slope)
        decay = decay + torch.finfo(decay.dtype).eps ** 0.5
        share = torch.where(narrow, (walls.take(step.y) - wall) / gaps, 0)
        whole = (-decay).expm1()
        free = (-decay * share).expm1() / whole + walls.take(along(g, step.inc.dW)) / gaps
        quantile = (free - 2 * (0.5 * free + 0.5).floor()).abs()
        share = -(quantile * whole).clamp(min=torch.finfo(decay.dtype).eps - 1).log1p() / decay
        return torch.where(narrow, wall + share * gaps, pushed)

    def _doubtful(self, old: Tensor, step: Step) -> Tensor:
        if self.model.has("event"):
            return torch.ones_like(old)
        varies = self._varies(step.place, step.y.detach(), _NARROW**2 * step.inc.h)
        return torch.maximum(old, varies.long())

    def doubt(self, own: Carried, place: MeshPlace, status: Tensor) -> str | None:
        if not own.memory.any():
            return None
        return (
            "The noise of the shortest step spans the gap between two walls, across which f, g or "
            "the event changes, so the result may be far off. Lower dt, or give the lattice more "
            f"cells, until g·√step is below 1/{_RESOLVED} of the gap."
        )
