"""The few calls of the CUDA driver API that load and launch a kernel, through ctypes."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import sys
import weakref
from collections.abc import Iterator, Sequence
from ctypes import byref, c_char_p, c_int, c_int64, c_uint, c_void_p
from typing import Any

from ..ir.graph import Unsupported

# Enumerators of cuda.h.
_CAPABILITY_MAJOR, _CAPABILITY_MINOR = 75, 76  # CUdevice_attribute
_LOCAL_SIZE_BYTES = 3  # CUfunction_attribute
_ERROR_LOG_BUFFER, _ERROR_LOG_BUFFER_SIZE_BYTES = 5, 6  # CUjit_option

_LOG_BYTES = 4096


class DriverError(RuntimeError):
    """A call of the CUDA driver failed. The message names it."""


@functools.cache
def library() -> Any:
    try:
        return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError as error:
        raise Unsupported(f"NVIDIA's driver could not be loaded ({error})") from error


def _call(name: str, *args: Any) -> None:
    """Every argument is a ctypes object, since a bare integer would be cut to 32 bits."""
    if code := getattr(library(), name)(*args):
        text = c_char_p()
        library().cuGetErrorName(c_int(code), byref(text))
        meaning = (text.value or b"an unknown error").decode()
        raise DriverError(f"The CUDA driver's {name} failed with {meaning} ({code}).")


def _integer(name: str, *args: Any) -> int:
    _call(name, byref(result := c_int()), *args)
    return result.value


def version() -> tuple[int, int]:
    """The latest release of CUDA that the driver supports."""
    major, rest = divmod(_integer("cuDriverGetVersion"), 1000)
    return major, rest // 10


def _device(index: int) -> c_int:
    _call("cuInit", c_uint(0))
    return c_int(_integer("cuDeviceGet", c_int(index)))


def capability(index: int) -> tuple[int, ...]:
    parts, device = (_CAPABILITY_MAJOR, _CAPABILITY_MINOR), _device(index)
    return tuple(_integer("cuDeviceGetAttribute", c_int(part), device) for part in parts)


@functools.cache
def _primary_context(index: int) -> c_void_p:
    """The one that torch uses. Like torch, this never releases it."""
    _call("cuDevicePrimaryCtxRetain", byref(context := c_void_p()), _device(index))
    return context


@contextlib.contextmanager
def _current(context: c_void_p) -> Iterator[None]:
    """Autograd's thread may have no context, and the caller's may have another device's."""
    _call("cuCtxPushCurrent_v2", context)
    try:
        yield
    except BaseException:
        library().cuCtxPopCurrent_v2(byref(c_void_p()))  # Its error would hide the first one.
        raise
    _call("cuCtxPopCurrent_v2", byref(c_void_p()))


class Function:
    """The entry `kernel` of some PTX, loaded on one device for as long as this lives."""

    def __init__(self, ptx: str, index: int) -> None:
        self._context, self._handle = _primary_context(index), c_void_p()
        with _current(self._context):
            module = _load(ptx)
            weakref.finalize(self, _unload, library(), self._context, module).atexit = False
            _call("cuModuleGetFunction", byref(self._handle), module, c_char_p(b"kernel"))
            attribute = c_int(_LOCAL_SIZE_BYTES)
            self.stack_bytes = _integer("cuFuncGetAttribute", attribute, self._handle)

    def launch(self, blocks: int, threads: int, stream: int, parameters: Sequence[int]) -> None:
        """It waits for the end, so that launches do not pile up and a fault shows here."""
        words = [c_int64(x) for x in parameters]
        addresses = (c_void_p * len(words))(*map(ctypes.addressof, words))
        grid, block, shared_bytes = (blocks, 1, 1), (threads, 1, 1), 0
        sizes = map(c_uint, (*grid, *block, shared_bytes))
        with _current(self._context):
            _call("cuLaunchKernel", self._handle, *sizes, c_void_p(stream), addresses, None)
            _call("cuStreamSynchronize", c_void_p(stream))


def _load(ptx: str) -> c_void_p:
    module, log = c_void_p(), ctypes.create_string_buffer(_LOG_BYTES)
    options = (c_int * 2)(_ERROR_LOG_BUFFER, _ERROR_LOG_BUFFER_SIZE_BYTES)
    values = (c_void_p * 2)(ctypes.addressof(log), _LOG_BYTES)
    try:
        text = c_char_p(ptx.encode())
        _call("cuModuleLoadDataEx", byref(module), text, c_uint(len(options)), options, values)
    except DriverError as error:
        raise DriverError(f"{error} {log.value.decode(errors='replace')}".strip()) from None
    return module


def _unload(cuda: Any, context: c_void_p, module: c_void_p) -> None:
    """A finaliser has nobody to tell of an error, such as that of a ruined context."""
    if not cuda.cuCtxPushCurrent_v2(context):
        cuda.cuModuleUnload(module)
        cuda.cuCtxPopCurrent_v2(byref(c_void_p()))
