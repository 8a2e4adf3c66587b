"""Exports Python methods as C functions, so that callers go through ctypes' real conversions."""

import ctypes
import traceback

from .codes import DriverError, Result


def exported(*argument_types):
    def mark(method):
        method.prototype = ctypes.CFUNCTYPE(ctypes.c_int, *argument_types)
        return method

    return mark


class Library:
    """Like `ctypes.CDLL("libcuda.so.1")`: its functions know nothing of their arguments' types."""

    def __init__(self, emulator):
        self._callbacks = []
        for name, method in vars(type(emulator)).items():
            if hasattr(method, "prototype"):
                callback = method.prototype(_returning_codes(emulator, name))
                self._callbacks.append(callback)
                function = ctypes.CFUNCTYPE(ctypes.c_int)(
                    ctypes.cast(callback, ctypes.c_void_p).value
                )
                function.__name__ = name
                setattr(self, name, function)

    def __getitem__(self, name):
        return getattr(self, name)


def _returning_codes(emulator, name):
    def call(*arguments):
        try:
            emulator.calls.append(name)
            if name in emulator.failures:
                raise DriverError(emulator.failures[name], "the test asked for this failure")
            getattr(emulator, name)(*arguments)
        except DriverError as error:
            emulator.errors.append(f"{name}: {error}")
            return error.code
        except BaseException:  # ctypes would drop it, and return an arbitrary code.
            emulator.errors.append(f"{name}: {traceback.format_exc()}")
            return Result.UNKNOWN
        return Result.SUCCESS

    return call
