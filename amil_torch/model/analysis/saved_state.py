"""Undoes what a look at a model did to random generators, and to the state that it keeps."""

from __future__ import annotations

import collections
import contextlib
import itertools
import operator
import types
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import internals
from .python_state import Snapshot
from .random_state import set_state, state_of

_MOST_ARRAYS = 256  # That are copied. A state lies near the model's root.
_LEAST_SIZE, _TIMES_THE_STATE = 2**14, 8  # A larger array is data, and is not copied.


class _Saved(NamedTuple):
    """One object's contents."""

    has_changed: Callable[[], bool]
    put_back: Callable[[], object]


_Place = tuple[Callable[..., _Saved], Any]  # How to save an object, and the object.


class SavedState:
    """As a context, it is restored at the end."""

    def __init__(self, places: Iterable[_Place] = ()) -> None:
        self._saved = [((save, item), save(item)) for save, item in places]

    @staticmethod
    def of(snapshot: Snapshot, numel: int) -> SavedState:
        """Of all in a Snapshot that has just been taken, for states with `numel` entries."""
        return SavedState(_places(snapshot, max(_LEAST_SIZE, _TIMES_THE_STATE * numel)))

    @staticmethod
    def of_generators(generators: Iterable[Any]) -> SavedState:
        return SavedState((_generator, x) for x in generators)

    def revisited(self) -> SavedState:
        """Restores it, and returns the way back to the present."""
        present = SavedState(place for place, _ in self._saved)
        self.restore()
        return present

    def drop_unchanged(self) -> None:
        self._saved = [(place, saved) for place, saved in self._saved if saved.has_changed()]

    def restore(self, *_: object) -> None:
        for _place, saved in self._saved:
            if saved.has_changed():
                saved.put_back()

    def __enter__(self) -> None:
        pass

    __exit__ = restore


def _places(snapshot: Snapshot, most: int) -> Iterator[_Place]:
    holders = snapshot.holders.values()
    tensors = ((_tensor, x) for x in snapshot.tensors if _is_plain(x) and x.numel() <= most)
    arrays = ((_array, x) for x in holders if type(x) is np.ndarray and x.size <= most)
    yield from itertools.islice(itertools.chain(tensors, arrays), _MOST_ARRAYS)
    yield from ((_generator, x) for x in snapshot.generators)
    yield from ((_slot, (x.get, x.__setitem__, name)) for x, name in snapshot.globals)
    yield from (
        (_slot, (partial(getattr, x), partial(setattr, x), "cell_contents")) for x in snapshot.cells
    )
    for holder in holders:
        if isinstance(holder, type):
            yield from (
                (_slot, (vars(holder).get, partial(setattr, holder), x)) for x in vars(holder)
            )
        elif isinstance(holder, dict | list | set | collections.deque):
            yield _container, holder
        elif not isinstance(holder, Tensor | types.ModuleType) and hasattr(holder, "__dict__"):
            yield _container, vars(holder)


def _is_plain(x: Tensor) -> bool:
    return type(x) is Tensor and x.layout == torch.strided and not x.is_inference()


def _tensor(x: Tensor) -> _Saved:
    version, was_leaf, value = internals.version(x), x.grad_fn is None, x.detach().clone()

    def put_back() -> None:
        with torch.no_grad(), contextlib.suppress(RuntimeError):  # A view cannot leave its graph.
            (x.detach_() if was_leaf else x).copy_(value)

    return _Saved(lambda: internals.version(x) != version, put_back)


def _array(x: np.ndarray) -> _Saved:
    value = x.copy()
    return _Saved(lambda: x.tobytes() != value.tobytes(), partial(np.copyto, x, value))


def _generator(generator: Any) -> _Saved:
    return _Saved(lambda: True, partial(set_state, generator, state_of(generator)))


def _slot(slot: tuple[Callable[[str], Any], Callable[[str, Any], None], str]) -> _Saved:
    """A global, a cell or an attribute of a class: how to read and to write it, and its name."""
    read, write, name = slot
    value = read(name)
    return _Saved(lambda: read(name) is not value, partial(write, name, value))


def _container(x: Any) -> _Saved:
    def entries() -> list[Any]:
        return [*x, *x.values()] if isinstance(x, dict) else list(x)

    before = entries()

    def has_changed() -> bool:
        now = entries()
        return len(now) != len(before) or any(map(operator.is_not, now, before))

    def put_back() -> None:
        if isinstance(x, dict):  # Never empty on the way, since it may be an object's own.
            items = dict(zip(before, before[len(before) // 2 :], strict=False))
            for key in x.keys() - items.keys():
                del x[key]
            for key, value in items.items():
                x[key] = value
        else:
            x.clear()
            (x.update if isinstance(x, set) else x.extend)(before)

    return _Saved(has_changed, put_back)
