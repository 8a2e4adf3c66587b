"""Names for keys that hold in every process, as Python's hashes and ids do not."""

from __future__ import annotations

import enum
import functools
import hashlib
import importlib.util
import os
import types
from pathlib import Path
from typing import Any

import numpy as np
import torch

_OWN_PACKAGES = ("amil_torch", "amil_torch_plugins")
_KNOWN_PACKAGES = {*_OWN_PACKAGES, "builtins", "functools", "math", "_operator", "numpy", "torch"}
_LITERALS = {type(None), bool, int, float, complex, str, bytes, range, slice}
_LITERALS |= {torch.dtype, torch.device, torch.layout, torch.memory_format}
_OPERATION = type(torch.ops.aten.add.Tensor)


class _Foreign(Exception):
    """A value whose meaning may change while its name stays, such as a user's function."""


def digest(key: Any) -> str | None:
    """Differs for keys that differ, given the same `SOURCE` and versions of Python, torch and
    NumPy. None if those do not determine what the key stands for."""
    try:
        return hashlib.sha256(_spelled(key).encode()).hexdigest()
    except _Foreign:
        return None


def _spelled(value: Any) -> str:
    kind = type(value)
    if kind in _LITERALS:
        return repr(value)
    if isinstance(value, tuple):
        return f"{'' if kind is tuple else _named(kind)}({','.join(map(_spelled, value))})"
    if kind is frozenset:
        return f"{{{','.join(sorted(map(_spelled, value)))}}}"
    if kind is _OPERATION and value.namespace == "aten":
        return str(value)
    if isinstance(value, type):
        return _named(value)
    if isinstance(value, enum.Enum):
        return f"{_named(kind)}.{value.name}"
    if isinstance(value, np.dtype):
        return repr(value)
    if kind is types.CodeType and value.co_filename.startswith(_folders()):
        place = Path(value.co_filename).parts[-2:], value.co_firstlineno
        return f"code{_spelled((place, value.co_code, value.co_names, value.co_consts))}"
    if kind is types.BuiltinFunctionType and isinstance(value.__self__, types.ModuleType | None):
        return _named(value)
    raise _Foreign


def _named(definition: Any) -> str:
    module, name = definition.__module__ or "", definition.__qualname__
    if module.partition(".")[0] not in _KNOWN_PACKAGES or "<locals>" in name:
        raise _Foreign
    return f"{module}:{name}"


@functools.cache
def _folders() -> tuple[str, ...]:
    specs = filter(None, map(importlib.util.find_spec, _OWN_PACKAGES))
    return tuple(x + os.sep for spec in specs for x in spec.submodule_search_locations or ())


def source_digest() -> str | None:
    """Of the library's files as they are now, or None if it is installed without them."""
    try:
        found = [_of_file(x, x.stat().st_mtime_ns) for files in _FILES for x in files]
    except OSError:
        return None
    return hashlib.sha256(b"".join(found)).hexdigest() if _FILES and all(_FILES) else None


@functools.cache
def _of_file(path: Path, changed_at: int) -> bytes:
    return hashlib.sha256(path.read_bytes()).digest()


_FILES = [sorted(Path(folder).rglob("*.py")) for folder in _folders()]
SOURCE = source_digest()
"""As it was imported. A checkout changes under one version number, and under a running process."""
