"""What the fused engine refuses before it traces a step, each time with the reason."""

from __future__ import annotations

import torch
from torch import Tensor

from ..compiler.frontend.lowering import unsupported
from ..compiler.gpu import device
from ..compiler.ir.graph import Unsupported
from ..model.coefficients import Coefficients
from ..noise.external import ExternalSource
from ..solvers import Solver
from ..stepping.dynamics import Dynamics
from .eager.fixed_steps import mesh_is_known
from .fused.size import size_of_step

_MOST_CODE = 12_000  # Beyond this, compiling takes minutes.
_MOST_WORK = 400_000  # Beyond this, the tensors of one step are far too large for the caches.
_MOST_WEIGHTS = 50_000  # The backward pass keeps their sums for each lane of each task.
_MOST_CHANNELS = 2_000  # Tracing makes a matrix of areas, even where they are all zero.
_MOST_BYTES_AHEAD = 2**28  # The eager engine holds only a few of a Brownian object's increments.


def may_compile(engine: str, y0: Tensor) -> bool:
    """Whether the user's `engine` allows a kernel. On a GPU it takes their explicit word."""
    return engine == "fused" or (engine == "auto" and not device.is_gpu(y0))


def require_compilable(dynamics: Dynamics, y0: Tensor) -> None:
    _check_device(y0)
    if isinstance(dynamics.noise, ExternalSource):
        _check_drawing_ahead(dynamics, dynamics.noise)
    is_uneven = dynamics.solver.adaptive or dynamics.schedule.per_path or dynamics.model.marks
    if dynamics.shared_clock and is_uneven:
        raise Unsupported(dynamics.model.inspection.obstacle or "it has no shared clock")
    _check_model(dynamics.model, dynamics.solver, dynamics.model.differentiable)


def is_compilable(model: Coefficients, solver: Solver, y0: Tensor) -> bool:
    """With the library's own noise, a clock for each path, and no gradients."""
    try:
        _check_device(y0)
        _check_model(model, solver, differentiable=False)
    except Unsupported:
        return False
    return True


def _check_device(y0: Tensor) -> None:
    if not (y0.is_cpu or device.is_gpu(y0)):
        raise Unsupported(f"it compiles for the CPU and for NVIDIA GPUs, and y0 is on {y0.device}")
    if device.is_gpu(y0) and torch.version.hip:
        raise Unsupported("it compiles for NVIDIA GPUs, and this torch is built for AMD's ROCm")


def _check_model(model: Coefficients, solver: Solver, differentiable: bool) -> None:
    inspection = model.inspection
    if inspection.obstacle:
        raise Unsupported(inspection.obstacle)
    if differentiable and not all(inspection.has_taped_gradients.values()):
        raise Unsupported("the model detaches or has its own backward, and gradients are needed")
    _check_size(model, solver, differentiable)
    for program in inspection.programs.values():
        if reason := unsupported(program):
            raise Unsupported(reason)


def _check_drawing_ahead(dynamics: Dynamics, noise: ExternalSource) -> None:
    if not mesh_is_known(dynamics):
        raise Unsupported("a torchsde Brownian object compiles only with fixed steps for all paths")
    if (size := noise.bytes_ahead) > _MOST_BYTES_AHEAD:
        raise Unsupported(
            f"the increments of the torchsde Brownian object would take {size >> 20} MiB, over "
            f"the limit of {_MOST_BYTES_AHEAD >> 20}"
        )


def _check_size(model: Coefficients, solver: Solver, differentiable: bool) -> None:
    size = size_of_step(model)
    inputs = (x for program in model.inspection.programs.values() for x in program.inputs)
    weights = sum(x.tensor.numel() for x in inputs if x.tensor.requires_grad and not x.per_row)
    for count, what, limit in (
        (size.code, "operations to unroll", _MOST_CODE),
        (size.work, "operations", _MOST_WORK),
        (weights * differentiable, "trainable numbers", _MOST_WEIGHTS),
        (model.m * solver.uses_area, "channels of noise", _MOST_CHANNELS),
    ):
        if count > limit:
            raise Unsupported(f"a step has about {count} {what}, over the limit of {limit}")
