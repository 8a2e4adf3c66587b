"""What a launch takes from torch: the device, its stream and its memory."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from ..ir.graph import Unsupported
from . import driver
from .ptx import OLDEST_CAPABILITY, OLDEST_CUDA

_WORD = 8  # Bytes. No element needs a coarser alignment.


def is_gpu(tensor: Tensor) -> bool:
    """ROCm's tensors say so too."""
    return tensor.is_cuda


def index(device: torch.device) -> int:
    return device.index


def stream(device: torch.device) -> int:
    return int(torch.cuda.current_stream(device).cuda_stream)


def address(tensor: Tensor) -> int:
    return tensor.data_ptr()


def require_driver(device: torch.device) -> None:
    if (version := driver.version()) < (OLDEST_CUDA, 0):
        raise Unsupported(
            "NVIDIA's driver supports CUDA {}.{}, and it needs {}.0".format(*version, OLDEST_CUDA)
        )
    if (capability := driver.capability(index(device))) < OLDEST_CAPABILITY:
        text = "the GPU has compute capability {}.{}, and it needs {}.{}"
        raise Unsupported(text.format(*capability, *OLDEST_CAPABILITY))


def uploaded(buffers: Mapping[str, Tensor], device: torch.device) -> dict[str, Tensor]:
    """Those that are on the CPU go in one transfer, since each transfer waits for the device."""
    strays = {name: x for name, x in buffers.items() if x.is_cpu}
    lengths = [-(-x.nbytes // _WORD) for x in strays.values()]

    def parts(words: Tensor) -> dict[str, Tensor]:
        pairs = zip(strays.items(), words.split(lengths), strict=True)
        return {name: own.view(x.dtype)[: x.numel()].view(x.shape) for (name, x), own in pairs}

    packed = torch.zeros(sum(lengths), dtype=torch.int64, device="cpu")
    for name, part in parts(packed).items():
        part.copy_(strays[name])
    return {**buffers, **parts(packed.to(device))}
