"""One chunk of samples: a pure function of the experiment, the level and the path numbers."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import registry
from ..adapter import method_of
from ..api.sizes import count_channels
from ..api.solve import solve_repeatedly
from ..errors import SolveError, collecting_warnings
from ..model.user import Function
from ..noise.areas import relative_step
from ..noise.cells import Cells, DrawnCells
from ..noise.grid import Grid, Lattice
from ..noise.philox import round_keys
from ..schedule import Schedule
from ..solution import Solution
from ..solvers import Solver
from .results import Array, Tally

_SEED_STRIDE = 0x9E3779B97F4A7C15
_DEEPEST = 14  # The number of a cell's node must fit the generator's counter of steps.


class Chunk(NamedTuple):
    level: int | None  # None for plain Monte Carlo.
    first_path: int
    paths: int


@contextlib.contextmanager
def torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class _LevelLattice(Lattice):
    """The cells of one level, which fit the output intervals whatever their lengths.

    A solver `coarser` by one level steps over pairs of cells. So it rounds its steps exactly as it
    does on its own level, and the levels' means add up to that of the finest.
    """

    def __init__(
        self, experiment: Experiment, level: int, size: tuple[int, int], coarser: bool
    ) -> None:
        self.solver, self.level, self.size, self.coarser = experiment.solver, level, size, coarser
        self.span = abs(float(experiment.ts[-1]) - float(experiment.ts[0]))
        self.seed = (experiment.seed + level * _SEED_STRIDE) % 2**64
        self.method = method_of(self.solver)
        if self.method.splits_cells:  # Cells of h_max, which split where a path needs it.
            self.depth = min(math.ceil(math.log2(self.solver.h_max / self.solver.h_min)), _DEEPEST)

    def grid(self, schedule: Schedule) -> Grid:
        gaps = schedule.times.diff(dim=0)
        width = self.solver.h_max / math.ceil(self.solver.h_max / self.method.h_usual - 1e-9)
        counts = ((gaps - schedule.rounding) / width).ceil().clamp(min=1) * 2**self.level
        marks = torch.cat([torch.zeros_like(counts[:1]), counts.cumsum(0)]).long()
        widths = gaps / counts
        return Grid(marks, torch.cat([widths[:1], widths]), quantum=2 if self.coarser else 1)

    def cells_on(self, device: torch.device) -> Cells:
        area, m = registry.levy_area(self.solver.levy_area or "auto"), self.size[1]
        terms = area.terms_for(relative_step(self.method.h_usual / 2**self.level, self.span), m)
        return DrawnCells(m, round_keys(self.seed, device), area, terms)


@dataclasses.dataclass(frozen=True)
class Experiment:
    """With levels, `solver` is that of level 0, and each level halves its step."""

    sde: Any
    y0: Tensor
    ts: Tensor
    statistic: Callable[[Tensor], Tensor]
    solver: Solver
    seed: int
    engine: str
    event: Function | None
    on_failure: str
    breakpoints: Any

    @torch.no_grad()
    def sample(self, chunk: Chunk) -> Tally:
        y0 = self.y0.expand(chunk.paths, -1)
        with collecting_warnings() as warnings:
            solution = self._solve(y0, chunk, coarser=False)
        if any("couples the rows" in note for note in solution.notes):
            warnings.append(
                "The model couples its rows, so each chunk is one particle system, and the "
                "standard error, which assumes independent paths, may be too small. Compare seeds."
            )
        samples, steps = self._values(solution, chunk), int(solution.n_steps.sum())
        if chunk.level:
            with collecting_warnings():  # The coarse path's faults cancel in the sum of the levels.
                coarse = self._solve(y0, chunk, coarser=True)
            samples, steps = (
                samples - self._values(coarse, chunk),
                steps + int(coarse.n_steps.sum()),
            )
        good = np.isfinite(samples.reshape(len(samples), -1)).all(1)
        return Tally.of(samples[good], int((~good).sum()), steps, warnings)

    def _solve(self, y0: Tensor, chunk: Chunk, coarser: bool) -> Solution:
        solver, noise = self.solver, None
        if chunk.level is not None:
            solver = solver.with_step(solver.h_max / 2 ** (chunk.level - coarser))
            size = len(y0), count_channels(self.sde, float(self.ts[0]), y0)
            noise = _LevelLattice(self, chunk.level, size, coarser)
        return solve_repeatedly(
            *(self.sde, y0, self.ts, solver, noise, None if noise else self.seed, chunk.first_path),
            engine=self.engine,
            event=self.event,
            breakpoints=self.breakpoints,
            on_failure=self.on_failure,
        )

    def _values(self, solution: Solution, chunk: Chunk) -> Array:
        """NaN for a failed path, even where the statistic would hide the failure."""
        with torch_threads(1):  # As on a worker, so that it rounds alike.
            values = self.statistic(solution.ys)
        if not isinstance(values, Tensor) or values.shape[:1] != (chunk.paths,):
            found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(
                f"statistic must map ys {tuple(solution.ys.shape)} to a tensor of shape "
                f"({chunk.paths}, ...), not {found}. For example: lambda ys: ys[-1, :, 0]."
            )
        wide = values.cpu().to(torch.promote_types(values.dtype, torch.float64))
        samples: Array = wide.numpy(force=True).copy(order="C")
        samples[solution.status.cpu().numpy() != 0] = math.nan
        if self.on_failure == "raise" and not np.isfinite(samples).all():
            path = chunk.first_path + int(np.argwhere(~np.isfinite(samples))[0, 0])
            raise SolveError(
                f"The statistic is not finite on path {path}. Fix it, or pass "
                'on_failure="mask" to count such paths in n_failed and leave them out.',
                path,
            )
        return samples
