"""Spares an accelerator the waits for yes-or-no questions whose answer is nearly always the same.

While a `Guesser` runs some work, such questions get the usual answer at once. The true answers come
afterwards in one transfer, and if one was different, the work is done again without guessing.
"""

from __future__ import annotations

import contextvars
import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")

_LONGEST_PAUSE = 256


@dataclasses.dataclass
class _Guesses:
    clear: list[Tensor]  # What the last work foresaw to be all zero,
    raised: list[Tensor]  # and what it foresaw not to be.
    false: list[Tensor] = dataclasses.field(default_factory=list)
    finite: list[Tensor] = dataclasses.field(default_factory=list)
    coming: list[Tensor] = dataclasses.field(default_factory=list)

    def answers_if_right(self, scalars: list[Tensor]) -> list[float] | None:
        """Reads these as well, in the same transfer."""
        asked = [*scalars, *self.false, *self.finite]
        answers = torch.stack([x.to(asked[0].device) for x in asked]).tolist() if asked else []
        first, second = len(scalars), len(scalars) + len(self.false)
        right = not any(answers[first:second]) and all(map(math.isfinite, answers[second:]))
        return answers[:first] if right else None


_guesses: contextvars.ContextVar[_Guesses | None] = contextvars.ContextVar("guesses", default=None)


def guessing() -> object:
    """None, or a mark of the present attempt. What was guessed in it holds for no other."""
    return _guesses.get()


def seldom(mask: Tensor) -> bool:
    """Whether any entry is set."""
    if (guesses := _guesses.get()) is None:
        return bool(mask.any())
    guesses.false.append(mask.any())
    return False


def all_finite(x: Tensor) -> bool:
    total = (x.detach() if x.requires_grad else x).sum()
    if (guesses := _guesses.get()) is None:
        return math.isfinite(total) or bool(x.isfinite().all())
    guesses.finite.append(total)
    return True


def foresee(flags: Tensor) -> Tensor:
    """Returns `flags`. The next work will ask whether any is set, so this transfer brings that."""
    if guesses := _guesses.get():
        guesses.coming.append(flags)
    return flags


def foreseen(flags: Tensor) -> bool | None:
    """Whether any is set, if that is known."""
    if guesses := _guesses.get():
        for answer, known in enumerate((guesses.clear, guesses.raised)):
            if any(x is flags for x in known):
                return bool(answer)
    return None


class Guesser:
    """It pauses after a wrong guess, and the longer the more of them there have lately been."""

    def __init__(self, enabled: bool) -> None:
        self._pause, self._penalty = 0 if enabled else math.inf, 0.0
        self._known: tuple[list[Tensor], list[Tensor]] = [], []

    def run(self, work: Callable[[], tuple[Result, Tensor]]) -> tuple[Result, float]:
        """`work` returns a result and a scalar, which is read. It must be safe to repeat."""
        if self._pause >= 1:
            self._pause -= 1
        elif found := self._attempt(work):
            self._penalty *= 0.9
            return found
        else:
            self._pause = self._penalty = min(2 * self._penalty + 2, _LONGEST_PAUSE)
        result, scalar = work()
        return result, scalar.item()

    def _attempt(self, work: Callable[[], tuple[Result, Tensor]]) -> tuple[Result, float] | None:
        guesses = _Guesses(*self._known)
        token = _guesses.set(guesses)
        try:
            result, scalar = work()
        except Exception:
            if guesses.answers_if_right([]) is None:  # That may be the cause.
                return None
            raise
        finally:
            _guesses.reset(token)
        answers = guesses.answers_if_right([scalar, *(x.any() for x in guesses.coming)])
        if answers is None:
            return None
        coming = list(zip(guesses.coming, answers[1:], strict=True))
        self._known = [x for x, some in coming if not some], [x for x, some in coming if some]
        return result, answers[0]
