"""What a Lévy-area generator implements."""

from __future__ import annotations

import bisect
import math

from torch import Tensor, nn

from .. import contracts
from ..arguments import real_number, whole_number
from ..devices import require_memory
from .increment import Increment
from .philox import MOST_DRAWS, Normals

COPIES_OF_AREAS = 3  # A sum, its transpose's difference from it, and that to scale.


def relative_step(h: float, span: float) -> float:
    """The step to choose an area's terms for.

    Their rule takes a span of about 1. A shorter span counts as the unit of time, so that a model
    in seconds that lasts a nanosecond draws what it does in nanoseconds.
    """
    return h / span if 0 < span < 1 else h


def require_areas(batch: int, dW: Tensor, m: int) -> None:
    """For the functions that return areas, in the dtype and on the device of `dW`."""
    require_memory(
        COPIES_OF_AREAS * batch * m * m * dW.element_size(),
        dW.device,
        lambda: (f"Drawing Lévy areas of shape {(batch, m, m)}", "Draw fewer paths at once."),
    )


class LevyArea(nn.Module):
    """Draws the Lévy areas of a step, given its Brownian increment.

    `terms` fixes the length of the generator's series. By default it is the shortest for which
    the error bound is at most h^(3/2), as strong order 1 requires. Where a solve's span is below 1,
    h is measured in spans.
    """

    def __init__(self, terms: int | None = None) -> None:
        super().__init__()
        self.terms = None if terms is None else whole_number("terms", terms, 1, MOST_DRAWS)

    def forward(self, h: Tensor, dW: Tensor, normals: Normals, terms: int) -> Tensor:
        """The areas (batch, m, m). `normals(k, *shape)` is the k-th independent standard draw."""
        raise NotImplementedError(f"{type(self).__name__} must define forward.")

    def error_bound(self, h: float, m: int, terms: int) -> float | None:
        """A bound on the L² error of an entry, or None if the generator has none."""
        return None

    def cost(self, m: int, terms: int) -> int:
        """How many normal numbers one step of one path takes."""
        return m * m * terms

    def terms_for(self, h: float, m: int) -> int:
        if self.terms is not None:
            return self.terms

        def enough(terms: int) -> bool:
            bound: float = contracts.number(self, "error_bound", self.error_bound(h, m, terms) or 0)
            return bound <= h * math.sqrt(h) * (1 + 1e-12)

        if not enough(MOST_DRAWS):
            raise ValueError(
                f"{type(self).__name__} needs more than {MOST_DRAWS} terms at a step of {h:g}. "
                "Use a larger smallest step, another levy_area, or set its `terms`."
            )
        return 1 + bisect.bisect_left(range(1, MOST_DRAWS), True, key=enough)

    def sample(self, dW: Tensor, h: float, seed: int | None = None) -> Increment:
        """Draws areas for the increments `dW` (batch, m) of steps of length `h`, with no SDE."""
        h = real_number("h", h, above=0)
        if not isinstance(dW, Tensor) or dW.dim() != 2 or not dW.is_floating_point():
            raise ValueError("dW must be a floating-point tensor of shape (batch, m).")
        require_areas(len(dW), dW, dW.shape[1])
        steps = dW.new_full((len(dW), 1), h)
        normals = Normals.for_rows(seed, dW)
        return Increment(steps, dW, drawn(self, steps, dW, normals, self.terms_for(h, dW.shape[1])))

    def extra_repr(self) -> str:
        return "" if self.terms is None else f"terms={self.terms}"


def drawn(generator: LevyArea, h: Tensor, dW: Tensor, normals: Normals, terms: int) -> Tensor:
    return contracts.areas(generator, generator(h, dW, normals, terms), dW)
