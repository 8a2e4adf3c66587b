"""What `verify` returns."""

from __future__ import annotations

import dataclasses
import itertools
import textwrap
from collections.abc import Callable, Iterator
from typing import NamedTuple

_WIDTH = 44  # Of the two columns of prose.


class Finding(NamedTuple):
    """One row of the table. `outcome` is "pass", "note" or "FAIL"."""

    test: str
    outcome: str
    found: str
    change: str = ""


Result = tuple[str, str, str]
"""A finding without the name of its test."""

Tests = Iterator[tuple[str, Callable[[], Result]]]


def judged(good: bool, found: str, change: str, otherwise: str = "FAIL") -> Result:
    return ("pass", found, "") if good else (otherwise, found, change)


@dataclasses.dataclass(frozen=True, repr=False)
class Verification:
    """What `verify` found. Print it for a table. It is true if the plugin passed."""

    plugin: str
    """The plugin's name, and what it was tested as."""
    rows: tuple[Finding, ...]
    """Each has `test`, `outcome` ("pass", "note" or "FAIL"), `found` and `change`."""

    @property
    def passed(self) -> bool:
        """Whether no test failed. A note is no failure."""
        return all(row.outcome != "FAIL" for row in self.rows)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        table = [Finding("tested", "", "found", "what to change"), *self.rows]
        first = max(len(row.test) for row in table)
        lines = [f"{self.plugin}: {'passed' if self.passed else 'FAILED'}", ""]
        for row in table:
            cells = (
                textwrap.wrap(x, _WIDTH, break_long_words=False, break_on_hyphens=False)
                for x in row
            )
            for test, outcome, found, change in itertools.zip_longest(*cells, fillvalue=""):
                lines.append(f"{test:{first}}  {outcome:4}  {found:{_WIDTH}}  {change}".rstrip())
        return "\n".join(lines)
