"""Keeps compiled code between processes. Whatever goes wrong here costs only a compilation."""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
import sys
import tempfile
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm
import numpy as np
import torch

from ..version import __version__
from .digest import SOURCE, digest

_HEADER = b"amil_torch kernel, format 1\n"
_MOST_BYTES = 2**27  # A few thousand kernels, whose folder is still listed in milliseconds.
_OWN_FILE = re.compile(r"[0-9a-f]{64}\.kernel(\.\w+)?")  # With an ending, it is being written.
_WRITABLE_BY_OTHERS = 0o022


def load(key: object) -> bytes | None:
    """What was stored under this key, if it is intact and only this user can have written it."""
    with contextlib.suppress(OSError, RuntimeError):
        if (path := _path(key)) and _is_private(path.parent, path.parent.stat()):
            with path.open("rb") as file:
                # The folder may have been open to others before, or swapped since.
                entry = file.read() if _is_private(path, os.fstat(file.fileno())) else b""
            content = entry[len(_preamble(path, b"")) :]
            if entry.startswith(_preamble(path, content)):
                with contextlib.suppress(OSError):
                    os.utime(path)  # It is now the last to be dropped.
                return content
    return None


def store(key: object, content: bytes) -> None:
    """Readers see the whole entry or none. The checksum covers a crash before it is flushed."""
    with contextlib.suppress(OSError, RuntimeError):
        if (path := _path(key)) is None:
            return
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        if not _is_private(path.parent, path.parent.stat()):
            return
        handle, unfinished = tempfile.mkstemp(prefix=f"{path.name}.", dir=path.parent)
        try:
            with open(handle, "wb") as file:
                file.write(_preamble(path, content) + content)
            os.replace(unfinished, path)
        finally:
            Path(unfinished).unlink(missing_ok=True)
        _trim(path.parent)


def _folder() -> Path | None:
    """Raises RuntimeError if it would be in the home of a user who has none."""
    if chosen := os.environ.get("AMIL_TORCH_CACHE"):
        return None if chosen.lower() in ("0", "off") else Path(chosen).expanduser()
    variable, usual = {
        "win32": ("LOCALAPPDATA", "AppData/Local"),
        "darwin": ("XDG_CACHE_HOME", "Library/Caches"),
    }.get(sys.platform, ("XDG_CACHE_HOME", ".cache"))
    caches = Path(os.environ.get(variable, ""))
    return (caches if caches.is_absolute() else Path.home() / usual) / "amil_torch"


def _path(key: object) -> Path | None:
    if (folder := _folder()) is None:
        return None
    compiler = __version__, SOURCE, llvmlite.__version__, llvm.llvm_version_info
    platform = llvm.get_process_triple(), sys.version, str(torch.__version__), np.__version__
    name = digest((key, compiler, platform))
    return folder / f"{name}.kernel" if name else None


def _preamble(path: Path, content: bytes) -> bytes:
    """The checksum covers the name too, so that no entry passes for another."""
    return _HEADER + hashlib.sha256(path.name.encode() + content).digest()


def _is_private(path: Path, status: os.stat_result) -> bool:
    if sys.platform == "win32":  # Its modes say nothing of other users, but a profile is private.
        return path.resolve().is_relative_to(Path.home().resolve())
    return status.st_uid == os.geteuid() and not status.st_mode & _WRITABLE_BY_OTHERS


def _trim(folder: Path) -> None:
    """Drops the entries that were used longest ago. The folder may hold other files of the user."""
    entries = []
    for name in filter(_OWN_FILE.fullmatch, os.listdir(folder)):
        with contextlib.suppress(OSError):  # Another process may be trimming too.
            status = os.stat(os.path.join(folder, name))
            entries.append((status.st_mtime_ns, status.st_size, name))
    total = 0
    for _, size, name in sorted(entries, reverse=True):
        total += size
        if total > _MOST_BYTES:
            with contextlib.suppress(OSError):
                (folder / name).unlink()
