"""Words a message's advice for the function that the user called, whose arguments differ."""

from __future__ import annotations

import contextvars
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import ParamSpec, TypeVar

from .context import set_to

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_SOLVER_SETTINGS = ("backstop", "levy_area")
# For each setting on offer, how to write it, with a gap for its value.
_spellings: contextvars.ContextVar[Mapping[str, str]] = contextvars.ContextVar("spellings")


def front_end(
    options: Sequence[str] = (),
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Marks a public function. `options` are the keys that its argument of that name takes."""

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        spellings = {name: f"{name}=%s" for name in inspect.signature(function).parameters}
        spellings |= {name: f'options={{"{name}": %s}}' for name in options}
        if spellings.keys() & {"solver", "solvers"}:
            spellings = {name: f"a solver with {name}=%s" for name in _SOLVER_SETTINGS} | spellings

        @functools.wraps(function)
        def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
            with set_to(_spellings, _spellings.get(spellings)):  # The user called the outermost.
                return function(*args, **kwargs)

        return wrapper

    return decorate


def advise(sentence: str, setting: str, value: object = None) -> str:
    """A space and `sentence`, with the setting at its {}. Nothing if the user cannot pass it."""
    spelling = _spellings.get({}).get(setting)
    if spelling is None:
        return ""
    return " " + sentence.format(
        spelling % ("..." if value is None else repr(value).replace("'", '"'))
    )


def fewer_paths() -> str:
    return "Solve fewer paths at once, as amil_torch.estimate does with its chunk_size." + advise(
        "The parts of a batch keep their paths if you pass {}.", "first_path"
    )
