"""Builds translated PTX with the system's C compiler."""

import ctypes
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from .translate import Translation

COMPILER = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
FLAGS = [
    *("-O0", "-pipe", "-shared", "-fPIC", "-fwrapv", "-fno-strict-aliasing"),
    *("-ffp-contract=off", "-frounding-math", "-Werror=implicit-function-declaration"),
]

needs_compiler = pytest.mark.skipif(not COMPILER, reason="the PTX emulator needs a C compiler")


@functools.cache
def build(ptx):
    """The translation of `ptx` and its loaded library. Raises ValueError if it has none."""
    translation = Translation(ptx)
    if not COMPILER:
        raise ValueError(needs_compiler.kwargs["reason"])
    source = Path(__file__).with_name("runtime.h").read_text() + translation.source
    with tempfile.TemporaryDirectory() as folder:
        library = str(Path(folder, "module.so"))
        command = [COMPILER, *FLAGS, "-x", "c", "-", "-o", library, "-lm"]
        done = subprocess.run(command, input=source, capture_output=True, text=True)
        if done.returncode:
            raise ValueError(f"the translation does not compile:\n{done.stderr[:2000]}")
        return translation, ctypes.CDLL(library)
