"""Checks a solve's arguments. Each error names the argument and what to do."""

from __future__ import annotations

import cmath
import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..advice import advise
from ..arguments import whole_number
from ..noise.external import span_of
from ..noise.grid import Lattice
from ..noise.philox import MOST_PATHS, MOST_STEPS
from ..schedule import Schedule
from ..solvers import Solver

_BYTES_OF_BOOKKEEPING = 160  # For each path.


def check_state(y0: Any) -> None:
    if not isinstance(y0, Tensor):
        raise TypeError(f"y0 must be a tensor, not {type(y0).__name__}. Use torch.as_tensor(y0).")
    if y0.dtype.to_real() not in (torch.float32, torch.float64):
        raise TypeError(
            f"y0 has dtype {y0.dtype}, but it must be float32 or float64, or complex64 or "
            "complex128. Use y0.float() or y0.double(), and convert the model too."
        )
    if y0.dim() < 2 or 0 in y0.shape[1:]:
        raise ValueError(
            f"y0 must have shape (batch, d) with d > 0, but it has shape {tuple(y0.shape)}. "
            "Use y0[None] for one path, or y0[:, None] for one coordinate."
        )
    if y0.is_meta:
        raise ValueError("y0 is a meta tensor, but step sizes depend on values. Use a real device.")
    try:
        y0.new_empty(0, dtype=torch.float64)
    except (TypeError, RuntimeError) as error:
        raise ValueError(
            f"y0 is on {y0.device}, which has no float64, and the solver keeps its times in "
            "float64. Move y0 and the model to the CPU with .cpu()."
        ) from error


def check_first_path(first_path: Any, batch: int) -> None:
    if first_path is not None:
        whole_number("first_path", first_path, 0, MOST_PATHS - batch)


def one_state(y0: Tensor | Sequence[float], sde: Any) -> Tensor:
    """For the functions that make their own batch. Numbers take the dtype of the parameters."""
    if not isinstance(y0, Tensor):
        weight = next(sde.parameters(), None) if isinstance(sde, torch.nn.Module) else None
        is_complex = np.iterable(y0) and any(isinstance(x, complex | np.complex64) for x in y0)
        dtype, device = (torch.float64, None) if weight is None else (weight.dtype, weight.device)
        dtype = dtype.to_complex() if is_complex else dtype.to_real()
        y0 = torch.tensor(y0, dtype=dtype, device=device)
    if y0.dim() != 1:
        raise ValueError(f"y0 must be one state, of shape (d,), not of shape {tuple(y0.shape)}.")
    check_state(y0[None])
    check_finite(y0[None])
    return y0.detach()


def check_finite(y0: Tensor) -> None:
    if not cmath.isfinite(y0.detach().sum().item()) and not y0.isfinite().all():
        row = int((~y0.isfinite()).flatten(1).any(1).nonzero()[0])
        raise ValueError(f"y0 must be finite, but row {row} has NaN or inf. Fix or drop that row.")


def _times(ts: Any) -> Tensor:
    if isinstance(ts, Tensor) and ts.requires_grad:
        raise ValueError("No gradient flows to ts, since the mesh is constant. Pass ts.detach().")
    try:
        given = ts if isinstance(ts, Tensor) else torch.tensor(np.array(ts), device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"ts must be a tensor, an array or a list of numbers: {error}") from None
    if given.is_complex() or given.dtype == torch.bool:
        raise TypeError(f"ts must hold real numbers, but it has dtype {given.dtype}.")
    return given


def direction_of(ts: Any) -> int:
    """-1 if these times decrease, and otherwise 1. They must have a shape that a solve accepts."""
    given = _times(ts)
    return -1 if given.numel() and given[-1].flatten()[0].item() < given.flatten()[0].item() else 1


def schedule_of(ts: Any, y0: Tensor, breakpoints: Any = None) -> Schedule:
    """Its times increase: they are `ts` times its direction."""
    given = _times(ts)
    if given.dim() == 0 or not len(given) or given.shape[1:] not in ((), (len(y0),)):
        raise ValueError(
            f"ts must have shape (T,) or (T, {len(y0)}) with T > 0, not {tuple(given.shape)}. "
            "Its first time is that of y0, as in ts=[0, 1]."
        )
    check_memory(len(given), y0)
    times = given.to(y0.device, torch.float64, copy=True)
    times = times[:, None] if times.dim() == 1 else times
    if not times.isfinite().all():
        raise ValueError("ts must be finite, but it has NaN or inf. Remove those times.")
    direction = direction_of(given)
    if (wrong := direction * times.diff(dim=0) <= 0).any():
        k, path = wrong.nonzero()[0].tolist()
        raise ValueError(
            "ts must be strictly increasing, or strictly decreasing, and alike for all paths. But "
            f"ts[{k + 1}] = {times[k + 1, path]:g} follows {times[k, path]:g}. Sort it and drop "
            "repeats, or use float64 if rounding merged them."
        )
    times = times if direction > 0 else -times
    if not len(y0):
        times = torch.arange(len(times), device=y0.device).double()[:, None]
    schedule = Schedule(times, given.dtype if given.dtype == torch.float32 else torch.float64)
    if breakpoints is None:
        return schedule
    points = (direction * _breakpoints(breakpoints)).unique().to(y0.device)
    return schedule.with_breakpoints(points) if len(points) and len(times) > 1 else schedule


