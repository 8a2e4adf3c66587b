"""The tests of a generator of Lévy areas, against the exact law of A given ΔW.

Samples have a fixed seed, and are in units of their step: A/h, and z = ΔW/√h.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..interfaces import LevyArea
from ..noise.philox import Normals
from ..solvers import FixedStep
from . import common
from .models import MODELS, column, normal
from .report import Result, Tests, judged

_M, _ROWS, _STEPS = 4, 2**15, (2**-2, 2**-6)
_MANY_TERMS = 64  # They leave the slowest known series less than 2% short of its variance.
_SHORTFALL = 0.02
_DEVIATIONS = 5  # Standard errors of a sample mean that count as chance.
_CHANCE = 0.01  # What sampling may add to `distance`. Exact areas give less than half of it.
_BINS = 4
_ACROSS = (_M - 1) * (_M + 1) / 12  # E‖A z‖²/‖z‖², since each entry across z has (1 + ‖z‖²)/12.


class _Sample(NamedTuple):
    """Of the entries above the diagonal, with the axes (row, entry)."""

    areas: Tensor
    zi: Tensor
    zj: Tensor
    across: Tensor  # ‖A z‖²/‖z‖² over its exact mean, which sees how the entries are correlated.

    @property
    def variance(self) -> Tensor:
        return (self.zi.square() + self.zj.square() + 1) / 12

    def binned(self, x: Tensor) -> Tensor:
        """With the axes (bin, row, entry), from short increments to long ones."""
        return x.gather(0, self.variance.argsort(0)).reshape(_BINS, -1, x.shape[1])

    @property
    def distance(self) -> float:
        """The least L² error that areas with this law can have, whatever they are paired with."""
        spreads = [self.binned(x).mean(1).sqrt() for x in (self.areas.square(), self.variance)]
        ordered = self.areas.flatten().sort().values
        levels = (torch.arange(len(ordered)).double() + 0.5) / len(ordered)
        gaps = ordered - (levels * math.pi / 2).tan().log() / math.pi  # The quantiles of sech.
        tail = len(gaps) // 1000  # The sample's own tails are too rough.
        bounds = (
            (spreads[0] - spreads[1]).square().mean().sqrt(),
            gaps[tail:-tail].square().mean().sqrt(),
            (self.across.mean().sqrt() - 1).abs() * math.sqrt(_ACROSS / _M / (_M - 1) * 2),
        )
        return float(torch.stack(bounds).max())


def area_tests(generator: LevyArea) -> Tests:
    def call(m: int, rows: slice, dtype: torch.dtype) -> Any:
        return _draw(generator, common.STEPS, normal(len(common.STEPS), m), 3, dtype, rows)

    @functools.cache
    def sample(terms: int | None) -> _Sample:
        h, z = column(*_STEPS).repeat(_ROWS // 2, 1), normal(_ROWS, _M)
        terms = terms or generator.terms_for(_STEPS[-1], _M)
        areas = _draw(generator, h, z, terms, torch.float64).detach() / h[:, :, None]
        i, j = torch.triu_indices(_M, _M, 1)
        length = z.square().sum(1)
        across = (areas @ z[:, :, None]).square().sum((1, 2)) / length / _ACROSS
        return _Sample(areas[:, i, j], z[:, i], z[:, j], across)

    calls = [common.Call(functools.partial(call, m), (m, m)) for m in (2, 5)]
    yield from common.common_tests(calls)
    solver = FixedStep("milstein", 2**-6, generator)
    yield "both engines", functools.partial(common.engines, MODELS[-1], solver)
    yield "antisymmetry", functools.partial(_antisymmetry, calls)
    yield "mean", lambda: _mean(sample(None))
    yield "variance given ΔW", lambda: _variance(generator, sample(_MANY_TERMS))
    yield "moments", lambda: _moments(sample(None))
    yield "error_bound", functools.partial(_error_bound, generator, sample)


def _draw(
    generator: LevyArea, h: Tensor, z: Tensor, terms: int, dtype: Any, rows: slice = common.ALL
) -> Any:
    dW = (h.sqrt() * z).to(dtype)
    whole = Normals.for_rows(0, dW)
    normals = whole._replace(path=whole.path[rows], step=whole.step[rows])
    return generator(h[rows].to(dtype, copy=True), dW[rows], normals, terms)


def _bound(generator: LevyArea, terms: int) -> float | None:
    """In units of the step."""
    bounds = [generator.error_bound(h, _M, terms) for h in _STEPS]
    relative = [x / h for x, h in zip(bounds, _STEPS, strict=True) if x is not None]
    return None if None in bounds else max(relative)


def _mean_and_chance(x: Tensor) -> tuple[Tensor, Tensor]:
    """Over the rows."""
    return x.mean(-2), _DEVIATIONS * x.std(-2) / math.sqrt(x.shape[-2])


def _antisymmetry(calls: list[common.Call]) -> Result:
    off = max(common.distance(x, -x.mT) for x in (c.run(common.ALL, torch.float64) for c in calls))
    return judged(off <= 1e-10, f"A + Aᵀ is {off:.0e} of A", "Return M - M.mT, or use amil.wedge.")


def _mean(sample: _Sample) -> Result:
    areas, zi, zj, _ = sample
    weights = torch.stack([torch.ones_like(zi), zi, zj, zi * zj, zi * zi - zj * zj])
    mean, chance = _mean_and_chance(areas * weights)
    found = f"within {mean.abs().max():.0e} h of 0, given ΔW"
    change = "Each term needs a factor of mean zero that is independent of ΔW."
    return judged(bool((mean.abs() <= chance).all()), found, change)


def _variance(generator: LevyArea, sample: _Sample) -> Result:
    """With many terms, so that a short series is not mistaken for a wrong one."""
    squares, exact = sample.areas.square(), sample.variance
    if not squares.any():
        return "note", "the areas are zero", "Noise that does not commute gets strong order ½."
    if generator.cost(2, 1) == 0:
        return "FAIL", "its cost is 0, so a solve draws no areas", "Count its normals in cost."
    missing = (_bound(generator, _MANY_TERMS) or 0) ** 2

    def fits(variance: Tensor) -> bool:
        excess, scale = sample.binned((squares - variance) / exact), sample.binned(exact)
        allowed = _SHORTFALL + missing / scale.min()
        # Each bin and entry, each bin, and all together: ever less detail and less chance.
        groups = excess, excess.mean(2, keepdim=True), excess.mean((0, 2))[:, None]
        means = map(_mean_and_chance, groups)
        return all(bool(((x <= chance) & (x >= -chance - allowed)).all()) for x, chance in means)

    low, *_, high = sample.binned(squares / exact).mean((1, 2)).tolist()
    found = f"{low:.2f} of the exact one for short ΔW, and {high:.2f} for long"
    change = "Var(A_ij | ΔW) must tend to h (h + ΔW_i² + ΔW_j²) / 12 as the terms grow."
    if not fits(exact) and fits(exact - 1 / 12):
        return "note", found, "This is the leading term alone. Add a variance of h²/12."
    return judged(fits(exact), found, change)


def _moments(sample: _Sample) -> Result:
    x = sample.areas
    facts = {
        "E[A²]/h²": (x**2, 1 / 4),
        "E[A⁴]/h⁴": (x**4, 5 / 16),
        "E[‖A ΔW‖²/‖ΔW‖²]/h²": (_ACROSS * sample.across[:, None], _ACROSS),
        "E[cos(4A/h)]": ((4 * x).cos(), 1 / math.cosh(2)),
    }
    found, close = [], True
    for name, (values, exact) in facts.items():
        mean, chance = _mean_and_chance(values.mean(1, keepdim=True))
        found.append(f"{name} = {float(mean):.3f} (exact: {exact:.3f})")
        close &= bool((mean - exact).abs() <= chance)
    return judged(close, ", ".join(found), "", "note")


def _error_bound(generator: LevyArea, sample: Callable[[int | None], _Sample]) -> Result:
    if _bound(generator, _MANY_TERMS) is None:
        off = sample(None).distance
        found = f"it claims none. Its law is {off:.3f} h from the exact one, ± {_CHANCE} h"
        return "note", found, "Without one, strong order 1 is not promised."
    for terms in (1, 4, _MANY_TERMS, generator.terms_for(_STEPS[-1], _M)):
        claim, off = _bound(generator, terms), sample(terms).distance
        if claim is not None and not off <= claim + _CHANCE:
            found = f"with {terms} terms it claims {claim:.2g} h, and is at least {off:.2g} h off"
            return "FAIL", found, "Raise error_bound, remove it, or mend the series."
    return "pass", f"its law is within the bound, for 1 to {_MANY_TERMS} terms", ""
