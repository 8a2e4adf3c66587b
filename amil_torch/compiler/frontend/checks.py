"""What torch raises an error for, and how a tape and a kernel do the same.

A kernel cannot raise. Where a check fails it makes the function's results NaN, which costs nothing
in a branch that is not taken, and it leaves a flag from which the caller raises.
"""

from __future__ import annotations

from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from ..ir.graph import BOOL
from .records import Context, Op, define
from .trust import tensors_within


class Fault(IntEnum):
    INDEX = 0
    MATRIX = 1
    ARGUMENT = 2

    def error(self, function: str) -> Exception:
        kind, text = _ERRORS[self]
        return kind(text.format(function) + ' engine="eager" shows the line.')


_ERRORS: dict[Fault, tuple[type[Exception], str]] = {
    Fault.INDEX: (
        IndexError,
        "An index in {} is out of range. Clamp it to its table, as in i.clamp(0, len(table) - 1).",
    ),
    Fault.MATRIX: (
        torch.linalg.LinAlgError,  # type: ignore[attr-defined]
        "A matrix in {} is singular, or is not positive-definite where it must be.",
    ),
    Fault.ARGUMENT: (
        ValueError,
        "A distribution in {} got a parameter or a value outside its support.",
    ),
}

# torch calls these only to raise an error. `_is_all_true` is how torch.distributions validates.
ASSERTIONS = {"_linalg_check_errors": Fault.MATRIX, "_is_all_true": Fault.ARGUMENT}


def check(failed: Tensor, fault: Fault) -> Tensor:
    """The operation that stands for an assertion on a tape. It works under vmap too."""
    if any(x.any() for x in tensors_within(failed)):
        raise fault.error("the model")
    return failed


def _require(op: Op, context: Context) -> Any:
    failures, fault = context.fetch(op.args)
    for failed in failures.flat:
        context.require(~failed.to(BOOL), fault)
    return failures


define("check", axes=lambda ties, op: ties.broadcast(op), in_context=_require, real_only=True)
