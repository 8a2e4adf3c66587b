"""Where a function of s, which is positive at 0, first reaches zero on the way to 1."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..rows import where_rows, while_loop

Along = Callable[[Tensor], Tensor]

_MOST_ITERATIONS = 90
_LEAST_SHARE = 2.0**-7  # Of an interval, by which a trial point keeps off its ends.
_LONGEST_MOVE = 0.125  # Where the function is flat or rises, a secant says nothing.
_FAR_OVERSHOT = 2.0**-10  # A root nearer to 0, as in a runaway, needs a relative tolerance.


class Root(NamedTuple):
    """Where it is `found`, the function is positive at `before` and no longer at `after`."""

    found: Tensor
    before: Tensor
    after: Tensor


def first_root(value: Along, at_zero: Tensor, rows: Tensor, may_return: Tensor) -> Root:
    """In these `rows`. Where it `may_return`, a dip that ends before 1 is looked for too."""
    high = torch.ones_like(at_zero)
    at_high = value(high)
    high, at_high = _dip(value, at_zero, at_high, rows & may_return & (at_high > 0))
    found = rows & ~(at_high > 0)
    return Root(found, *_bracket(value, at_zero, high, at_high, found))


def _dip(value: Along, at_zero: Tensor, at_one: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """A point at which the function has reached zero, and its value there, or else those of 1.

    Secants from the left cannot leap over the first root of a convex function, and they also
    close in on one that only touches zero, as a square does.
    """
    tolerance = math.pow(torch.finfo(at_zero.dtype).eps, 0.4)  # Nearer, a square is only rounding.

    def advance(k: Tensor, s: Tensor, e: Tensor, move: Tensor) -> tuple[Tensor, ...]:
        after = value(s + move)
        secant = torch.where(after < e, move * after / (e - after), 1)
        return k + 1, s + move, after, secant.clamp(max=_LONGEST_MOVE)

    def falling(k: Tensor, s: Tensor, e: Tensor, move: Tensor) -> Tensor:
        return rows & (e > 0) & (move > tolerance) & (s + move < 1) & (k < _MOST_ITERATIONS)

    zero = torch.zeros_like(at_zero)
    first: tuple[Tensor, ...] = zero.long(), zero, at_zero, zero + 2 * tolerance
    _, s, e, move = while_loop(falling, advance, first)
    touches = (e > 0) & (move <= tolerance)
    reached = torch.where(touches, (s + 2 * tolerance).clamp(max=1), s), e.clamp(max=0)
    return where_rows(rows & (touches | ~(e > 0)), reached, (zero + 1, at_one))


def _bracket(
    value: Along, a: Tensor, high: Tensor, b: Tensor, rows: Tensor
) -> tuple[Tensor, Tensor]:
    """Narrows [0, high], at whose ends the function is `a` > 0 and `b` <= 0."""

    def tolerance(high: Tensor) -> Tensor:
        return (high * (1 / _FAR_OVERSHOT)).clamp(max=1) * math.pow(torch.finfo(a.dtype).eps, 0.6)

    def narrow(k: Tensor, low: Tensor, a: Tensor, high: Tensor, b: Tensor) -> tuple[Tensor, ...]:
        # False position, kept off the ends so that both move. Bisection copes with jumps and NaN.
        guess = a / (a - b)
        guess = torch.where((guess >= 0) & ((k < 8) | ((k & 1) == 0)), guess, 0.5)
        s = low + guess.clamp(_LEAST_SHARE, 1 - _LEAST_SHARE) * (high - low)
        e = value(s)
        return k + 1, *where_rows(e > 0, (s, e, high, b), (low, a, s, e))

    zero = torch.zeros_like(a)
    first: tuple[Tensor, ...] = zero.long(), zero, a, high, b
    _, low, _, high, _ = while_loop(
        lambda k, low, a, high, b: rows & (high - low > tolerance(high)) & (k < _MOST_ITERATIONS),
        narrow,
        first,
    )
    # A little further, so that rounding in the user's own function cannot undo the crossing.
    further = (high + tolerance(high)).clamp(max=1)
    return low, torch.where(value(further) > 0, high, further)
