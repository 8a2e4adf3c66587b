"""An observer records what a check needs to know of the steps. It has no say in them."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .state import Move, StepInput

# In steps. The first probe comes when a large start has died down.
PROBE_FIRST, PROBE_PERIOD = 8, 32


class Observer:
    """Its memory is nested tuples of tensors (batch, k). It costs an ordinary step nothing."""

    def start(self, dynamics: Any, first: StepInput, /) -> Any:
        """The first memory, or None if this solve needs none."""
        raise NotImplementedError

    def probed(self, dynamics: Any, memory: Any, now: StepInput, earlier: Tensor, /) -> Any:
        """Once in PROBE_PERIOD steps. `earlier` is the time PROBE_FIRST steps ago."""
        return memory

    def settled(self, dynamics: Any, memory: Any, before: StepInput, move: Move, /) -> Any:
        """After a move that landed on an output time, took the backstop or stopped."""
        return memory
