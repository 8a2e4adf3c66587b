"""What happens when the library is called under torch.compile and the other transforms."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch

from . import internals
from .compiler.frontend.dynamo import compile_in_use
from .context import switched

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

default_dtype = functools.partial(switched, torch.get_default_dtype, torch.set_default_dtype)


def graph_break(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Keeps torch.compile out of `function`, whose control flow depends on values throughout."""

    @functools.wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        run = torch.compiler.disable(function) if compile_in_use() else function
        result: _Result = run(*args, **kwargs)
        return result

    return wrapper


def untransformed(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """A graph break that also refuses the other transforms."""

    @graph_break
    @functools.wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        refuse_transforms(function.__name__)
        return function(*args, **kwargs)

    return wrapper


def without_autocast(device_type: str) -> contextlib.AbstractContextManager[Any]:
    """For the solver's own arithmetic. A backward pass has its own caller's autocast."""
    if torch.amp.is_autocast_available(device_type) and torch.is_autocast_enabled(device_type):
        return torch.autocast(device_type, enabled=False)
    return contextlib.nullcontext()


def refuse_transforms(name: str) -> None:
    if internals.under_functorch():
        raise ValueError(
            f"{name} cannot run inside a torch.func transform. For derivatives use backward(), "
            "torch.autograd.grad or torch.autograd.functional. In place of vmap, use the batch: "
            "a parameter may have one row for each path."
        )
    if torch.jit.is_tracing():  # type: ignore[attr-defined, no-untyped-call]
        raise ValueError(
            f"torch.jit.trace cannot record {name}, whose steps depend on the values. "
            "Trace the networks inside the model, and leave the solve outside."
        )
    if internals.under_forward_mode():
        raise ValueError(
            f"{name} has no forward-mode derivatives, and would drop the tangents of dual tensors. "
            "Call it outside dual_level(), and use torch.autograd.functional.jvp."
        )
