"""Modules that earlier releases' pickles or torchsde programs name, and where they are now."""

import importlib
import sys

_MOVED = {
    "compat": "api.sdeint",
    "integrate": "api.solve",
    "noise.lattice": "lattice",
    "compiler.control": "rows",
    "compiler.tracing": "rows",
}
_TORCHSDE = ("settings", "types")


def keep_old_names() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"{__package__}.{old}"] = importlib.import_module(f"{__package__}.{new}")
    for name in _TORCHSDE:
        sys.modules[f"{__package__}.{name}"] = importlib.import_module(f"torchsde.{name}")
