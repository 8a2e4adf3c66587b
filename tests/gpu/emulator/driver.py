"""The calls of the CUDA driver API, with the checks that the real ones make."""

import collections
import ctypes
import itertools
import math
import threading
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint, c_void_p
from typing import NamedTuple

from assembler import assemble, find_ptxas

from .build import build
from .codes import DeviceAttribute, DriverError, FunctionAttribute, JitOption, Result, require
from .execute import Memory, execute
from .symbols import Library, exported
from .translate import Kernel, Translation

INT_OUT, HANDLE_OUT = POINTER(c_int), POINTER(c_void_p)
MAX_GRID, MAX_BLOCK = (2**31 - 1, 65535, 65535), (1024, 1024, 64)
# Handles need more than 32 bits, so one that is passed as a C int is invalid.
FIRST_CONTEXT, FIRST_HANDLE = 0x7C00_0000_0000, 0x7D00_0000_0000
DEFAULT_STREAMS = (0, 1, 2)  # The null, legacy and per-thread streams.
NAMES = {x: f"CUDA_{'ERROR_' * bool(x)}{x.name}".encode() for x in Result}
DESCRIPTIONS = {x: x.name.lower().replace("_", " ").encode() for x in Result}


class Module(NamedTuple):
    ptx: str
    translation: Translation
    library: ctypes.CDLL
    context: int


class Function(NamedTuple):
    module: Module
    kernel: Kernel


class _Thread(threading.local):
    def __init__(self):
        self.contexts = []


def _put(pointer, value):
    require(pointer, Result.INVALID_VALUE, "a null pointer for the result")
    pointer[0] = value


def _put_text(address, size, text):
    data = text.encode()[: size - 1]
    ctypes.memmove(address, data + b"\0", len(data) + 1)
    return len(data)


def _newest_ptx(version):
    """CUDA 11.x reads PTX 7.x, and so on, but for 12.6, which brought no new PTX."""
    major, minor = version // 1000, version % 1000 // 10
    return major - 4, minor - (major == 12 and minor >= 6)


