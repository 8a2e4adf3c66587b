"""A stand-in for NVIDIA's driver that executes PTX on the host. See README.md."""

from .build import needs_compiler
from .codes import Result
from .driver import Emulator

__all__ = ["Emulator", "Result", "needs_compiler"]
