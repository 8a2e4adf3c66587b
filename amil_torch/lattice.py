"""One Brownian path that solvers with different meshes can share."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import torch
from torch import Tensor

from . import registry
from .advice import advise
from .arguments import real_number, whole_number
from .devices import require_float64, require_memory
from .noise.areas import LevyArea, relative_step, require_areas
from .noise.cells import Cells, DrawnCells, StoredCells
from .noise.grid import Grid, Lattice
from .noise.increment import Increment, without_area
from .noise.philox import MOST_STEPS, choose_seed, round_keys
from .rows import Table, Unsupported, map_rows
from .schedule import Schedule

_FINEST_EXACT = 2**12
_WORTH_COMPILING = 2**22


class BrownianLattice(Lattice):
    """Brownian paths on `cells` equal cells of [t0, t1], each with its increment and Lévy area.

    It stores nothing: a cell is a function of the seed, the path and the cell's index. A solver
    rounds each step down to whole cells, so output times must be cell boundaries.

    `levy_area` draws the cells' areas. With "auto", the areas over the whole span are within
    max(1/cells, 2^-12) of exact ones in L², relative to the span. A generator that you name takes
    as many terms as its error bound asks for at the width of a cell, which is measured in spans if
    t1 - t0 is below 1.
    """

    def __init__(
        self,
        t0: float,
        t1: float,
        size: Sequence[int],
        cells: int = 2**18,
        seed: int | None = 0,
        levy_area: LevyArea | str = "auto",
    ) -> None:
        self.t0 = real_number("t0", t0)
        self.t1 = real_number("t1", t1, above=self.t0)
        if not isinstance(size, Sequence) or len(size) != 2:
            raise ValueError(f"size must be (batch, m), but it is {size!r}.")
        self.size = whole_number("size[0]", size[0], 0), whole_number("size[1]", size[1], 1)
        self.cells = whole_number("cells", cells, 1, MOST_STEPS)
        self.seed = choose_seed(seed)
        self.width = (self.t1 - self.t0) / self.cells
        self._stored: tuple[Tensor, Tensor | None] | None = None
        self._area = registry.levy_area(levy_area)
        # The errors of n cells add up to √n times one's, and that grows with the width.
        coarse = max(1, self.cells / _FINEST_EXACT) if levy_area == "auto" else 1
        cell = relative_step(self.width, self.t1 - self.t0)
        step = coarse**2 / self.cells if levy_area == "auto" else cell
        self._terms = self._area.terms_for(step, self.size[1])

    @classmethod
    def from_increments(
        cls, dW: Tensor, t0: float, t1: float, areas: Tensor | None = None
    ) -> BrownianLattice:
        """Given cells: `dW` (cells, batch, m), `areas` (cells, batch, m, m) or zero."""
        increments = _stored_copy("dW", dW)
        if increments.dim() != 3:
            raise ValueError(f"dW must have shape (cells, batch, m), not {tuple(dW.shape)}.")
        batch, cells, m = increments.shape
        lattice = cls(t0, t1, (batch, m), cells)
        stored_areas = None if areas is None else _stored_copy("areas", areas)
        if stored_areas is not None:
            if stored_areas.shape != (batch, cells, m, m):
                raise ValueError(f"areas must have shape {(cells, batch, m, m)}, to match dW.")
            atol = 1e-7 * lattice.width
            if not torch.allclose(stored_areas, -stored_areas.mT, rtol=1e-5, atol=atol):
                raise ValueError(
                    "areas must be antisymmetric. Pass (I - I.mT) / 2 for integrals I."
                )
        lattice._stored = increments, stored_areas
        return lattice

    def increment(self, ta: float | Tensor, tb: float | Tensor) -> Increment:
        """The paths between two cell boundaries, in float64. Times may be per path."""
        batch, m = self.size
        device = torch.device("cpu") if self._stored is None else self._stored[0].device
        require_areas(batch, torch.empty(0, dtype=torch.float64, device=device), m)
        first, last = (self._boundary(t, device).reshape(-1, 1).expand(batch, 1) for t in (ta, tb))
        if (last < first).any():
            raise ValueError("increment(ta, tb) needs ta <= tb. Swap them.")
        cells, count = self.cells_on(device), last - first

        def join(path: Tensor, first: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
            width = torch.full_like(path, self.width, dtype=torch.float64)
            dW, area = cells.join(path, first, count, width, area=True)
            return dW, without_area(width, dW).area.clone() if area is None else area

        arguments = torch.arange(batch, device=device)[:, None], first, count
        h = count.double() * self.width
        if device.type == "cpu" and int(count.sum()) * m * m > _WORTH_COMPILING:
            with contextlib.suppress(Unsupported):  # Such a generator still runs in torch.
                return Increment(h, *map_rows(join, arguments, cells.tables))
        return Increment(h, *join(*arguments))

    def _boundary(self, time: float | Tensor, device: torch.device) -> Tensor:
        given_as = time.dtype if isinstance(time, Tensor) and time.is_floating_point() else None
        time = time.to(device) if isinstance(time, Tensor) else time
        times = torch.as_tensor(time, dtype=torch.float64, device=device)
        return self._marks(times, given_as or torch.float64)

    def _marks(self, times: Tensor, given_as: torch.dtype, margins: Tensor | None = None) -> Tensor:
        position = (times - self.t0) / self.width
        marks = position.round()
        rounding = 4 * torch.finfo(given_as).eps * max(abs(self.t0), abs(self.t1)) / self.width
        if not ((marks >= 0) & (marks <= self.cells)).all():
            raise ValueError(
                f"The lattice spans [{self.t0:g}, {self.t1:g}], but the times span "
                f"[{times.min():g}, {times.max():g}]. Make a lattice that covers them."
            )
        slack = max(rounding, 1e-6) + (0 if margins is None else margins / self.width)
        astray = (position - marks).abs() > slack
        if astray.any():
            raise ValueError(
                f"The time {times[astray][0]:.12g} (in ts or breakpoints) is not a boundary of the "
                f"lattice's {self.cells} cells. Make `cells` a multiple of the number of intervals."
            )
        return marks.long()

    def grid(self, schedule: Schedule) -> Grid:
        marks = self._marks(schedule.times, schedule.given_as, schedule.margins)
        if ((marks.diff(dim=0) < 1) & (schedule.times.diff(dim=0) > 0)).any():
            raise ValueError(
                "Two times in ts or breakpoints fall on one boundary of the lattice. "
                "Use more cells."
            )
        return Grid(marks, torch.full_like(schedule.times, self.width))

    def cells_on(self, device: torch.device) -> Cells:
        m = self.size[1]
        if self._stored is None:
            return DrawnCells(m, round_keys(self.seed, device), self._area, self._terms)
        dW, areas = self._stored
        return StoredCells(
            m,
            Table("lattice.cells", torch.tensor([self.cells], device=device)),
            Table("lattice.dW", dW.to(device)),
            None if areas is None else Table("lattice.areas", areas.to(device)),
        )

    def first_path(self, batch: int, first_path: int | None) -> int:
        if batch == self.size[0]:
            return (first_path or 0) if self._stored is None else 0
        if first_path is None or first_path + batch > self.size[0]:
            raise ValueError(
                f"The noise has {self.size[0]} paths, but y0 has {batch} rows. Make the lattice "
                f"with size=({batch}, {self.size[1]})."
                + advise("Or choose some of its paths with {}.", "first_path")
            )
        return first_path

    def __repr__(self) -> str:
        source = f"seed={self.seed}" if self._stored is None else "stored"
        span = f"{self.t0:g}, {self.t1:g}"
        return f"BrownianLattice({span}, size={self.size}, cells={self.cells}, {source})"


def _stored_copy(name: str, values: Tensor) -> Tensor:
    if isinstance(values, Tensor):
        if values.requires_grad:
            raise ValueError(f"No gradient flows to a lattice. Pass {name}.detach().")
        require_float64(name, values)
        require_memory(
            8 * values.numel(),
            values.device,
            lambda: (
                f"A float64 copy of {name}, of shape {tuple(values.shape)},",
                "Give fewer paths at once, or use a lattice with a seed, which stores nothing.",
            ),
        )
    device = values.device if isinstance(values, Tensor) else "cpu"
    tensor = torch.as_tensor(values, dtype=torch.float64, device=device)
    if tensor.dim() < 3 or not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite, with the axes (cells, batch, m) in front.")
    return tensor.transpose(0, 1).clone(memory_format=torch.contiguous_format)
