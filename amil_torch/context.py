"""Settings that hold for the length of a block."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

_Value = TypeVar("_Value")

register_at_fork: Callable[..., None] = getattr(os, "register_at_fork", lambda **_: None)


@contextlib.contextmanager
def set_to(variable: ContextVar[_Value], value: _Value) -> Iterator[_Value]:
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


@contextlib.contextmanager
def switched(
    read: Callable[[], _Value], write: Callable[[_Value], object], value: _Value
) -> Iterator[None]:
    before = read()
    write(value)
    try:
        yield
    finally:
        write(before)


class SharedSetting:
    """One that the whole process has. The first thread in enters `setting(value)`, and the last one
    out leaves it. A thread that wants another value waits."""

    def __init__(self, setting: Callable[[Any], contextlib.AbstractContextManager[Any]]) -> None:
        self._setting, self._entered = setting, contextlib.ExitStack()
        self._forget_threads()
        register_at_fork(after_in_child=self._forget_threads)

    def _forget_threads(self) -> None:
        self._turn, self._wishes = threading.Condition(), dict[object, Any]()
        self._entered.close()

    @contextlib.contextmanager
    def set_to(self, value: Any) -> Iterator[None]:
        with self._turn:
            self._turn.wait_for(lambda: all(x == value for x in self._wishes.values()))
            if not self._wishes:
                self._entered.enter_context(self._setting(value))
            self._wishes[holder := object()] = value
        try:
            yield
        finally:
            with self._turn:
                self._wishes.pop(holder, None)
                if not self._wishes:
                    self._entered.close()
                    self._turn.notify_all()
