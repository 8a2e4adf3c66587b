"""Modules that pickles of earlier releases name, and where their public objects are now."""

import importlib
import sys

_MOVED = {
    "compat": "api.sdeint",
    "integrate": "api.solve",
    "noise.lattice": "lattice",
    "compiler.control": "rows",
    "compiler.tracing": "rows",
}


def keep_old_names() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"{__package__}.{old}"] = importlib.import_module(f"{__package__}.{new}")
