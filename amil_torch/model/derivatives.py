"""A function of the state at one point, with products of its Jacobian. No Jacobian is formed."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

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

    def vjp(self, u: Tensor) -> Tensor:
        """Costs one `jvp` for each coordinate, and takes the rows to be independent."""
        units = torch.eye(self.y.shape[1], dtype=self.y.dtype, device=self.y.device)
        columns = (self.jvp(unit.expand_as(self.y)) for unit in units)
        return torch.stack([(u * column).flatten(1).sum(1) for column in columns], 1)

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
            self.input = y.view_as(y) if y.requires_grad else y.detach().requires_grad_()
            first = _next_node_number()
            self.output = function(self.input)
            self._numbers = range(first, _next_node_number())
        self.value = self.output if self.keep_graph else self.output.detach()

    def jvp(self, v: Tensor) -> Tensor:
        if not self._has_custom_backward:
            with contextlib.suppress(RuntimeError):
                return self._mend(self._gradient(*self._transpose, v, self.keep_graph), v)
        return self._differences(Linearisation.jvp, v)

    def vjp(self, u: Tensor) -> Tensor:
        try:
            return self._gradient(self.output, self.input, u, self.keep_graph)
        except RuntimeError:
            if self.joint:
                raise
            return self._differences(Linearisation.vjp, u)

    def jvp_or_vjp(self, v: Tensor) -> Tensor:
        if not (self.keep_graph and self._has_custom_backward):
            with contextlib.suppress(RuntimeError):
                return self._mend(self._gradient(self.output, self.input, v, self.keep_graph), v)
        return self._differences(Linearisation.jvp, v)

    def _differences(self, product: Callable[[Linearisation, Tensor], Tensor], v: Tensor) -> Tensor:
        with torch.set_grad_enabled(self.keep_graph):
            return product(Linearisation(self.function, self.y, self.joint), v)

    def _gradient(self, output: Tensor, source: Tensor, u: Tensor, keep_graph: bool) -> Tensor:
        if not output.requires_grad:
            return torch.zeros_like(source)
        first = _next_node_number()
        # On this thread, no device threads start and the new nodes take this thread's numbers.
        with torch.autograd.set_multithreading_enabled(False), _allowing_nan():
            (found,) = torch.autograd.grad(
                output, source, u, retain_graph=True, create_graph=keep_graph, allow_unused=True
            )
        if found is None:
            return torch.zeros_like(source)
        if self._singular:
            for node in _nodes(found, range(first, _next_node_number())):
                node.register_hook(_zero_nan)
        return found

    @functools.cached_property
    def _transpose(self) -> tuple[Tensor, Tensor]:
        """Jᵀu and u. The derivative of the one by the other is the Jacobian again."""
        with torch.enable_grad():
            u = self.output.clone().zero_()  # Not a leaf, for the same reason as the input.
            return self._gradient(self.output, self.input, u, True), u

    @functools.cached_property
    def _has_custom_backward(self) -> bool:
        """On the way from the state. Differentiating such a backward may give zero, silently."""
        nodes = _nodes(self.output, self._numbers)
        custom = [node for node in nodes if isinstance(node, BackwardCFunction)]
        if not custom:
            return False
        reached = {torch.autograd.graph.get_gradient_edge(self.input).node}
        for node in sorted(nodes, key=lambda node: node._sequence_nr()):
            if any(parent in reached for parent, _ in node.next_functions):
                reached.add(node)
        return not reached.isdisjoint(custom)

    def _mend(self, product: Tensor, v: Tensor) -> Tensor:
        """Autograd gives 0/0 at points such as √0, even along a direction that is zero."""
        if all_finite(product):
            return product
        with torch.no_grad():
            by_differences = Linearisation.jvp(self, v)
        return torch.where(product.abs() < math.inf, product, by_differences)


def _next_node_number() -> int:
    """Each thread numbers the autograd nodes that it makes."""
    return torch._C._autograd._get_sequence_nr()


def _nodes(result: Tensor, numbers: range) -> set[Any]:
    """The part of the graph behind `result` that was made while these numbers were given out."""
    found: set[Any] = set()
    stack = [result.grad_fn]
    while stack:
        node = stack.pop()
        if node and node not in found and node._sequence_nr() in numbers:
            found.add(node)
            stack += [parent for parent, _ in node.next_functions]
    return found


def _zero_nan(gradients: Any, _: Any) -> Any:
    """Makes 0/0 count as 0 when a derivative is differentiated, as it does in a kernel."""
    return tuple(x if x is None else torch.where(x.isnan(), 0, x) for x in gradients)


@contextlib.contextmanager
def _allowing_nan() -> Iterator[None]:
    """Keeps detect_anomaly from raising on a product that is about to be mended."""
    if not (torch.is_anomaly_enabled() and torch.is_anomaly_check_nan_enabled()):
        yield
        return
    # The switch serves all threads, so what another one left there must not be put back.
    torch.set_anomaly_enabled(True, False)
    try:
        yield
    finally:
        torch.set_anomaly_enabled(True, True)
