"""A second device with real values, which it keeps on the CPU.

Like CUDA, it refuses mixed devices and NumPy, and autograd gives it a thread of its own.
Importing this module changes the process for good, so only a subprocess may do it.
"""

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("simulated")
DEVICE = torch.device("simulated", 0)
missing_dtypes = set()

aten = torch.ops.aten
_TRANSFERS = (aten.copy_, aten._to_copy)
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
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
        if target == torch.device("cpu"):
            return result
        result = tree_map_only(torch.Tensor, OnDevice, result)
        return return_and_correct_aliasing(operation, args, kwargs, result)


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
    return lambda *args, **kwargs: OnDevice(factory(*args, **kwargs | {"device": "cpu"}))


def _copy(source, target, non_blocking=False):
    _held(target).copy_(_held(source))
    return target


_library = torch.library.Library("aten", "IMPL")
for _factory in _FACTORIES:
    _library.impl(_factory, _on_device(_factory), "PrivateUse1")
_library.impl("_efficientzerotensor", _on_device(aten.zeros.default), "PrivateUse1")
_library.impl("_copy_from", _copy, "PrivateUse1")
torch._C._set_only_lift_cpu_tensors(True)
