"""Lets a model's functions share the calls that they have in common at one time and state."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..rows import map_tensors

Results = dict[Any, Any]
"""Of the model's methods at one point. Whoever knows that the point is the same keeps them."""


class SharedCalls:
    """f and g may be two results of one method, and the integrand of `logqp` needs both."""

    def __init__(self) -> None:
        self.in_use = False
        self._results: Results | None = None
        self._copies = True

    def around(self, method: Callable[[Tensor, Tensor], Any]) -> Callable[[Tensor, Tensor], Any]:
        self.in_use = True

        def shared(t: Tensor, y: Tensor) -> Any:
            results, key = self._results, (method, torch.is_grad_enabled(), y.requires_grad)
            if results is None:
                return method(t, y)
            if key not in results:
                value = method(t, y)
                value = tuple(value) if isinstance(value, list) else value
                results[key] = map_tensors(torch.clone, value) if self._copies else value
            return results[key]

        return shared

    def using(self, results: Results, copies: bool, call: Callable[[], Tensor]) -> Tensor:
        """`copies` is for a model that may fill the same buffer again in its next call."""
        self._results, self._copies = results, copies
        try:
            return call()
        finally:
            self._results = None
