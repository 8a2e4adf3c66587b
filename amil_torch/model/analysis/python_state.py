"""The Python state that a model or a plugin can reach, so that a change to it can be noticed."""

from __future__ import annotations

import collections
import functools
import itertools
import pickle
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ... import internals
from .random_state import GENERATORS, global_draws, state_of

Result = TypeVar("Result")

_LIBRARIES = {"torch", "numpy", "scipy", "builtins", "abc", "typing", "logging", "torchsde"}
_LIBRARIES |= {"amil_torch", "amil_torch_plugins", "_pytest", "pytest", "pluggy", "threading"}
_ATOMS = (bool, int, float, complex, str, bytes, type(None), np.generic, torch.dtype)
_MODULE_INTERNALS = internals.MODULE_ATTRIBUTES - {
    *internals.MODULE_CONTENTS,
    *internals.MODULE_HOOKS,
}
_MOST_OBJECTS = 20_000  # A model may reach a whole application. Tensors and modules always count.
_MOST_ITEMS = 256  # Of a long table of numbers, only the start is looked at.
_MOST_TRIES = 12  # Other threads draw too, as a Dask worker's do, but not during each of so many.


class Snapshot:
    """What is within reach of `roots` at one moment."""

    def __init__(self, *roots: object) -> None:
        self._roots = roots
        self.tensors: list[Tensor] = []
        self.generators: list[Any] = []
        self.values: list[Any] = []
        self._visited: dict[int, object] = {}
        queue = collections.deque(roots)
        while queue:
            item = queue.popleft()
            if isinstance(item, _ATOMS):
                self.values.append(item if item == item else "nan")
            elif id(item) not in self._visited and (
                len(self._visited) < _MOST_OBJECTS or isinstance(item, Tensor | nn.Module)
            ):
                self._visited[id(item)] = item
                queue.extend(self._contents(item))

    def watch(self, call: Callable[[], Result]) -> tuple[Result, bool]:
        """The result of `call`, and whether it changed this or drew a global random number."""
        for _ in range(_MOST_TRIES):
            before, result = global_draws(), call()
            drew = global_draws() != before
            changed = Snapshot(*self._roots).values != self.values
            if changed or not drew:
                break
        return result, changed or drew

    def _contents(self, item: Any) -> Iterable[Any]:
        if isinstance(item, Tensor):
            self.tensors.append(item)
            has_no_version = nn.parameter.is_lazy(item) or item.is_inference()
            return [id(item), 0 if has_no_version else internals.version(item)]
        if type(item) in GENERATORS:
            self.generators.append(item)
            return [] if isinstance(item, torch.Generator) else [pickle.dumps(state_of(item))]
        if isinstance(item, np.ndarray):
            return [item.flat[:_MOST_ITEMS].tobytes()]
        if isinstance(item, dict):
            return [len(item), *self._items(item.values())]
        if isinstance(item, list | tuple | set | collections.deque):
            return [len(item), *self._items(item)]
        if isinstance(item, types.MethodType):
            return [item.__self__, item.__func__]
        if isinstance(item, types.FunctionType):
            return _reached_by_function(item)
        if isinstance(item, functools.partial):
            return [item.func, item.args, item.keywords]
        if isinstance(item, type):
            return [] if _is_library(item) else [*vars(item).values(), *item.__bases__]
        if isinstance(item, staticmethod | classmethod | property):
            return [item.fget if isinstance(item, property) else item.__func__]
        if isinstance(item, types.ModuleType):
            return []
        if isinstance(item, nn.Module):  # Directly, so that no limit keeps a parameter out.
            return [*item.parameters(recurse=False), *item.children(), *_attributes(item)]
        return [*_hidden_state(item), *_attributes(item)]

    def _items(self, container: Iterable[Any]) -> list[Any]:
        first = list(itertools.islice(container, _MOST_ITEMS))
        return first if all(isinstance(item, _ATOMS) for item in first) else list(container)


def _is_library(item: Any) -> bool:
    return str(getattr(item, "__module__", "")).partition(".")[0] in _LIBRARIES


def _reached_by_function(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # The variable has no value yet.
            continue
    if _is_library(function):
        return
    yield from (*(function.__defaults__ or ()), *vars(function).values())
    names = _names(function.__code__)
    for value in (function.__globals__[name] for name in names if name in function.__globals__):
        yield value
        if isinstance(value, types.ModuleType) and value.__name__.split(".")[0] not in _LIBRARIES:
            yield from (vars(value)[name] for name in names if name in vars(value))


def _names(code: types.CodeType) -> list[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return [*code.co_names, *itertools.chain.from_iterable(map(_names, inner))]


def _hidden_state(item: Any) -> list[Any]:
    """Of iterators, which keep it out of their attributes."""
    if isinstance(item, types.GeneratorType) and item.gi_frame:
        return [item.gi_frame.f_lasti, *item.gi_frame.f_locals.values()]
    if isinstance(item, itertools.count):
        return [repr(item)]
    return [item.__length_hint__()] if hasattr(type(item), "__length_hint__") else []


def _attributes(item: Any) -> list[Any]:
    if _is_library(type(item)) and not isinstance(item, nn.Module):
        return []
    slots = (getattr(item, name, None) for name in getattr(type(item), "__slots__", ()))
    own = getattr(item, "__dict__", {})
    values = [value for name, value in own.items() if name not in _MODULE_INTERNALS]
    return [type(item), len(own), *slots, *values]
