"""What is known to keep a tensor's values inside torch. Everything else counts as a leak."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ... import internals
from .records import record_of


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Functions and attributes that tell what a tensor is like, and nothing of what it holds.
DESCRIPTIONS = _names("""
    shape size dim ndim ndimension numel nelement __len__ stride storage_offset is_contiguous
    dtype element_size itemsize nbytes is_floating_point is_complex is_signed result_type
    device get_device is_cpu is_cuda is_meta is_mps is_xpu is_xla layout is_sparse is_sparse_csr
    is_nested is_quantized is_mkldnn is_conj is_neg is_same_size is_inference names has_names
    requires_grad is_leaf grad_fn retains_grad retain_grad output_nr _version _base _is_view
    __hash__
""")

# Functions that take only the shape, type or device of the argument at this position.
_TEMPLATES = dict.fromkeys(_names("to type_as view_as reshape_as expand_as"), 1)
_TEMPLATES |= {"_make_dual": 1}  # It keeps the tangent, for operations that are recorded later.
_TEMPLATES |= dict.fromkeys(_names("new new_tensor type"), 0)


def tensors_within(value: Any) -> Iterator[Tensor]:
    """As operations see them, without the wrappers of torch.func."""
    if isinstance(value, Tensor):
        while internals.is_wrapped(value):
            value = internals.unwrapped(value)
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from tensors_within(item)
    elif isinstance(value, slice):
        yield from tensors_within((value.start, value.stop, value.step))


def only_tensors(result: Any) -> bool:
    if isinstance(result, list | tuple):
        return all(map(only_tensors, result))
    return result is None or result is NotImplemented or isinstance(result, Tensor)


def value_arguments(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Iterator[Tensor]:
    """The tensors whose values a torch function may use."""
    template = _TEMPLATES.get(name)
    given = [*args, *kwargs.values()]  # A template comes first, also if it is passed by name.
    return tensors_within([arg for i, arg in enumerate(given) if i != template])


@functools.cache
def _always_fixed(name: str, func: Any) -> bool:
    return record_of(name).fixed_shape or func.is_view or torch.Tag.pointwise in func.tags


def deciding_shape(
    name: str, func: Any, args: Sequence[Any], kwargs: dict[str, Any], result: Any
) -> list[Tensor]:
    """The arguments of an operation whose values Python may learn, as from its result's shape."""
    if func.namespace == "aten" and only_tensors(result):
        if name == "index":
            return [x for x in tensors_within(args[1]) if x.dtype in (torch.bool, torch.uint8)]
        dense = all(x.layout == torch.strided for x in tensors_within(result))
        if dense and (_always_fixed(name, func) or _runs_without_values(func, args, kwargs)):
            return []
    return list(tensors_within([*args, *kwargs.values()]))


def _runs_without_values(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
    """A meta tensor has only a shape, so an operation that accepts it needs no more."""

    def hollow(arg: Any) -> Any:
        if isinstance(arg, Tensor):
            return torch.empty(arg.shape, dtype=arg.dtype, device="meta")
        return [hollow(item) for item in arg] if isinstance(arg, list | tuple) else arg

    try:
        func(*hollow(args), **{key: hollow(value) for key, value in kwargs.items()})
    except Exception:
        return False
    return True
