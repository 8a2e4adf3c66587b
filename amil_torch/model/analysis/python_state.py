"""The Python state that a model or a plugin can reach, so that a change to it can be noticed.

The search starts at the methods that are called, and follows only the names that their code
mentions. It reads no code of an installed package, unless the model itself comes from there.
"""

from __future__ import annotations

import collections
import functools
import itertools
import pickle
import sys
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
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
_OPERATORS = "call getitem setitem getattr iter next enter exit iadd add mul matmul rmul rmatmul"
_IMPLICIT = {f"__{x}__" for x in _OPERATORS.split()} | {"forward", "apply", "backward"}
_ANY_NAME = {"getattr", "setattr", "vars", "__dict__", "attrgetter", "methodcaller"}
_MOST_OBJECTS = 20_000  # A model may reach a whole application. Tensors and modules always count.
_MOST_ITEMS = 256  # Of a long table of numbers, only the start is looked at.
_MOST_TRIES = 12  # Other threads draw too, as a Dask worker's do, but not during each of so many.


class Snapshot:
    """What is within reach of `roots` at one moment, by way of the attributes `entries` if given.

    `settings` are its numbers and strings, and `holders` the objects that hold them.
    """

    def __init__(self, *roots: object, entries: Iterable[str] | None = None) -> None:
        self._roots, self._entries = roots, entries
        self.tensors: list[Tensor] = []
        self.generators: list[Any] = []
        self.settings: list[Any] = []
        self.holders: dict[int, object] = {}
        self.globals: list[tuple[dict[str, Any], str]] = []
        self.cells: list[types.CellType] = []
        self._versions: list[tuple[int, int]] = []
        self._names = _IMPLICIT | set(entries or ())
        self._any_name = entries is None
        self._waiting: dict[str, list[Any]] = collections.defaultdict(list)
        self._own = _packages_of(roots, entries or ())
        queue = collections.deque(roots)
        while queue:
            item = queue.popleft()
            if isinstance(item, _ATOMS):
                self.settings.append(item if item == item else "nan")
            elif id(item) not in self.holders and (
                len(self.holders) < _MOST_OBJECTS or isinstance(item, Tensor | nn.Module)
            ):
                self.holders[id(item)] = item
                queue.extend(self._contents(item))
        self.values = self.settings, self._versions

    @property
    def code(self) -> tuple[types.CodeType, ...]:
        return tuple(x.__code__ for x in self.holders.values() if type(x) is types.FunctionType)

    @property
    def has_lazy_tensors(self) -> bool:
        """They have no shape until a first call."""
        return any(map(nn.parameter.is_lazy, self.tensors))

    def again(self) -> Snapshot:
        return Snapshot(*self._roots, entries=self._entries)

    def watch(self, call: Callable[[], Result]) -> tuple[Result, bool]:
        """The result of `call`, and whether it changed this or drew a global random number."""
        for _ in range(_MOST_TRIES):
            before, result = global_draws(), call()
            drew = global_draws() != before
            changed = self.again().values != self.values
            if changed or not drew:
                break
        return result, changed or drew

    def _contents(self, item: Any) -> Iterable[Any]:
        if isinstance(item, Tensor):
            self.tensors.append(item)
            has_no_version = nn.parameter.is_lazy(item) or item.is_inference()
            self._versions.append((id(item), 0 if has_no_version else internals.version(item)))
            return []
        if isinstance(item, dict):
            return [len(item), *_items(item.values())]
        if isinstance(item, nn.Module):
            return self._of_module(item)
        if type(item) in GENERATORS:
            self.generators.append(item)
            return [] if isinstance(item, torch.Generator) else [pickle.dumps(state_of(item))]
        if isinstance(item, np.ndarray):
            return [item.flat[:_MOST_ITEMS].tobytes()]
        if isinstance(item, list | tuple | set | collections.deque):
            return [len(item), *_items(item)]
        if isinstance(item, types.MethodType):
            return [item.__self__, item.__func__]
        if isinstance(item, types.FunctionType):
            return self._reached_by_function(item)
        if isinstance(item, functools.partial):
            return [item.func, item.args, item.keywords]
        if isinstance(item, type):
            is_read = self._reads(item.__module__)
            return [*self._mentioned(vars(item)), *item.__bases__] if is_read else []
        if isinstance(item, staticmethod | classmethod | property):
            return [item.fget if isinstance(item, property) else item.__func__]
        if isinstance(item, types.ModuleType):
            return []
        is_library = _package(type(item).__module__) in _LIBRARIES
        return [*_hidden_state(item), *(() if is_library else self._attributes(item))]

    def _of_module(self, module: nn.Module) -> list[Any]:
        """Its parameters come directly, so that no limit keeps one out."""
        own, found = vars(module), self._attributes(module)
        for name in internals.MODULE_CONTENTS:
            contents = own.get(name, {})
            self.holders[id(contents)] = contents
            found += len(contents), *contents.values()
        for name in internals.MODULE_HOOKS:
            found += own.get(name, {}).values()
        return found

    def _reads(self, module: Any) -> bool:
        """Whether the code of the module with this name is followed."""
        package = _package(module)
        return package not in _LIBRARIES and (package in self._own or not _is_installed(package))

    def _mentioned(self, named: Mapping[str, Any]) -> Iterator[Any]:
        """The others wait until some code mentions their names."""
        for name, value in list(named.items()):
            if self._any_name or name in self._names or isinstance(value, Tensor):
                yield value
            else:
                self._waiting[name].append(value)

    def _attributes(self, item: Any) -> list[Any]:
        named, skipped = getattr(item, "__dict__", {}), internals.MODULE_ATTRIBUTES
        own = {name: value for name, value in named.items() if name not in skipped}
        for name in getattr(type(item), "__slots__", ()):
            own[name] = getattr(item, name, None)
        # What unread code uses of its own objects is not known.
        values = self._mentioned(own) if self._reads(type(item).__module__) else own.values()
        return [type(item), len(own), *values]

    def _reached_by_function(self, function: types.FunctionType) -> Iterator[Any]:
        for cell in function.__closure__ or ():
            try:
                yield cell.cell_contents
            except ValueError:  # The variable has no value yet.
                continue
            self.cells.append(cell)
        if not self._reads(function.__globals__.get("__name__")):
            return
        yield from (*(function.__defaults__ or ()), *vars(function).values())
        names = _names(function.__code__)
        self._names.update(names)
        self._any_name |= not _ANY_NAME.isdisjoint(names)
        for name in list(self._waiting) if self._any_name else names:
            yield from self._waiting.pop(name, ())
        spaces = [function.__globals__]
        for space in spaces:
            for name in filter(space.__contains__, names):
                self.globals.append((space, name))
                yield (value := space[name])
                is_module = isinstance(value, types.ModuleType) and space is spaces[0]
                spaces += [vars(value)] if is_module and self._reads(value.__name__) else []


