"""Runs a built kernel on registered memory."""

import threading
import weakref
from ctypes import byref, c_uint32, c_uint64, c_void_p
from typing import NamedTuple

from .codes import DriverError, Result

# A built module has one set of registers and one stack.
_RUNNING = threading.Lock()


class Launch(NamedTuple):
    grid: tuple
    block: tuple
    stream: int
    instructions: int
    float64_instructions: int


class Memory:
    """The storages that stand in for device memory, each for as long as it lives."""

    def __init__(self):
        self._storages = weakref.WeakValueDictionary()

    def register(self, tensor):
        storage = tensor.untyped_storage()
        self._storages[id(storage)] = storage
        return tensor.data_ptr()

    def storages(self):
        return list(self._storages.values())


def execute(function, grid, block, stream, parameters, memory, limit):
    """Returns the launch's counts, and its fault or None."""
    storages, report = memory.storages(), (c_uint64 * 6)()
    areas = [n for x in storages for n in (x.data_ptr(), x.nbytes())]
    library = function.module.library
    with _RUNNING:
        code = library.launch(
            library[function.kernel.symbol],
            library["module_tables"],
            c_void_p(parameters),
            (c_uint32 * 6)(*grid, *block),
            (c_uint64 * len(areas))(*areas),
            c_uint64(len(storages)),
            c_uint64(limit),
            byref(report),
        )
    instructions, float64, line, address, in_block, thread = report
    launch = Launch(grid, block, stream, instructions, float64)
    if not code:
        return launch, None
    text = " ".join(function.module.ptx.split("\n")[line - 1].split())
    where = f"block {in_block}, thread {thread}, address {address:#x}, line {line}: {text}"
    return launch, DriverError(Result(code), where)
