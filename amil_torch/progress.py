"""Progress bars."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

from tqdm.auto import tqdm

Progress = Callable[[float], None]

_QUIET_SECONDS = 2


def _is_watched() -> bool:
    in_notebook = "ipykernel" in sys.modules
    return in_notebook or bool(getattr(sys.stderr, "isatty", lambda: False)())


def counting_bar(wanted: bool | None, total: int, unit: str) -> Any:
    """With `wanted` None, it appears only in a run that turns out to be long, and that someone
    watches: a log file or a pipe gets none."""
    delay = _QUIET_SECONDS if wanted is None else 0
    hidden = not (_is_watched() if wanted is None else wanted)
    return tqdm(total=total, unit=unit, delay=delay, disable=hidden, mininterval=0.5)


@contextlib.contextmanager
def share_bar(wanted: bool) -> Iterator[Progress | None]:
    """Yields a function that takes the share of the work that is done."""
    if not wanted:
        yield None
        return
    with tqdm(total=100, desc="solve", bar_format="{l_bar}{bar}| {elapsed}<{remaining}") as bar:
        yield lambda share: bar.update(int(100 * share) - bar.n)
        bar.update(100 - bar.n)
