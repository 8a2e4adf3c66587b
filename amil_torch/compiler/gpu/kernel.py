"""A kernel on a GPU, which is trusted once it has agreed with its twin on the CPU."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator, Mapping

import llvmlite
import torch
from torch import Tensor

from ...errors import SolveError
from ..cpu import kernel as cpu
from . import device, driver
from .assembly import BLOCK, MOST_TURNS
from .ptx import Ptx, require_small_stack

Arguments = Mapping[str, Tensor | int]

_TOLERANCE = 256  # In roundings. The two should agree in every bit.


class KernelMismatch(RuntimeError):
    """A GPU's kernel and the CPU's gave different results."""


class Kernel:
    def __init__(self, ptx: Ptx, twin: cpu.Kernel, place: torch.device) -> None:
        self.ptx, self._twin, self._device = ptx, twin, place
        self._function = driver.Function(ptx.text, device.index(place))
        require_small_stack(self._function.stack_bytes)
        self.tried, self._thread = False, threading.local()

    @contextlib.contextmanager
    def trial(self) -> Iterator[None]:
        """Compares each run in here with the CPU's. It copies the arguments, so keep them small."""
        self._thread.comparing = True
        try:
            yield
        finally:
            self._thread.comparing = False
        self.tried = True

    def run(
        self, arguments: Arguments, tasks: int, scratch: Mapping[str, Tensor] | None = None
    ) -> None:
        """One launch. `scratch` has the `interleaved` buffers that hold no results."""
        given: dict[str, Tensor | int] = {**arguments, **(scratch or {}), "tasks": tasks}
        for name in self.ptx.parameters:
            if name not in given and isinstance(x := given.get(name.removesuffix(".size")), Tensor):
                given[name] = x.shape[1]
        if not getattr(self._thread, "comparing", False):
            return self._launch(given, tasks)
        used = {name: x for name, x in given.items() if name in self.ptx.parameters}
        expected = {k: x.to("cpu", copy=True) for k, x in used.items() if isinstance(x, Tensor)}
        self._launch(given, tasks)
        self._twin.run(used | expected, tasks)
        for name, wanted in expected.items():
            if isinstance(found := arguments.get(name), Tensor):
                self._compare(name, found.cpu(), wanted)

    def _launch(self, given: Arguments, tasks: int) -> None:
        gave_up = torch.zeros((), dtype=torch.int64, device=self._device)
        given = {**given, "gave_up": gave_up}
        words = [self._word(name, given[name]) for name in self.ptx.parameters]
        self._function.launch(-(-tasks // BLOCK), BLOCK, device.stream(self._device), words)
        if "gave_up" in self.ptx.parameters and gave_up.item():
            raise SolveError(
                f"A loop within the steps of one path had not ended after {MOST_TURNS:,} turns, "
                "and a GPU cannot be interrupted. Check the condition of each while_loop in the "
                'solver, or use engine="eager".'
            )

    def _word(self, name: str, value: Tensor | int) -> int:
        if isinstance(value, int):
            return value
        # A wrong address would ruin the context, for torch as well.
        if value.device != self._device or not value.is_contiguous():
            raise ValueError(f"The buffer {name} must be contiguous and on {self._device}.")
        return device.address(value)

    def _compare(self, name: str, found: Tensor, wanted: Tensor) -> None:
        same = found == wanted
        if wanted.is_floating_point():
            rtol = _TOLERANCE * torch.finfo(wanted.dtype).eps
            same = torch.isclose(found, wanted, rtol, atol=0, equal_nan=True)
        if not same.all():
            versions = (
                f"torch {torch.__version__}, llvmlite {llvmlite.__version__}, driver for CUDA "
                f"{driver.version()}, capability {driver.capability(device.index(self._device))}"
            )
            raise KernelMismatch(
                f"The GPU's kernel gave {found[~same][0].item()!r} in {name}, where the CPU's gave "
                f"{wanted[~same][0].item()!r}. This is a fault in amil_torch or in the driver. "
                f"Please report it, with this message ({versions}) and what a run with "
                'AMIL_TORCH_PRINT_KERNELS=1 prints. Meanwhile, use engine="eager".'
            )
