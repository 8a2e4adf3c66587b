"""Where the examples put their figures: the folder given as the first argument, or out/."""

import sys
from pathlib import Path

from matplotlib.figure import Figure


def panels(rows, columns, width=4.5):
    figure = Figure(figsize=(width * columns, 3.4 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def save(figure, name):
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name)
    print("wrote", folder / name)
