"""Undoes what a look at a model did to the state that it keeps from call to call."""

from __future__ import annotations

import collections
import contextlib
import itertools
import operator
import types
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import internals
from .python_state import Snapshot
from .random_state import RandomState

_MOST_COPIES = 256  # Of arrays. A state lies near the model's root.
_LEAST_SIZE, _TIMES_THE_STATE = 2**14, 8  # A larger array is data, and is not copied.


class SavedState:
    """Of all in a Snapshot that has just been taken, for a batch of states with `numel` entries."""

    def __init__(self, snapshot: Snapshot, numel: int) -> None:
        holders, most = snapshot.holders.values(), max(_LEAST_SIZE, _TIMES_THE_STATE * numel)
        tensors = (x for x in snapshot.tensors if _is_plain(x) and x.numel() <= most)
        self._tensors = [
            (x, internals.version(x), x.grad_fn is None, x.detach().clone())
            for x in itertools.islice(tensors, _MOST_COPIES)
        ]
        arrays = (x for x in holders if type(x) is np.ndarray and x.size <= most)
        self._arrays = [(x, x.copy()) for x in itertools.islice(arrays, _MOST_COPIES)]
        self._draws = RandomState(snapshot.generators)
        self._globals = [(space, name, space[name]) for space, name in snapshot.globals]
        self._cells: list[tuple[types.CellType, Any]] = []
        self._containers: list[tuple[Any, Any]] = []
        self._classes: list[tuple[type, dict[str, Any]]] = []
        for holder in holders:
            with contextlib.suppress(ValueError):  # A cell may have no value yet.
                self._save(holder)

    def _save(self, holder: Any) -> None:
        if isinstance(holder, types.FunctionType):
            self._cells += [(x, x.cell_contents) for x in holder.__closure__ or ()]
        if isinstance(holder, type):
            self._classes.append((holder, dict(vars(holder))))
        elif isinstance(holder, dict | list | set | collections.deque):
            self._containers.append((holder, _entries(holder)))
        elif not isinstance(holder, Tensor | types.ModuleType) and hasattr(holder, "__dict__"):
            self._containers.append((vars(holder), _entries(vars(holder))))

    @torch.no_grad()
    def restore(self) -> None:
        """It writes only where something has changed."""
        for tensor, version, was_leaf, value in self._tensors:
            if internals.version(tensor) != version and tensor.shape == value.shape:
                with contextlib.suppress(RuntimeError):  # A view cannot leave its graph.
                    (tensor.detach_() if was_leaf else tensor).copy_(value)
        for array, saved in self._arrays:
            if array.shape == saved.shape and array.tobytes() != saved.tobytes():
                array[...] = saved
        self._draws.restore()
        for space, name, item in self._globals:
            if space.get(name) is not item:
                space[name] = item
        for cell, item in self._cells:
            cell.cell_contents = item
        for cls, attributes in self._classes:
            for name in (x for x in attributes if vars(cls).get(x) is not attributes[x]):
                setattr(cls, name, attributes[name])
        for container, entries in self._containers:
            now = _entries(container)
            if len(now) != len(entries) or any(map(operator.is_not, now, entries)):
                _refill(container, entries)


def _is_plain(x: Tensor) -> bool:
    return type(x) is Tensor and x.layout == torch.strided and not x.is_inference()


def _entries(container: Any) -> list[Any]:
    return [*container, *container.values()] if isinstance(container, dict) else list(container)


def _refill(container: Any, entries: list[Any]) -> None:
    if isinstance(container, dict):  # Never empty on the way, since it may be an object's own.
        saved = dict(zip(entries, entries[len(entries) // 2 :], strict=False))
        for key in container.keys() - saved.keys():
            del container[key]
        for key, value in saved.items():
            container[key] = value
    else:
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(entries)
