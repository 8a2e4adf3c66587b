"""A function of the state at one point, with products of its Jacobian. No Jacobian is formed."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import disable_saved_tensors_hooks

from .. import internals
from ..rows import all_finite, independent, jvp, vjp
from . import backward

StateFunction = Callable[[Tensor], Tensor]

# In all the products of one batched call. On the CPU a larger one is slower, out of the caches.
_MOST_NUMBERS, _MOST_NUMBERS_ON_A_DEVICE = 2**18, 2**24
_NEAR_ZERO = 0.01  # Of a coordinate's unit. Below it, a relative step would drown in rounding.


class Linearisation:
    """By central differences, for a function that autograd cannot see through.

    With `joint`, one difference step serves all rows, as a function that couples them needs.
    """

    units: Callable[[], tuple[float, ...]] = staticmethod(lambda: (1.0,))
    """Gives each coordinate's order of magnitude, for the difference step where it is near zero."""

    def __init__(self, function: StateFunction, y: Tensor, joint: bool = False) -> None:
        self.function, self.y, self.joint = function, y, joint

    @functools.cached_property
    def value(self) -> Tensor:
        return self.function(self.y)

    def jvp(self, v: Tensor) -> Tensor:
        y, limits = self.y, torch.finfo(self.y.dtype)
        scale = y.abs() + _NEAR_ZERO * y.new_tensor(self.units())
        reach = (v.abs() / scale).detach().amax(1, keepdim=True)
        reach = reach.max().expand_as(reach) if self.joint else reach
        step = limits.eps ** (1 / 3) / torch.where(reach > limits.tiny, reach, 1)
        change = self.function(y + step * v) - self.function(y - step * v)
        slope = change / (2 * step.view(-1, *[1] * (change.dim() - 1)))
        # At the edge of the domain there is no derivative, and the scheme does without it.
        return torch.where(slope.isnan(), 0, slope)

    def jvp_or_vjp(self, v: Tensor) -> Tensor:
        """The cheaper one, for a diagonal Jacobian or where only the spectrum counts."""
        return self.jvp(v)

    def jvp_of_columns(self, directions: Tensor) -> Iterable[Tensor]:
        """For a matrix-valued function: each column's derivative along that of `directions`."""
        return (self.jvp(directions[:, :, i])[:, :, i] for i in range(directions.shape[2]))


class Traced(Linearisation):
    """By differentiation of the scalar graph."""

    @functools.cached_property
    def _marked(self) -> Tensor:
        return independent(self.y)

    @functools.cached_property
    def value(self) -> Tensor:
        return self.function(self._marked)

    def jvp(self, v: Tensor) -> Tensor:
        return jvp(self.value, self._marked, v)

    def vjp(self, u: Tensor) -> Tensor:
        return vjp(self.value, self._marked, u)


