"""Shows the user's functions other tensors in place of some that they read. Theirs never change."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from torch import Tensor
from torch.overrides import TorchFunctionMode

Result = TypeVar("Result")


def _mapped(function: Callable[[Tensor], Tensor], tree: Any) -> Any:
    if isinstance(tree, Tensor):
        return function(tree)
    if type(tree) in (tuple, list):
        return type(tree)([_mapped(function, x) for x in tree])
    return {k: _mapped(function, x) for k, x in tree.items()} if type(tree) is dict else tree


class Substitution(TorchFunctionMode):
    """`pairs` are the user's tensors and their stand-ins."""

    def __init__(self, pairs: Iterable[tuple[Tensor, Tensor]] = ()) -> None:
        self._pairs = list(pairs)  # They keep the identities alive.
        self._stand_ins: Mapping[int, Tensor] = {id(x): other for x, other in self._pairs}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.made(func(*_mapped(self.shown, args), **_mapped(self.shown, kwargs or {})))

    def shown(self, x: Tensor) -> Tensor:
        return self._stand_ins.get(id(x), x)

    def made(self, result: Result) -> Result:
        return result

    def around(self, function: Callable[..., Result]) -> Callable[..., Result]:
        def substituted(*args: Any) -> Result:
            with self:
                result: Result = _mapped(self.shown, function(*self.made(args)))
            return result

        return substituted


class Reads(Substitution):
    """Replaces nothing, but lists the tensors that the functions read and did not make."""

    def __init__(self) -> None:
        super().__init__()
        self.tensors: list[Tensor] = []
        self._known: dict[int, Tensor] = {}

    def shown(self, x: Tensor) -> Tensor:
        if id(x) not in self._known:
            self.tensors.append(self._note(x))
        return x

    def made(self, result: Result) -> Result:
        _mapped(self._note, tuple(result) if isinstance(result, tuple) else result)
        return result

    def _note(self, x: Tensor) -> Tensor:
        return self._known.setdefault(id(x), x)
