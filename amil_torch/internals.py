"""Every private name of torch that the library uses.

Another release of torch may lack one. It then gets a harmless stand-in and is listed in `missing`,
and every solve runs in the eager engine, with real calls of the model and no trace.
"""

from __future__ import annotations

import abc
import contextlib
import functools
import operator
import pkgutil
import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from .context import register_at_fork

missing: list[str] = []


def _find(name: str, stand_in: Any) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        missing.append(name.replace(":", "."))
        return stand_in


def _reader(example: Any, name: str, stand_in: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Reads an attribute that objects like `example` have."""
    if hasattr(example, name):
        return operator.attrgetter(name)
    missing.append(f"{type(example).__name__}.{name}")
    return stand_in


def why_missing() -> str | None:
    return f"torch {torch.__version__} lacks {', '.join(missing)}" if missing else None


with torch.inference_mode(False), torch.enable_grad():
    _tensor = torch.ones(1, device="cpu", requires_grad=True) * 1

# For recording what a model does.
DispatchMode: Any = _find("torch.utils._python_dispatch:TorchDispatchMode", abc.ABC)
push_dispatch_mode = _find("torch._C:_push_on_torch_dispatch_stack", None)
pop_dispatch_mode = _find("torch._C:_pop_torch_dispatch_stack", None)
without_function_modes = _find("torch._C:DisableTorchFunction", contextlib.nullcontext)
is_wrapped = _find("torch._C:_functorch.is_functorch_wrapped_tensor", lambda tensor: False)
unwrapped = _find("torch._C:_functorch.get_unwrapped", None)
decompositions = _find("torch._decomp:decomposition_table", {})
schema = _reader(torch.ops.aten.add.Tensor, "_schema", lambda operation: None)
storage_identity = _reader(_tensor.untyped_storage(), "_cdata", id)
version = _reader(_tensor, "_version", lambda tensor: 0)

# For telling under which transform a call runs.
under_functorch = _find("torch._C:_are_functorch_transforms_active", lambda: False)
has_storage = _find("torch._C:_has_storage", lambda tensor: True)
any_autocast = _find("torch._C:_is_any_autocast_enabled", lambda: True)
_dual_level = _reader(torch.autograd.forward_ad, "_current_level", lambda module: -1)

# For finding one's way in autograd's graph.
next_node_number = _find("torch._C:_autograd._get_sequence_nr", lambda: 0)
run_backward = _find("torch.autograd:Variable._execution_engine.run_backward", None)
graph_task = _find("torch._C:_current_graph_task_id", lambda: 0)
_node_number = _reader(_tensor.grad_fn, "_sequence_nr", lambda node: lambda: 0)
backward_hooks = _reader(_tensor, "_backward_hooks", lambda tensor: None)

# Keys of a module's attributes. One that torch renames is merely not found.
MODULE_CONTENTS = ("_parameters", "_buffers", "_modules")
MODULE_HOOKS = ("_forward_hooks", "_forward_pre_hooks")
MODULE_ATTRIBUTES = frozenset(vars(nn.Module()))


# Forward mode has one level for the whole process. The library's threads take turns with it.
forward_mode_lock = threading.RLock()
register_at_fork(
    before=forward_mode_lock.acquire,
    after_in_parent=forward_mode_lock.release,
    after_in_child=forward_mode_lock.release,
)


def under_forward_mode() -> bool:
    with forward_mode_lock:
        return bool(_dual_level(torch.autograd.forward_ad) >= 0)


def node_number(node: Any) -> int:
    """Each thread numbers the autograd nodes that it makes."""
    return int(_node_number(node)())


def saved_tensors(node: Any) -> list[Any]:
    """What it keeps for its backward pass, as objects that take hooks."""
    found: list[Any] = []
    kind: Any = type(node)
    for name in _saved_names(kind):
        saved = getattr(node, name)
        found += saved if isinstance(saved, tuple) else [saved]
    return found


@functools.lru_cache(maxsize=1024)
def _saved_names(kind: type) -> list[str]:
    return [name for name in dir(kind) if name.startswith("_raw_saved_")]


def holds_tensors_or_hooks(module: nn.Module) -> bool:
    """Of its own, apart from its children's."""
    names = ("_parameters", "_buffers", *MODULE_HOOKS)
    return any(vars(module).get(name, True) for name in names)


def is_own(module: nn.Module) -> bool:
    """Whether it is the library's, and does no more than its code says."""
    package = type(module).__module__.partition(".")[0]
    return package in ("amil_torch", "amil_torch_plugins") and not holds_tensors_or_hooks(module)


class ObservingMode(DispatchMode, TorchFunctionMode):  # type: ignore[misc]
    """A mode for both functions and operations, which touches no state of the process."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # The default imports torch._dynamo, which takes over a second.

    # The inherited pair also saves and restores global flags, which overlapping threads leave set.
    def __enter__(self) -> None:
        TorchFunctionMode.__enter__(self)
        push_dispatch_mode(self)

    def __exit__(self, *error: object) -> None:
        pop_dispatch_mode(None)
        TorchFunctionMode.__exit__(self, *error)