class Autograd(Linearisation):
    """By reverse mode, which costs less per call than torch's forward mode does.

    Differences stand in where an operation lacks a derivative that a product needs.
    With `differentiable`, the results carry a graph even if `y` has none. `singular` is for a
    function with roots or norms, whose second derivatives autograd makes NaN at zero.
    """

    def __init__(
        self,
        function: StateFunction,
        y: Tensor,
        differentiable: bool,
        joint: bool = False,
        singular: bool = False,
    ) -> None:
        super().__init__(function, y, joint)
        self.keep_graph = torch.is_grad_enabled() and (differentiable or y.requires_grad)
        self._singular = singular and self.keep_graph
        with torch.enable_grad():
            # Autograd searches no deeper than its source, so a leaf would cost the whole history.
            self.input = (y if y.requires_grad else y.detach().requires_grad_()).view_as(y)
            self.output = function(self.input)
        self._end = internals.next_node_number()
        self.value = self.output if self.keep_graph else self.output.detach()

    def jvp(self, v: Tensor) -> Tensor:
        if not self._has_custom_backward:
            with contextlib.suppress(RuntimeError):
                return self._mend(self._gradient(*self._transpose, v, self.keep_graph), v)
        return self._differences(v)

    def jvp_of_columns(self, directions: Tensor) -> Iterable[Tensor]:
        stacked = directions.movedim(2, 0).contiguous()
        if self._batching_pays(stacked) and all(map(backward.is_batchable, self._nodes)):
            with contextlib.suppress(RuntimeError):
                ends = self._transpose
                # This raises under a checkpoint, which would run the whole solve again inside vmap.
                with disable_saved_tensors_hooks("in vmap"):
                    products = self._gradient(*ends, stacked, self.keep_graph, batched=True)
                if all_finite(products):
                    return products.diagonal(0, 0, 3).unbind(2)
        return super().jvp_of_columns(stacked.movedim(0, 2))

    def _batching_pays(self, stacked: Tensor) -> bool:
        m, on_cpu = len(stacked), stacked.is_cpu
        most = _MOST_NUMBERS if on_cpu else _MOST_NUMBERS_ON_A_DEVICE
        # Entering vmap takes as long as a small product without a graph.
        return m >= (3 if on_cpu and not self.keep_graph else 2) and m * stacked.numel() <= most

    def vjp(self, u: Tensor) -> Tensor:
        try:
            return self._gradient(self.output, self.input, u, self.keep_graph)
        except RuntimeError:
            if self.joint:  # One difference cannot serve all rows then.
                raise
        units = torch.eye(self.y.shape[1], dtype=self.y.dtype, device=self.y.device)
        columns = (self._differences(unit.expand_as(self.y)) for unit in units)
        return torch.stack([(u * column).flatten(1).sum(1) for column in columns], 1)

    def jvp_or_vjp(self, v: Tensor) -> Tensor:
        if not (self.keep_graph and self._has_custom_backward):
            with contextlib.suppress(RuntimeError):
                return self._mend(self._gradient(self.output, self.input, v, self.keep_graph), v)
        return self._differences(v)

    def _differences(self, v: Tensor) -> Tensor:
        with torch.set_grad_enabled(self.keep_graph):
            return super().jvp(v)

    def _gradient(
        self, output: Tensor, source: Tensor, u: Tensor, keep_graph: bool, batched: bool = False
    ) -> Tensor:
        """If `batched`, u and the result have one more axis in front."""

        def product(u: Tensor) -> Tensor:
            found = (
                backward.product(output, source, u, keep_graph) if output.requires_grad else None
            )
            return torch.zeros_like(source) if found is None else found

        first = internals.next_node_number()
        found: Tensor = torch.vmap(product)(u) if batched else product(u)
        if self._singular:
            backward.zero_nan_gradients(found, range(first, internals.next_node_number()))
        return found

    @functools.cached_property
    def _transpose(self) -> tuple[Tensor, Tensor]:
        """Jᵀu and u. The derivative of the one by the other is the Jacobian again."""
        with torch.enable_grad():
            u = self.output.clone().zero_()  # Not a leaf, for the same reason as the input.
            return self._gradient(self.output, self.input, u, True), u

    @functools.cached_property
    def _nodes(self) -> list[Any]:
        """On the way from the state."""
        return backward.nodes_between(self.input, self.output, self._end)

    @functools.cached_property
    def _has_custom_backward(self) -> bool:
        """Differentiating such a backward may give zero, silently."""
        return any(map(backward.is_custom, self._nodes))

    def _mend(self, product: Tensor, v: Tensor) -> Tensor:
        """Autograd gives 0/0 at points such as √0, even along a direction that is zero."""
        if all_finite(product):
            return product
        if not self._singular and product.flatten(1).isnan().any(1).all():
            return self._differences(v)  # An operation's formula fails everywhere, with its graph.
        with torch.no_grad():
            by_differences = Linearisation.jvp(self, v)
        return torch.where(product.abs() < math.inf, product, by_differences)
