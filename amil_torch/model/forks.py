"""Products with a Jacobian in a forked process, where torch may refuse every backward pass.

On a machine with an accelerator, the first backward pass starts a thread for each device, even if
all tensors are on the CPU. A process that is forked after that, such as a DataLoader's worker, has
lost those threads. Forward mode needs none, and gives the same products, but more slowly.
"""

from __future__ import annotations

import contextlib
import functools

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from .. import internals
from ..context import register_at_fork
from ..errors import warn
from . import backward
from .derivatives import Autograd, Linearisation, StateFunction

_MOST_NUMBERS = 2**20  # In the directions of one batched call.


@functools.cache
def backward_is_refused() -> bool:
    try:
        with torch.enable_grad():
            x = torch.ones((), device="cpu", requires_grad=True)
            torch.autograd.grad(-x, x)
    except RuntimeError as error:
        return "fork" in str(error)
    return False


register_at_fork(after_in_child=backward_is_refused.cache_clear)


def warn_of_departure(what: str) -> None:
    warn(
        "torch refuses backward passes in this forked process, so the solver differentiates the "
        f"model in another way. The model {what}, so its paths may differ from those in the "
        'parent. Start the workers with "spawn" or "forkserver".'
    )


def _pushed(function: StateFunction, y: Tensor, v: Tensor) -> Tensor:
    # Without grad mode, a model that fails may be called again on a detached state.
    with internals.forward_mode_lock, torch.enable_grad():
        product: Tensor = torch.func.jvp(function, (y.contiguous(),), (v.contiguous(),))[1]
    return product


class Nested(Linearisation):
    """Within a product of `ForwardMode`, as for the Stratonovich correction in a drift."""

    def jvp(self, v: Tensor) -> Tensor:
        return _pushed(self.function, self.y, v)


class ForwardMode(Autograd):
    """Differences stand in where an operation has no formula for forward mode."""

    def __init__(
        self, function: StateFunction, y: Tensor, differentiable: bool, joint: bool, singular: bool
    ) -> None:
        hooks = RemovableHandle.next_id
        super().__init__(function, y, differentiable, joint, singular)
        if RemovableHandle.next_id != hooks or self._has_custom_backward:
            warn_of_departure("has a hook or a backward method of its own")

    def jvp(self, v: Tensor) -> Tensor:
        with contextlib.suppress(RuntimeError):
            product = _pushed(self.function, self.y, v)
            return self._mend(product if self.keep_graph else product.detach(), v)
        return self._differences(v)

    def jvp_or_vjp(self, v: Tensor) -> Tensor:
        return self.jvp(v)

    def _batching_pays(self, stacked: Tensor) -> bool:
        return False

    def vjp(self, u: Tensor) -> Tensor:
        """It takes a product for each coordinate, and for each row too if they are `joint`."""
        y = self.y
        rows, size = (1, y.numel()) if self.joint else y.shape
        positions = torch.arange(size, device=y.device)

        def entry(jvp: StateFunction, position: Tensor) -> Tensor:
            unit = (positions == position).to(y.dtype).expand(rows, size).reshape(y.shape)
            return (u * jvp(unit)).detach().reshape(rows, -1).sum(1)

        if all(map(backward.is_batchable, self._nodes)):
            batched = functools.partial(entry, functools.partial(_pushed, self.function, y))
            chunk = max(1, _MOST_NUMBERS // y.numel())
            with contextlib.suppress(RuntimeError):
                found: Tensor = torch.vmap(batched, out_dims=1, chunk_size=chunk)(positions)
                return found.reshape(y.shape)
        return torch.stack([entry(self.jvp, position) for position in positions], 1).view(y.shape)
