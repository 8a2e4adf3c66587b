"""A second device with real values, which it keeps on the CPU.

Like CUDA, it refuses mixed devices and NumPy, and autograd gives it a thread of its own.
Importing this module changes the process for good, so only a subprocess may do it.
"""

import collections
import contextlib

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("simulated")
DEVICE = torch.device("simulated", 0)
missing_dtypes = set()
_counts = collections.Counter()

aten = torch.ops.aten
_TRANSFERS = (aten.copy_, aten._to_copy)
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
_WAITS = (aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select, aten.is_nonzero)
_FACTORIES = (
    *(aten.arange.default, aten.arange.start, aten.arange.start_step, aten.eye.default, aten.eye.m),
    *(aten.empty.memory_format, aten.empty_strided.default, aten.scalar_tensor.default),
    *(aten.full.default, aten.ones.default, aten.zeros.default),
)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        if held.dtype in missing_dtypes:
            raise TypeError(f"This device does not support {held.dtype}.")
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"OnDevice({self.held})"

    def __format__(self, spec):
        return format(self.held, spec)

    def tolist(self):
        _count("syncs")
        return self.held.tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        _refuse_mixed_devices(operation, args, kwargs)
        cpu_args, cpu_kwargs = tree_map_only(OnDevice, _held, (args, kwargs))
        result = operation(
            *cpu_args, **cpu_kwargs | ({"device": "cpu"} if "device" in kwargs else {})
        )
        target = args[0].device if operation is aten.copy_.default else kwargs.get("device")
        _count(_kind(operation, args, target))
        if target == torch.device("cpu"):
            return result
        result = tree_map_only(torch.Tensor, OnDevice, result)
        return return_and_correct_aliasing(operation, args, kwargs, result)


@contextlib.contextmanager
def counting():
    """Gives a counter, which is filled at the end with what the device was asked to do."""
    before, found = _counts.copy(), collections.Counter()
    yield found
    found.update(_counts - before)


def _count(kind):
    _counts[kind] += 1


def _kind(operation, args, target):
    packet = operation.overloadpacket
    masked = packet in _INDEXING and any(x is not None and x.dtype == torch.bool for x in args[1])
    if packet in _WAITS or masked or target == torch.device("cpu"):
        return "syncs"
    if packet is aten.copy_ and args[1].is_cpu:
        return "uploads"
    return "views" if operation.is_view or packet is aten._unsafe_view else "operations"


def _held(tensor):
    if isinstance(tensor, OnDevice):  # Autograd makes some zeros that hold nothing.
        return (
            tensor.held
            if hasattr(tensor, "held")
            else torch.zeros(tensor.shape, dtype=tensor.dtype)
        )
    return tensor


def _refuse_mixed_devices(operation, args, kwargs):
    """Scalars and indices may be on the CPU."""
    strays = [x for x in tree_leaves((args, kwargs)) if torch.is_tensor(x) and x.is_cpu and x.dim()]
    if operation.overloadpacket in _INDEXING and isinstance(args[0], OnDevice):
        strays = [x for x in strays if x.is_floating_point()]
    if strays and operation.overloadpacket not in _TRANSFERS:
        raise RuntimeError(f"Expected all tensors to be on the same device, in {operation}.")


def _on_device(factory):
    def make(*args, **kwargs):
        _count("operations")
        return OnDevice(factory(*args, **kwargs | {"device": "cpu"}))

    return make


def _copy(source, target, non_blocking=False):
    _count("syncs" if target.is_cpu else "uploads")
    _held(target).copy_(_held(source))
    return target


_library = torch.library.Library("aten", "IMPL")
for _factory in _FACTORIES:
    _library.impl(_factory, _on_device(_factory), "PrivateUse1")
_library.impl("_efficientzerotensor", _on_device(aten.zeros.default), "PrivateUse1")
_library.impl("_copy_from", _copy, "PrivateUse1")
torch._C._set_only_lift_cpu_tensors(True)
