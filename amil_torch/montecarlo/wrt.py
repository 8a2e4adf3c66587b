"""The tensors that an estimate is differentiated by, and how they reach the model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .results import Array
from .sampling import Experiment
from .stand_ins import Inputs, flat, real, unflat


class Wrt:
    """`tensors` are the user's. The experiment `reads` them, or tensors computed from them."""

    def __init__(self, given: Any, experiment: Experiment, y0: Any) -> None:
        self.tensors = _checked(given)
        read = experiment.reads(thorough=True)
        read[0] = y0 if isinstance(y0, Tensor) else read[0]
        reached = [self._sources(x) for x in read]
        for k, x in enumerate(self.tensors):
            if not any(k in sources for sources in reached):
                raise ValueError(
                    f"Nothing reads wrt[{k}], of shape {tuple(x.shape)}: neither y0, the model, "
                    "the event, the jumps nor the statistic. Pass the very tensor that they use. "
                    "If they use one computed from it, set requires_grad before computing that."
                )
            if others := self._sources(x) - {k}:
                raise ValueError(
                    f"wrt[{k}] is computed from wrt[{min(others)}]. Pass only one of them."
                )
        self._indices = [i for i, sources in enumerate(reached) if sources]
        self.reads = [read[i] for i in self._indices]
        self.values = flat(self.tensors)

    def _sources(self, x: Tensor) -> set[int]:
        """The indices of the user's tensors that `x` is, or is computed from."""
        found = {k for k, other in enumerate(self.tensors) if other is x}
        tracked = [k for k, other in enumerate(self.tensors) if other.requires_grad]
        if x.grad_fn is None or not tracked:
            return found
        sources = [self.tensors[k] for k in tracked]
        slopes = torch.autograd.grad(x, sources, torch.ones_like(x), True, allow_unused=True)
        return found | {k for k, slope in zip(tracked, slopes, strict=True) if slope is not None}

    def inputs(self) -> Inputs:
        return Inputs(self._indices, [[x] for x in self.reads])

    def pulled_back(self, slopes: Array) -> Array:
        """From slopes (k, numbers read) to those by the user's tensors."""
        if self._reads_them_all_directly:
            return slopes
        return np.stack([flat(self._pull(unflat(row, self.reads))) for row in slopes])

    def pushed_forward(self, direction: Array) -> Array:
        """How the tensors that are read move, to first order, if the user's move so."""
        if self._reads_them_all_directly:
            return direction
        with torch.enable_grad():
            weights = [torch.zeros_like(x, requires_grad=True) for x in self.reads]
            pairs = zip(self._pull(weights, True), unflat(direction, self.tensors), strict=True)
            total = sum((real(a) * real(b)).sum() for a, b in pairs)
            assert isinstance(total, Tensor)
            return flat(torch.autograd.grad(total, weights, materialize_grads=True))

    @property
    def _reads_them_all_directly(self) -> bool:
        return list(map(id, self.reads)) == list(map(id, self.tensors))

    def _pull(self, weights: Sequence[Tensor], create_graph: bool = False) -> list[Tensor]:
        totals = [torch.zeros_like(x) for x in self.tensors]
        for read, weight in zip(self.reads, weights, strict=True):
            for k in self._sources(read):
                if (x := self.tensors[k]) is not read:
                    (weight_of_x,) = torch.autograd.grad(read, x, weight, True, create_graph)
                totals[k] = totals[k] + (weight if x is read else weight_of_x)
        return totals


def _checked(given: Any) -> list[Tensor]:
    tensors = [given] if isinstance(given, Tensor) or not np.iterable(given) else list(given)
    for k, x in enumerate(tensors):
        if not isinstance(x, Tensor) or not (x.is_floating_point() or x.is_complex()):
            found = x.dtype if isinstance(x, Tensor) else type(x).__name__
            raise TypeError(
                f"wrt[{k}] must be a floating-point tensor that the model reads, not {found}. "
                "Write a parameter as torch.tensor(0.2), and use that in the model."
            )
    if not tensors or len(set(map(id, tensors))) < len(tensors):
        raise ValueError("wrt must list at least one tensor, and none of them twice.")
    return tensors


class WithGradients(torch.autograd.Function):
    """The mean, with the estimated gradients as its derivatives."""

    @staticmethod
    def forward(ctx: Any, mean: Tensor, gradients: Sequence[Tensor], *wrt: Tensor) -> Tensor:
        ctx.gradients, ctx.wrt_is_complex = gradients, [x.is_complex() for x in wrt]
        return mean.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_mean: Tensor) -> tuple[Tensor | None, ...]:
        found = []
        for gradient, is_complex in zip(ctx.gradients, ctx.wrt_is_complex, strict=True):
            weights = by_mean.conj().to(gradient).flatten()
            rows = gradient.reshape(len(weights), *gradient.shape[by_mean.dim() :])
            total = (weights.view(-1, *[1] * (rows.dim() - 1)) * rows).sum(0)
            found.append(total if is_complex else total.real)
        return None, None, *found