def _items(container: Iterable[Any]) -> list[Any]:
    first = list(itertools.islice(container, _MOST_ITEMS))
    return first if all(isinstance(item, _ATOMS) for item in first) else list(container)


def _package(module: Any) -> str:
    return str(module).partition(".")[0]


@functools.lru_cache(maxsize=1024)
def _is_installed(package: str) -> bool:
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package in sys.stdlib_module_names or "site-packages" in file or "dist-packages" in file


def _packages_of(roots: Iterable[object], entries: Iterable[str]) -> set[str]:
    parts = [x for root in roots for x in (root, *(getattr(root, name, None) for name in entries))]
    return {_package(getattr(x, "__module__", "")) for x in parts} - sys.stdlib_module_names


@functools.lru_cache(maxsize=4096)
def _names(code: types.CodeType) -> tuple[str, ...]:
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return (*code.co_names, *itertools.chain.from_iterable(map(_names, inner)))


def _hidden_state(item: Any) -> list[Any]:
    """Of iterators, which keep it out of their attributes."""
    if isinstance(item, types.GeneratorType) and item.gi_frame:
        return [item.gi_frame.f_lasti, *item.gi_frame.f_locals.values()]
    if isinstance(item, itertools.count):
        return [repr(item)]
    return [item.__length_hint__()] if hasattr(type(item), "__length_hint__") else []
