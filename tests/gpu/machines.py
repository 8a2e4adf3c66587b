"""Where the tests run the kernels for GPUs: in the emulator, and on a CUDA device if any."""

import contextlib
import functools
from unittest import mock

import pytest
import torch
from emulator import Emulator, needs_compiler

from amil_torch.compiler.cpu import cache
from amil_torch.compiler.gpu import device, driver
from amil_torch.compiler.gpu.kernel import Kernel

CPU = torch.device("cpu")


@contextlib.contextmanager
def new_kernels():
    """Gives a list, which has the PTX of each GPU kernel that is loaded. None of them is kept."""
    loaded, load, before = [], Kernel.__init__, set(cache._cache)

    def noted(self, ptx, *rest):
        loaded.append(ptx.text)
        load(self, ptx, *rest)

    try:
        with mock.patch.object(Kernel, "__init__", noted):
            yield loaded
    finally:
        for key in set(cache._cache) - before:
            if isinstance(cache._cache[key], Kernel | str):
                del cache._cache[key]


@contextlib.contextmanager
def emulated(gpu=None, place=CPU):
    """In here, tensors on `place` count as being on the emulator's GPU."""
    gpu = gpu or Emulator()
    stream = gpu.stream()
    with (
        mock.patch.multiple(
            driver,
            library=lambda: gpu.library,
            _primary_context=functools.cache(driver._primary_context.__wrapped__),
        ),
        mock.patch.multiple(
            device,
            is_gpu=lambda tensor: tensor.device == place,
            index=lambda _: 0,
            stream=lambda _: stream,
            address=lambda tensor: gpu.register(getattr(tensor, "held", tensor)),
        ),
        new_kernels(),
    ):
        try:
            yield place
        except driver.DriverError as error:
            raise driver.DriverError(f"{error} {gpu.errors}") from error


def on_cuda():
    return contextlib.nullcontext(torch.device("cuda", torch.cuda.device_count() - 1))


MACHINES = [pytest.param(emulated, id="emulated", marks=needs_compiler)]
if torch.cuda.is_available():
    MACHINES.append(pytest.param(on_cuda, id="cuda"))
on_each_machine = pytest.mark.parametrize("machine", MACHINES)
