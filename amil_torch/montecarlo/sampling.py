"""One chunk of samples: a pure function of the experiment, the level and the path numbers."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..adapter import method_of
from ..api.integrate import with_problem
from ..api.options import Options
from ..api.set_up import set_up
from ..api.sizes import count_channels
from ..api.solve import solve_repeatedly
from ..context import switched
from ..errors import SolveError, collecting_warnings, warn
from ..model.substitution import Reads, Substitution
from ..noise.cells import Cells, DrawnCells
from ..noise.grid import Grid, Lattice
from ..noise.philox import round_keys
from ..noise.sobol import SEED_STRIDE
from ..schedule import Schedule
from ..solution import Solution
from ..solvers import Solver, areas_for
from .results import Array, Tally
from .stand_ins import Difference, Inputs, flat, real

Result = TypeVar("Result")

_DEEPEST = 14  # The number of a cell's node must fit the generator's counter of steps.


torch_threads = functools.partial(switched, torch.get_num_threads, torch.set_num_threads)


class Chunk(NamedTuple):
    level: int | None  # None for plain Monte Carlo.
    first_path: int
    paths: int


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
        self.seed = (experiment.seed + level * SEED_STRIDE) % 2**64
        self.method = method_of(self.solver)
        if self.method.splits_cells:  # Cells of h_max, which split where a path needs it.
            self.depth = min(math.ceil(math.log2(self.solver.h_max / self.solver.h_min)), _DEEPEST)

    def grid(self, schedule: Schedule) -> Grid:
        gaps = schedule.times.diff(dim=0)
        width = self.solver.h_max / math.ceil(self.solver.h_max / self.method.h_usual - 1e-9)
        counts = ((gaps - schedule.rounding) / width).ceil().clamp(min=1) * 2**self.level
        return Grid.of(schedule.times, counts.long())._replace(quantum=2 if self.coarser else 1)

    def cells_on(self, device: torch.device) -> Cells:
        areas = areas_for(self.solver, self.span, self.size[1], 2**self.level)
        return DrawnCells(self.size[1], round_keys(self.seed, device), *areas)


@dataclasses.dataclass(frozen=True)
class Experiment:
    """With levels, `solver` is that of level 0, and each level halves its step.

    With `inputs`, each sample has its slopes by them too: `pathwise`, or by the `differences`.
    """

    sde: Any
    y0: Tensor
    ts: Tensor
    statistic: Callable[[Tensor], Tensor]
    solver: Solver
    options: Options
    inputs: Inputs | None = None
    pathwise: bool = False
    differences: tuple[Difference, ...] = ()

    @property
    def seed(self) -> int:
        return self.options.seed or 0

    @property
    def precision(self) -> float:
        inputs = (x[0] for x in self.inputs.aliases) if self.inputs else ()
        return max(torch.finfo(x.dtype).eps for x in (self.y0, *inputs))

    def plain(self, level: int | None) -> Experiment:
        """With independent paths, at the steps of this level."""
        solver = self.solver.with_step(self.solver.h_max / 2**level) if level else self.solver
        options = dataclasses.replace(self.options, sobol=None)
        return dataclasses.replace(self, solver=solver, options=options)

    def on_a_worker(self) -> Experiment:
        inputs = self.inputs and self.inputs.found_again(self.reads(thorough=False))
        return dataclasses.replace(self, inputs=inputs)

    @torch.no_grad()
    def with_problem(self, rows: int, use: Callable[..., Result], **changes: Any) -> Result:
        """`use(problem, options, distrust)`, for the real, forward problem of so many paths."""
        options = dataclasses.replace(self.options, sobol=None, **changes)
        return with_problem(use, self.sde, self.y0.expand(rows, -1), self.ts, self.solver, options)

    @torch.no_grad()
    def reads(self, thorough: bool) -> list[Tensor]:
        """y0, and then the tensors that the functions read, in the order in which they do."""
        reads, y0 = Reads(), self.y0.expand(2, -1)
        with collecting_warnings():
            model = self.with_problem(len(y0), set_up, substitution=reads).dynamics.model
            reads.around(self.statistic)(y0.expand(len(self.ts), -1, -1).clone())
            if thorough and not model.inspection.traceable:  # It may reach for some only later.
                options = {"substitution": reads, "engine": "eager", "on_failure": "mask"}
                self._solve(y0, Chunk(None, 0, len(y0)), False, **options)
        return [self.y0, *reads.tensors]

    def sample(self, chunk: Chunk) -> list[Tally]:
        """One tally, or with Sobol points one for each scrambling that the chunk has paths of."""
        with collecting_warnings() as warnings:
            samples, steps, sources = self._samples(chunk, None)
            values = _as_array(samples)
            good: Any = np.isfinite(values.reshape(len(values), -1)).all(1)
            pathwise = _pathwise(samples, good, sources) if self.pathwise else None
        ends = [0, chunk.paths]
        if sobol := self.options.sobol:
            size = sobol.points
            ends[1:1] = range(size - chunk.first_path % size, chunk.paths, size)
        parts = [slice(*x) for x in itertools.pairwise(ends)]

        quotients: list[list[Tally]] = [[] for _ in parts]
        base = _columns(values)
        for difference in self.differences:
            sides, costs = zip(*(self.values(chunk, x) for x in difference.shifts), strict=True)
            slopes, steps = difference.of(base, sides), steps + sum(costs)
            for part, found in zip(parts, quotients, strict=True):
                found.append(Tally.of(slopes[part][np.isfinite(slopes[part]).all(1)]))
        tallies: list[Tally] = []
        for part, found in zip(parts, quotients, strict=True):
            failed = int((~good[part]).sum())
            tally = Tally.of(values[part][good[part]], failed, 0 if tallies else steps, warnings)
            tallies.append(tally._replace(slopes=_side_by_side(found) if found else pathwise))
        return tallies

    def values(self, chunk: Chunk, shift: Array | None) -> tuple[Array, int]:
        """The samples at this shift of the inputs as real columns, and their steps."""
        with collecting_warnings():  # The unshifted ones give them.
            samples, steps, _ = self._samples(chunk, shift)
        return _columns(_as_array(samples)), steps

    def _samples(self, chunk: Chunk, shift: Array | None) -> tuple[Tensor, int, list[list[Tensor]]]:
        """Also the steps, and for each input the tensors that its gradient may flow to."""
        y0, substitution, sources = self.y0, None, []
        if self.inputs:
            still = None if self.pathwise else 0 * flat(x[0] for x in self.inputs.aliases)
            stand_ins = self.inputs.stand_ins(still if shift is None else shift)
            stand_ins = [x.requires_grad_(self.pathwise) for x in stand_ins]
            y0 = stand_ins[0] if self.inputs.numbers[0] == 0 else y0
            substitution = self.inputs.substitution(stand_ins)
            # An autograd.Function gets the user's own tensor, since it passes by the substitution.
            triples = zip(self.inputs.numbers, stand_ins, self.inputs.aliases, strict=True)
            sources = [
                [x, *filter(lambda y: k and y.requires_grad, own[-1:])] for k, x, own in triples
            ]
        with torch.set_grad_enabled(self.pathwise):
            y0 = y0.expand(chunk.paths, -1)
            solution = self._solve(y0, chunk, False, substitution=substitution)
            if any("couples the rows" in note for note in solution.notes):
                warn(
                    "The model couples its rows, so each chunk is one particle system, and the "
                    "standard error, which assumes independent paths, may be too small. Compare "
                    "seeds."
                )
            samples, steps = self._values(solution, chunk, substitution), solution.n_steps.sum()
            if chunk.level:
                # The coarse path's faults cancel in the sum of the levels.
                with collecting_warnings():
                    coarse = self._solve(y0, chunk, True, substitution=substitution)
                samples = samples - self._values(coarse, chunk, substitution)
                steps = steps + coarse.n_steps.sum()
        return samples, int(steps), sources

    def _solve(self, y0: Tensor, chunk: Chunk, coarser: bool, **changes: Any) -> Solution:
        solver = self.solver
        if chunk.level is not None:
            solver = solver.with_step(solver.h_max / 2 ** (chunk.level - coarser))
            size = len(y0), count_channels(self.sde, float(self.ts[0]), y0.detach())
            changes |= {"noise": _LevelLattice(self, chunk.level, size, coarser), "seed": None}
        options = dataclasses.replace(self.options, first_path=chunk.first_path, **changes)
        return solve_repeatedly(self.sde, y0, self.ts, solver, options)

    def _values(
        self, solution: Solution, chunk: Chunk, substitution: Substitution | None
    ) -> Tensor:
        """NaN for a failed path, even where the statistic would hide the failure."""
        statistic = substitution.around(self.statistic) if substitution else self.statistic
        ys, failed = solution.ys, solution.status != 0
        if self.pathwise and failed.any():  # Their NaN must not reach the statistic's own tensors.
            ys = torch.where(failed[:, None], ys[:1].detach(), ys)
        with torch_threads(1):  # As on a worker, so that it rounds alike.
            values = statistic(ys)
        if not isinstance(values, Tensor) or values.shape[:1] != (chunk.paths,):
            found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(
                f"statistic must map ys {tuple(solution.ys.shape)} to a tensor of shape "
                f"({chunk.paths}, ...), not {found}. For example: lambda ys: ys[-1, :, 0]."
            )
        samples = values.cpu().to(torch.promote_types(values.dtype, torch.float64))
        if failed.any():
            rows = failed.cpu().view(-1, *[1] * (values.dim() - 1))
            samples = samples.masked_fill(rows, math.nan)
        if self.options.on_failure == "raise" and not samples.isfinite().all():
            path = chunk.first_path + int((~samples.isfinite()).nonzero()[0, 0])
            raise SolveError(
                f"The statistic is not finite on path {path}. Fix it, or pass "
                'on_failure="mask" to count such paths in n_failed and leave them out.',
                path,
            )
        return samples


def _as_array(samples: Tensor) -> Array:
    values: Array = np.ascontiguousarray(samples.numpy(force=True))
    return values


def _columns(values: Array) -> Array:
    """A complex number takes two."""
    return values.reshape(len(values), -1).view(np.float64)


def _pathwise(samples: Tensor, good: Any, sources: list[list[Tensor]]) -> Tally:
    """Autograd gives only the sum over the paths, so they are one group."""
    paths, inputs, rows = int(good.sum()), [x for own in sources for x in own], []
    with torch.enable_grad():
        numbers = real(samples[torch.from_numpy(good)]).reshape(paths, real(samples[0]).numel())
        for total in numbers.sum(0):
            found = iter(
                torch.autograd.grad(total, inputs, retain_graph=True, materialize_grads=True)
                if total.requires_grad
                else map(torch.zeros_like, inputs)
            )
            rows.append(flat(torch.stack([next(found) for _ in own]).sum(0) for own in sources))
    return Tally(paths, np.stack(rows) / max(paths, 1), 0.0, groups=min(paths, 1))


def _side_by_side(tallies: list[Tally]) -> Tally:
    """Of the differences. A nudge hardly changes how many paths fail."""
    mean = np.stack([x.mean for x in tallies], -1)
    squares = np.stack([x.squares for x in tallies], -1)
    paths = min(x.paths for x in tallies)
    return Tally(paths, mean, squares, groups=paths)
