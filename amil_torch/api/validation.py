"""Checks a solve's arguments. Each error names the argument and what to do."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator, Sequence, Set, ValuesView
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..advice import fewer_paths
from ..devices import require_float64, require_memory
from ..noise.external import span_of
from ..noise.grid import Lattice
from ..noise.philox import MOST_STEPS
from ..schedule import Schedule
from ..solvers import Solver

_BYTES_OF_BOOKKEEPING = 160  # For each path.
_BYTES_OF_A_STOP = 24  # A schedule has the time, and makes copies to check it.
_WORKING_STATES = 4  # Besides the outputs: the first state and the present one, f, and g.
_CPU = torch.device("cpu")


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
    require_float64("y0", y0)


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


def _times(given: Any, name: str = "ts") -> Tensor:
    """As a tensor, in the precision that they were given in."""
    if not isinstance(given, Tensor):
        try:
            given = _from_numbers(given, name)
        except (TypeError, RuntimeError) as error:
            raise TypeError(
                f"{name} must be a tensor, an array or a list of numbers: {error}"
            ) from None
    if given.requires_grad:
        raise ValueError(
            f"No gradient flows to {name}, since the mesh is constant. Pass {name}.detach()."
        )
    if given.is_complex() or given.dtype == torch.bool:
        raise TypeError(f"{name} must hold real numbers, but it has dtype {given.dtype}.")
    require_memory(_BYTES_OF_A_STOP * given.numel(), _CPU, lambda: _too_many(name, given.numel()))
    return given  # type: ignore[no-any-return]


def _too_many(name: str, count: int) -> tuple[str, str]:
    return f"{name}, with {count:,} times,", "Ask for fewer times."


def _from_numbers(given: Any, name: str) -> Tensor:
    if isinstance(given, Iterator):
        raise TypeError(f"an iterator can be read only once. Pass list({name}).")
    if isinstance(given, range):
        require_memory(_BYTES_OF_A_STOP * len(given), _CPU, lambda: _too_many(name, len(given)))
    if isinstance(given, Set | ValuesView):
        given = list(given)
    if isinstance(given, list | tuple) and given and all(isinstance(x, Tensor) for x in given):
        return torch.stack(list(given))
    try:
        array = np.asarray(given)
    except ValueError as error:  # Rows of different lengths.
        raise TypeError(error) from None
    numbers_only = array.dtype == object and all(isinstance(x, Real | Decimal) for x in array.flat)
    if array.dtype.kind not in "iuf" and not numbers_only:
        raise TypeError(f"it must hold real numbers, and not {array.dtype}.")
    # Torch takes no negative strides or foreign byte order, which this copy is free of.
    narrow = array.dtype.kind == "f" and array.itemsize < 8
    return torch.from_numpy(array.astype(f"f{array.itemsize if narrow else 8}", order="C"))


def schedule_of(ts: Any, y0: Tensor, breakpoints: Any = None) -> Schedule:
    check_state(y0)
    given = _times(ts)
    if given.dim() == 0 or not len(given) or given.shape[1:] not in ((), (len(y0),)):
        raise ValueError(
            f"ts must have shape (T,) or (T, {len(y0)}) with T > 0, not {tuple(given.shape)}. "
            "Its first time is that of y0, as in ts=[0, 1]."
        )
    check_memory(len(given), y0)
    # In NumPy, which is quicker with few numbers, and waits for no device.
    array = given.cpu().double().resolve_neg().numpy()
    array = array[:, None] if array.ndim == 1 else array
    if not np.isfinite(array).all():
        raise ValueError("ts must be finite, but it has NaN or inf. Remove those times.")
    direction = -1 if array.size and array[-1, 0] < array[0, 0] else 1
    rising = direction * array
    if (wrong := rising[1:] <= rising[:-1]).any():
        k, path = np.argwhere(wrong)[0]
        raise ValueError(
            "ts must be strictly increasing, or strictly decreasing, and alike for all paths. But "
            f"ts[{k + 1}] = {array[k + 1, path]:g} follows {array[k, path]:g}. Sort it and drop "
            "repeats, or use float64 if rounding merged them."
        )
    times = torch.from_numpy(rising).to(y0.device)
    if not len(y0):
        times = torch.arange(len(times), device=y0.device).double()[:, None]
    schedule = Schedule(times, given.dtype if given.dtype == torch.float32 else torch.float64)
    schedule.direction = direction
    if breakpoints is None:
        return schedule
    points = _times(breakpoints, "breakpoints").cpu()
    if points.dim() > 1 or not points.isfinite().all():
        raise ValueError(f"breakpoints must be a flat list of finite times, not {breakpoints!r}.")
    if not points.numel() or len(times) == 1:
        return schedule
    dtype = points.dtype if points.is_floating_point() else torch.float64
    schedule = schedule.with_breakpoints(
        (direction * points.double()).unique().to(y0.device), dtype
    )
    check_memory(len(schedule.times), y0, "at the output times and breakpoints")
    return schedule


def bytes_of_states(count: int, y0: Tensor) -> int:
    """The least that a solve takes which stores the states at `count` times."""
    return (count + _WORKING_STATES) * y0.nbytes + _BYTES_OF_BOOKKEEPING * len(y0)


def check_memory(count: int, y0: Tensor, where: str = "at the output times") -> None:
    def cause() -> tuple[str, str]:
        what = f"The state {where}, of shape {(count, *y0.shape)},"
        return what, "Ask for fewer times. " * (count > 2) + fewer_paths()

    require_memory(bytes_of_states(count, y0), y0.device, cause)


def check_solver(solver: Any, schedule: Schedule) -> None:
    if not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be an AdaptiveMilstein or a FixedStep, not {solver!r}. "
            'For example: AdaptiveMilstein(PathBounded(1e-3)), or FixedStep("euler", 1e-3).'
        )
    if not 0 < solver.h_min <= solver.h_max < math.inf:
        raise ValueError(f"The solver needs h_max (or dt) > 0 and rho > 1, but it is {solver}.")
    h_usual = solver.h_usual
    if schedule.span / h_usual > MOST_STEPS:
        raise ValueError(
            f"A span of {schedule.span:g} at steps down to {h_usual:g} can take "
            f"{schedule.span / h_usual:.2g} steps, and the limit is 2^40 a path. "
            "Raise dt (h_max), lower rho, or shorten ts."
        )
    if h_usual < schedule.resolution:
        raise ValueError(
            f"Steps of {h_usual:g} are lost in rounding at times near {schedule.largest:g}. "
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
