"""Which solves of a program are measured: the first of a model, and later ones now and then."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import weakref
from collections.abc import Callable, Hashable

import torch
from torch import Tensor

from ..stepping.dynamics import Dynamics
from .sampling import Measurement

LATER_SHARE = 0.07  # Of a loop's cost. The promise is a tenth, and costs are only estimates.
_MOST_VARIANTS = 4  # Beyond these, new numbers in one model are a sweep or a loop.
_MOST_REMEMBERED = 16
_FEW_ENTRIES = 16  # So few are quicker to list than to sum.


@dataclasses.dataclass
class History:
    """Of the solves of one model with about the same steps, whatever its numbers are."""

    credit: float = 0.0  # Seconds that its solves have earned for the next measurement.
    price: float = 0.0  # Of the last one.
    compiled: bool = False
    last: Measurement | None = None
    by_inputs: dict[Hashable, Measurement] = dataclasses.field(default_factory=dict)
    continuous: tuple[Hashable, int] = None, 0  # A model with no jump, and for how many solves.
    _variants: list[Hashable] = dataclasses.field(default_factory=list)
    _model: Callable[[], object] = object

    def is_new(self, dynamics: Dynamics) -> bool:
        """Whether this solve counts as a first one: it has other Python numbers, other steps, or
        another model object that is not being trained. It is noted as seen."""
        inspection = dynamics.model.inspection
        variant = inspection.scalars, repr(dynamics.solver)
        same = self._model() is inspection.sde
        with contextlib.suppress(TypeError):  # It has slots.
            self._model = weakref.ref(inspection.sde)
        known = variant in self._variants and (same or dynamics.model.differentiable)
        if known or len(self._variants) == _MOST_VARIANTS:
            return False
        self._variants.append(variant)
        return True

    def remember(self, inputs: Hashable, measurement: Measurement) -> None:
        self.last = measurement
        if inputs is not None:
            recent = list(self.by_inputs.items())[1 - _MOST_REMEMBERED :]
            self.by_inputs = dict([*recent, (inputs, measurement)])


@functools.lru_cache(maxsize=256)
def _history(_: Hashable) -> History:
    return History()


forget = _history.cache_clear


def history_of(dynamics: Dynamics) -> History:
    """A loop may draw its times at random, so the span and the step count only roughly."""
    model, inspection = dynamics.model, dynamics.model.inspection
    structure: Hashable = model.key
    if inspection.obstacle:
        code = getattr(getattr(inspection.sde, "f", None), "__code__", None)
        structure = code, type(inspection.sde).__qualname__, model.d, *inspection.functions
    sizes = (round(math.log2(x)) for x in (dynamics.schedule.span, dynamics.solver.h_max))
    return _history((structure, model.dtype, *dynamics.rule_types, *sizes))


def inputs_of(dynamics: Dynamics, y0: Tensor) -> Hashable:
    """Equal for solves that differ in their noise alone, or None if that cannot be told."""
    model, bindings = dynamics.model, dynamics.model.inspection.recording.analysis.bindings
    if model.inspection.obstacle or not (solver := dynamics.method.identity):
        return None
    limits = (model.domain.lower, model.domain.upper) if model.domain else ()
    tensors = y0, dynamics.schedule.times, *limits, *bindings.tensors
    return model.inspection.scalars, solver, *map(_checksum, tensors)


def _checksum(x: Tensor) -> Hashable:
    """Sums with and without weights, which no step of an optimiser and no reordering keeps."""
    values = x.detach().to_dense().flatten()
    if len(values) <= _FEW_ENTRIES:
        return x.shape, repr(values.tolist())
    values = values if values.is_floating_point() or values.is_complex() else values.double()
    sums = values.nan_to_num(1, 2, 3).cumsum(0)
    return x.shape, *torch.stack([sums[-1:].sum(), sums.sum()]).tolist()
