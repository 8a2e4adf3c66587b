"""A function of the state at one point, with products of its Jacobian. No Jacobian is formed."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..rows import all_finite, independent, jvp, vjp

StateFunction = Callable[[Tensor], Tensor]


class Linearisation:
    """By central differences, for a function that autograd cannot see through.

    With `joint`, one difference step serves all rows, as a function that couples them needs.
    """

    def __init__(self, function: StateFunction, y: Tensor, joint: bool = False) -> None:
        self.function, self.y, self.joint = function, y, joint

    @functools.cached_property
    def value(self) -> Tensor:
        return self.function(self.y)

    def jvp(self, v: Tensor) -> Tensor:
        y, limits = self.y, torch.finfo(self.y.dtype)
        reach = (v.abs() / (y.abs() + 0.01)).detach().amax(1, keepdim=True)
        reach = reach.max().expand_as(reach) if self.joint else reach
        step = limits.eps ** (1 / 3) / torch.where(reach > limits.tiny, reach, 1)
        change = self.function(y + step * v) - self.function(y - step * v)
        slope = change / (2 * step.view(-1, *[1] * (change.dim() - 1)))
        # At the edge of the domain there is no derivative, and the scheme does without it.
        return torch.where(slope.isnan(), 0, slope)

    def jvp_or_vjp(self, v: Tensor) -> Tensor:
        """The cheaper one, for a diagonal Jacobian or where only the spectrum counts."""
        return self.jvp(v)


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
            attached = self.keep_graph and y.requires_grad
            self.input = y.view_as(y) if attached else y.detach().requires_grad_()
            self.output = function(self.input)
        self.value = self.output if self.keep_graph else self.output.detach()

    def _gradient(self, output: Tensor, source: Tensor, u: Tensor, keep_graph: bool) -> Tensor:
        if not output.requires_grad:
            return torch.zeros_like(source)
        first_new_node = torch._C._autograd._get_sequence_nr()
        (found,) = torch.autograd.grad(
            output, source, u, retain_graph=True, create_graph=keep_graph, allow_unused=True
        )
        if found is None:
            return torch.zeros_like(source)
        if self._singular:
            _zero_nan_gradients(found, first_new_node)
        return found

    def vjp(self, u: Tensor) -> Tensor:
        return self._gradient(self.output, self.input, u, self.keep_graph)

    @functools.cached_property
    def _transpose(self) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            u = torch.zeros_like(self.output, requires_grad=True)
            return self._gradient(self.output, self.input, u, True), u

    def jvp(self, v: Tensor) -> Tensor:
        return self._mend(self._gradient(*self._transpose, v, self.keep_graph), v)

    def jvp_or_vjp(self, v: Tensor) -> Tensor:
        return self._mend(self.vjp(v), v)

    def _mend(self, product: Tensor, v: Tensor) -> Tensor:
        """Autograd gives 0/0 at points such as √0, even along a direction that is zero."""
        if all_finite(product):
            return product
        with torch.no_grad():
            by_differences = Linearisation.jvp(self, v)
        return torch.where(product.abs() < math.inf, product, by_differences)


def _zero_nan_gradients(derivative: Tensor, first_node: int) -> None:
    """Makes 0/0 count as 0 when this derivative is differentiated, as it does in a kernel."""

    def hook(gradients: Any, _: Any) -> Any:
        return tuple(x if x is None else torch.where(x.isnan(), 0, x) for x in gradients)

    seen, stack = set(), [derivative.grad_fn]
    while stack:
        node = stack.pop()
        if node and node not in seen and node.next_functions and node._sequence_nr() >= first_node:
            seen.add(node)
            node.register_hook(hook)
            stack += [parent for parent, _ in node.next_functions]
