"""What a device can hold: float64, and how many bytes."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from torch import Tensor

Cause = Callable[[], tuple[str, str]]
"""What takes the memory, and the way out. Few calls need the text, so it is made on demand."""

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_ALWAYS_FITS = 2**20  # Bytes. A small solve does not wait for the system's answer.


def require_float64(name: str, tensor: Tensor) -> None:
    if tensor.device.type != "mps":
        with contextlib.suppress(TypeError, RuntimeError):
            tensor.new_empty(0, dtype=torch.float64)
            return
    raise ValueError(
        f"{name} is on {tensor.device}, which has no float64, and the solver keeps its times in "
        f"float64. Move {name} and the model to the CPU with .cpu()."
    )


def memory_of(device: torch.device) -> float:
    """The most bytes that this process can have there, or inf if that is unknown."""
    if device.type == "cuda":
        return float(torch.cuda.get_device_properties(device).total_memory)
    if sys.platform == "win32":  # It promises no memory that it lacks, so its refusal is quick.
        return math.inf
    import resource

    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    allowed = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(installed, allowed if allowed > 0 else math.inf, _container_limit())


@functools.cache
def _container_limit() -> float:
    for file in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # There is no such file, or it says "max".
            return int(Path(file).read_bytes())
    return math.inf


def require_memory(needed: float, device: torch.device, cause: Cause) -> None:
    if needed > _ALWAYS_FITS and needed > memory_of(device):
        what, remedy = cause()
        raise ValueError(
            f"{what} needs at least {needed / 2**30:,.2f} GiB, but there are "
            f"{memory_of(device) / 2**30:,.2f} GiB of memory. {remedy}"
        )


@contextlib.contextmanager
def naming_exhaustion(cause: Cause) -> Iterator[None]:
    """For sizes that show only when they are allocated, as within the user's functions."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        # On the CPU, torch raises a plain RuntimeError.
        known = isinstance(error, MemoryError | torch.OutOfMemoryError)
        if not known and "DefaultCPUAllocator" not in str(error):
            raise
        what, remedy = cause()
        raise ValueError(f"{what} needs more memory than there is. {remedy}") from error
