"""What the examples share. Figures go to the folder given as the first argument, or to out/."""

import sys
from pathlib import Path

from matplotlib.figure import Figure


def panels(rows, columns, width=4.2):
    figure = Figure(figsize=(width * columns, 3.1 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def save(figure, name):
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name)
    print("wrote", folder / name)


def check(name, found, known, within):
    """Prints a result beside its known value, and fails if they differ by more than `within`."""
    print(f"{name}: found {found:.4f}, known {known:.4f}")
    if not abs(found - known) <= within:
        raise SystemExit(f"{name} is off by more than {within}.")
