"""Short polynomials for the vector maths, derived from Taylor series in exact arithmetic."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from fractions import Fraction

import torch

from ..ir.graph import Node

_TAYLOR_TERMS = 26


def series(z: Node, coefficient: Callable[[int], Fraction], low: float, high: float) -> Node:
    """The sum of coefficient(k) z^k, to rounding for z in [low, high]."""
    terms = _economised(coefficient, low, high, z.dtype)
    if len(terms) < 5:
        return horner(z, terms)
    # Two chains of half the length run side by side.
    return horner(z * z, terms[1::2]) * z + horner(z * z, terms[::2])


def horner(z: Node, terms: Sequence[float]) -> Node:
    """The sum of terms[k] z^k."""
    return functools.reduce(lambda total, term: total * z + term, terms[-2::-1], z.like(terms[-1]))


@functools.cache
def _economised(
    coefficient: Callable[[int], Fraction], low: float, high: float, dtype: torch.dtype
) -> list[float]:
    """Chebyshev economisation: cancel the top term for as long as the error stays negligible."""
    terms = [coefficient(k) for k in range(_TAYLOR_TERMS)]
    allowance = Fraction(torch.finfo(dtype).eps) / (4 * Fraction(max(-low, high)))
    for chebyshev in reversed(_chebyshev(low, high)):
        error = terms[-1] / chebyshev[-1]
        allowance -= abs(error)
        if allowance < 0:
            break
        terms = [term - error * c for term, c in zip(terms[:-1], chebyshev, strict=False)]
    return [float(term) for term in terms]


def _chebyshev(low: float, high: float) -> list[list[Fraction]]:
    """The coefficients of the Chebyshev polynomials of the interval."""
    a, b, zero = (Fraction(bound).limit_denominator(4096) for bound in (low, high, 0))
    shift, slope = (a + b) / (a - b), 2 / (b - a)
    family = [[Fraction(1)], [shift, slope]]
    while len(family) < _TAYLOR_TERMS:
        older, newer = family[-2:]
        columns = zip([*newer, zero], [zero, *newer], [*older, zero, zero], strict=True)
        family.append([2 * (shift * same + slope * lower) - old for same, lower, old in columns])
    return family
