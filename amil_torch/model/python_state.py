"""The Python state that a model or a plugin can reach, so that a change to it can be noticed."""

from __future__ import annotations

import collections
import functools
import itertools
import random
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

Result = TypeVar("Result")

_LIBRARIES = {"torch", "numpy", "scipy", "builtins", "abc", "typing", "logging", "torchsde"}
_LIBRARIES |= {"amil_torch", "amil_torch_plugins", "_pytest", "pytest", "pluggy", "threading"}
_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic, torch.dtype)
_MODULE_INTERNALS = set(vars(nn.Module())) - {"_parameters", "_buffers", "_modules"}
_MODULE_INTERNALS -= {"_forward_hooks", "_forward_pre_hooks"}
_MOST_OBJECTS = 20_000
_MOST_ITEMS = 256


class Snapshot:
    """Compares equal to a later one if nothing within reach of `roots` has changed."""

    def __init__(self, *roots: object) -> None:
        self.tensors: list[Tensor] = []
        self.values: list[Any] = [random.getstate(), _numpy_state()]
        self._visited: dict[int, object] = {}
        queue = collections.deque(roots)
        while queue and len(self._visited) < _MOST_OBJECTS:
            item = queue.popleft()
            if isinstance(item, _PLAIN):
                self.values.append(item if item == item else "nan")
            elif id(item) not in self._visited:
                self._visited[id(item)] = item
                queue.extend(self._contents(item))

    def differs_from(self, other: Snapshot) -> bool:
        return self.values != other.values

    def _contents(self, item: Any) -> Iterable[Any]:
        if isinstance(item, Tensor):
            self.tensors.append(item)
            return [id(item), 0 if item.is_inference() else item._version]
        if isinstance(item, np.ndarray):
            return [item.flat[:_MOST_ITEMS].tobytes()]
        if isinstance(item, dict):
            return [len(item), *itertools.islice(item.values(), _MOST_ITEMS)]
        if isinstance(item, list | tuple | set | collections.deque):
            return [len(item), *itertools.islice(item, _MOST_ITEMS)]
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
        return [*_hidden_state(item), *_attributes(item)]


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
    """Of iterators and random generators, which keep it out of their attributes."""
    if isinstance(item, np.random.Generator):
        return [repr(item.bit_generator.state)]
    if isinstance(item, np.random.RandomState):
        return [_numpy_state(item)]
    if isinstance(item, random.Random) and not isinstance(item, random.SystemRandom):
        return [hash(item.getstate())]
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


def _numpy_state(generator: Any = np.random) -> bytes:
    _, words, *rest = generator.get_state()
    return bytes(words.tobytes() + repr(rest).encode())


class RandomState:
    """The state of Python's, NumPy's and torch's global generators."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._states = random.getstate(), np.random.get_state(), torch.get_rng_state()
        self._cuda = torch.cuda.get_rng_state(device) if device.type == "cuda" else None

    def restore(self) -> None:
        random.setstate(self._states[0])
        np.random.set_state(self._states[1])
        torch.set_rng_state(self._states[2])
        if self._cuda is not None:
            torch.cuda.set_rng_state(self._cuda, self._device)


def with_same_draws(
    function: Callable[[Tensor], Result], device: torch.device
) -> Callable[[Tensor], Result]:
    """Makes a function that draws random numbers a true function, by replaying them."""
    state = RandomState(device)

    def pinned(y: Tensor) -> Result:
        state.restore()
        return function(y)

    return pinned