class Emulator:
    """A machine with GPUs. Give `library` to the code under test in the place of libcuda."""

    def __init__(self, version=13000, capability=(8, 0), devices=1, blocking=True):
        self.version, self.capability, self.devices = version, capability, devices
        self.blocking, self.max_instructions, self.total_memory = blocking, 10**10, 16 << 30
        self.attributes = {
            DeviceAttribute.MAX_THREADS_PER_BLOCK: 1024,
            **dict(enumerate(MAX_BLOCK + MAX_GRID, start=2)),
            DeviceAttribute.WARP_SIZE: 32,
            DeviceAttribute.MULTIPROCESSOR_COUNT: 4,
            DeviceAttribute.KERNEL_EXEC_TIMEOUT: 0,
            DeviceAttribute.MAX_THREADS_PER_MULTIPROCESSOR: 2048,
        }
        self.failures, self.calls, self.errors, self.launches = {}, [], [], []
        self.modules, self.retained = {}, collections.Counter()
        self._functions, self._streams, self._faults = {}, {}, {}
        self._handles, self._thread = itertools.count(FIRST_HANDLE, 16), _Thread()
        self._memory, self._initialised = Memory(), False
        self.library = Library(self)

    def register(self, tensor):
        """Lets kernels use a CPU tensor's storage while it lives. Returns the tensor's address."""
        return self._memory.register(tensor)

    def stream(self, device=0):
        """The handle of a new stream."""
        self._streams[handle := next(self._handles)] = FIRST_CONTEXT + device
        return handle

    def _check_initialised(self):
        require(self._initialised, Result.NOT_INITIALIZED, "cuInit was not called")

    def _check_device(self, device):
        self._check_initialised()
        require(0 <= device < self.devices, Result.INVALID_DEVICE, f"no device {device}")

    def _context(self):
        self._check_initialised()
        require(self._thread.contexts, Result.INVALID_CONTEXT, "this thread has no context")
        context = self._thread.contexts[-1]
        require(self.retained[context], Result.CONTEXT_IS_DESTROYED, "it was released")
        if context in self._faults:
            raise self._faults[context]
        return context

    def _module(self, handle):
        context, module = self._context(), self.modules.get(handle)
        require(module, Result.INVALID_HANDLE, "no such module is loaded")
        require(module.context == context, Result.INVALID_HANDLE, "it is of another context")
        return module

    def _function(self, handle):
        module, name = self._functions.get(handle, (None, None))
        module = self._module(module)
        return Function(module, module.translation.kernels[name])

    def _check_stream(self, stream):
        context = self._context()
        known = (stream or 0) in DEFAULT_STREAMS or self._streams.get(stream) == context
        require(known, Result.INVALID_HANDLE, "this context has no such stream")

    @exported(c_uint)
    def cuInit(self, flags):
        require(not flags, Result.INVALID_VALUE, "the flags must be 0")
        require(self.devices, Result.NO_DEVICE, "there is no device")
        self._initialised = True

    @exported(INT_OUT)
    def cuDriverGetVersion(self, out):
        _put(out, self.version)

    @exported(c_int, HANDLE_OUT)
    def cuGetErrorName(self, code, out):
        self._describe(NAMES, code, out)

    @exported(c_int, HANDLE_OUT)
    def cuGetErrorString(self, code, out):
        self._describe(DESCRIPTIONS, code, out)

    def _describe(self, texts, code, out):
        _put(out, ctypes.cast(c_char_p(texts.get(code)), c_void_p).value)
        require(code in texts, Result.INVALID_VALUE, f"no error {code}")

    @exported(INT_OUT)
    def cuDeviceGetCount(self, out):
        self._check_initialised()
        _put(out, self.devices)

    @exported(INT_OUT, c_int)
    def cuDeviceGet(self, out, ordinal):
        self._check_device(ordinal)
        _put(out, ordinal)

    @exported(c_void_p, c_int, c_int)
    def cuDeviceGetName(self, out, size, device):
        self._check_device(device)
        require(out and size > 0, Result.INVALID_VALUE, "no room for the name")
        _put_text(out, size, "PTX emulator")

    @exported(POINTER(c_size_t), c_int)
    def cuDeviceTotalMem_v2(self, out, device):
        self._check_device(device)
        _put(out, self.total_memory)

    @exported(INT_OUT, c_int, c_int)
    def cuDeviceGetAttribute(self, out, attribute, device):
        self._check_device(device)
        values = self.attributes | {
            DeviceAttribute.COMPUTE_CAPABILITY_MAJOR: self.capability[0],
            DeviceAttribute.COMPUTE_CAPABILITY_MINOR: self.capability[1],
        }
        require(attribute in values, Result.INVALID_VALUE, f"no attribute {attribute}")
        _put(out, values[attribute])

    @exported(HANDLE_OUT, c_int)
    def cuDevicePrimaryCtxRetain(self, out, device):
        self._check_device(device)
        _put(out, FIRST_CONTEXT + device)
        self.retained[FIRST_CONTEXT + device] += 1

    @exported(c_int)
    def cuDevicePrimaryCtxRelease_v2(self, device):
        self._check_device(device)
        context = FIRST_CONTEXT + device
        require(self.retained[context], Result.INVALID_CONTEXT, "it was not retained")
        self.retained[context] -= 1
        if not self.retained[context]:
            self.modules = {k: x for k, x in self.modules.items() if x.context != context}

    @exported(c_void_p)
    def cuCtxPushCurrent_v2(self, context):
        self._check_initialised()
        require(context, Result.INVALID_VALUE, "a null context")
        require(self.retained[context], Result.INVALID_CONTEXT, "no such context is retained")
        self._thread.contexts.append(context)

    @exported(HANDLE_OUT)
    def cuCtxPopCurrent_v2(self, out):
        self._check_initialised()
        require(self._thread.contexts, Result.INVALID_CONTEXT, "this thread has no context")
        context = self._thread.contexts.pop()
        if out:
            out[0] = context

    @exported(HANDLE_OUT)
    def cuCtxGetCurrent(self, out):
        self._check_initialised()
        _put(out, self._thread.contexts[-1] if self._thread.contexts else None)

    @exported()
    def cuCtxSynchronize(self):
        self._context()

    @exported(c_void_p)
    def cuStreamSynchronize(self, stream):
        self._check_stream(stream)

    @exported(HANDLE_OUT, c_char_p)
    def cuModuleLoadData(self, out, image):
        self.cuModuleLoadDataEx(out, image, 0, None, None)

    @exported(HANDLE_OUT, c_char_p, c_uint, INT_OUT, HANDLE_OUT)
    def cuModuleLoadDataEx(self, out, image, count, keys, values):
        context = self._context()
        require(out and image and (not count or (keys and values)), Result.INVALID_VALUE, "null")
        places = {keys[i]: i for i in range(count)}
        require(set(places) <= set(JitOption), Result.INVALID_VALUE, "an unknown JIT option")
        failure = ""
        try:
            module = self._compile(image.decode(), context)
        except DriverError as error:
            failure = str(error)
            raise
        finally:
            for log, text in (JitOption.INFO_LOG_BUFFER, ""), (JitOption.ERROR_LOG_BUFFER, failure):
                buffer, size = places.get(log), places.get(log + 1)
                if None not in (buffer, size) and values[buffer] and values[size]:
                    values[size] = _put_text(values[buffer], values[size] % 2**32, text)
        out[0] = handle = next(self._handles)
        self.modules[handle] = module

    def _compile(self, ptx, context):
        try:
            translation, library = build(ptx)
        except ValueError as error:
            raise DriverError(Result.INVALID_PTX, str(error)) from error
        version, target = translation.header["version"], translation.header["target"]
        readable = tuple(map(int, version.split("."))) <= _newest_ptx(self.version)
        require(readable, Result.UNSUPPORTED_PTX_VERSION, f"unsupported .version {version}")
        runs = divmod(int(target.strip("sm_af,")), 10) <= tuple(self.capability)
        require(runs, Result.INVALID_PTX, f".target {target} is newer than the device")
        return Module(ptx, translation, library, context)

    @exported(c_void_p)
    def cuModuleUnload(self, module):
        self._module(module)
        del self.modules[module]

    @exported(HANDLE_OUT, c_void_p, c_char_p)
    def cuModuleGetFunction(self, out, module, name):
        kernels = self._module(module).translation.kernels
        require(name, Result.INVALID_VALUE, "no name")
        require(name.decode() in kernels, Result.NOT_FOUND, f"no kernel {name}")
        _put(out, handle := next(self._handles))
        self._functions[handle] = module, name.decode()

    @exported(INT_OUT, c_int, c_void_p)
    def cuFuncGetAttribute(self, out, attribute, function):
        module, kernel = self._function(function)
        values = {
            FunctionAttribute.MAX_THREADS_PER_BLOCK: kernel.max_threads,
            FunctionAttribute.SHARED_SIZE_BYTES: 0,
            FunctionAttribute.LOCAL_SIZE_BYTES: module.translation.local_bytes,
            FunctionAttribute.NUM_REGS: 0,
        }
        if attribute == FunctionAttribute.NUM_REGS and find_ptxas():
            values[attribute] = assemble(module.ptx, "{}{}".format(*self.capability)).registers
        require(attribute in values, Result.INVALID_VALUE, f"no attribute {attribute}")
        _put(out, values[attribute])

    @exported(c_void_p, *[c_uint] * 7, c_void_p, c_void_p, c_void_p)
    def cuLaunchKernel(self, function, gx, gy, gz, bx, by, bz, shared, stream, parameters, extra):
        function, grid, block = self._function(function), (gx, gy, gz), (bx, by, bz)
        kernel = function.kernel
        self._check_stream(stream)
        fits = (
            all(0 < n <= most for n, most in zip(grid + block, MAX_GRID + MAX_BLOCK, strict=True))
            and math.prod(block) <= kernel.max_threads
            and kernel.required_block in (None, block)
        )
        require(fits, Result.INVALID_VALUE, f"a grid of {grid} with blocks of {block}")
        require(not shared and not extra, Result.NOT_SUPPORTED, "shared memory or extra")
        pointers = ctypes.cast(parameters, HANDLE_OUT)
        given = all(pointers and pointers[i] for i in range(kernel.parameters))
        require(given, Result.INVALID_VALUE, "a parameter is missing")
        launch, fault = execute(
            function, grid, block, stream or 0, parameters, self._memory, self.max_instructions
        )
        self.launches.append(launch)
        if fault:
            self._faults[function.module.context] = fault
            if self.blocking:
                raise fault