def _breakpoints(given: Any) -> Tensor:
    if isinstance(given, Tensor) and given.requires_grad:
        raise ValueError("No gradient flows to breakpoints. Pass breakpoints.detach().")
    try:
        points = torch.as_tensor(given, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"breakpoints must be a list of times, such as [0.5]: {error}") from None
    if points.dim() > 1 or not points.isfinite().all():
        raise ValueError(f"breakpoints must be a flat list of finite times, not {given!r}.")
    return points


def check_memory(count: int, y0: Tensor) -> None:
    needed = count * y0.numel() * y0.element_size() + _BYTES_OF_BOOKKEEPING * len(y0)
    if needed > _memory(y0.device):
        raise ValueError(
            f"The output of shape {(count, *y0.shape)} needs {needed / 2**30:,.1f} GiB, but there "
            f"are {_memory(y0.device) / 2**30:,.1f} GiB of memory. Ask for fewer times or "
            "paths at once, as amil_torch.estimate does."
            + advise("The parts of a batch keep their paths if you pass {}.", "first_path")
        )


def _memory(device: torch.device) -> float:
    if device.type == "cuda":
        return float(torch.cuda.get_device_properties(device).total_memory)
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (
        AttributeError,
        ValueError,
    ):  # Windows has no sysconf, and refuses the allocation itself.
        return math.inf


def check_solver(solver: Any, schedule: Schedule) -> None:
    if not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be an AdaptiveMilstein or a FixedStep, not {solver!r}. "
            'For example: AdaptiveMilstein(PathBounded(1e-3)), or FixedStep("euler", 1e-3).'
        )
    if not 0 < solver.h_min <= solver.h_max < math.inf:
        raise ValueError(f"The solver needs h_max (or dt) > 0 and rho > 1, but it is {solver}.")
    if schedule.span / solver.h_usual > MOST_STEPS:
        raise ValueError(
            f"A span of {schedule.span:g} at steps down to {solver.h_usual:g} can take "
            f"{schedule.span / solver.h_usual:.2g} steps, and the limit is 2^40 a path. "
            "Raise dt (h_max), lower rho, or shorten ts."
        )
    if solver.h_usual < schedule.resolution:
        raise ValueError(
            f"Steps of {solver.h_usual:g} are lost in rounding at times near {schedule.largest:g}. "
            "Shift ts to start near 0, or raise dt (h_max)."
        )


def noise_size(noise: Any) -> Sequence[int] | None:
    if noise is None:
        return None
    if isinstance(noise, Lattice):
        return noise.size
    if not callable(noise) or not hasattr(noise, "shape"):
        raise TypeError(
            "noise (bm) must be a BrownianLattice or a torchsde Brownian object, not "
            f"{type(noise).__name__}. For a tensor, use BrownianLattice.from_increments."
        )
    if len(noise.shape) != 2:
        raise ValueError(f"bm must have size (batch, m), but it has size {tuple(noise.shape)}.")
    return tuple(noise.shape)


def check_noise(noise: Any, batch: int, channels: Sequence[int], schedule: Schedule) -> None:
    """`channels` are the numbers of channels that will do."""
    size = noise_size(noise)
    if size is None:
        return
    if size[1] not in channels or (size[0] != batch and not isinstance(noise, Lattice)):
        raise ValueError(
            f"The noise (bm) has size {tuple(size)}, which does not fit y0 and g. "
            f"Make it with size=({batch}, {channels[0]})."
        )
    start, end = span_of(noise)
    tolerance = 2 * torch.finfo(torch.float32).eps * schedule.largest
    if schedule.start < start - tolerance or schedule.end > end + tolerance:
        raise ValueError(
            f"bm spans [{start:g}, {end:g}], but ts spans [{schedule.start:g}, {schedule.end:g}]. "
            f"Make it with t0={schedule.start:g} and t1={schedule.end:g}."
        )
