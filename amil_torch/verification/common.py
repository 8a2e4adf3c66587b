"""The tests that apply to every kind of plugin."""

from __future__ import annotations

import functools
import os
import re
import sys
import traceback
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .. import errors
from ..api.solve import solve
from ..errors import NotFusable
from ..solvers import Solver
from .models import T0, Model, column
from .report import Result, Tests, judged

# Rows of unlike sizes, times and steps, so that a plugin which mixes them up shows it.
SIZES = column(1, 0.5, -0.8, 1.3, 0.2, 30, -9)
STEPS = column(4, 1, 2, 3, 0.5, 0.02, 0.1) / 64
TIMES = T0 + column(*range(len(SIZES))) / 16
ALL, MILD = slice(None), slice(5)

LIBRARIES = tuple(os.path.dirname(x) + os.sep for x in (torch.__file__, errors.__file__))
_UNTRACEABLE = re.compile(
    r"__(bool|int|float|index|array)__|item|tolist|numpy|allclose|equal|rand\w*"
)
_ROUNDING = {torch.float32: 1e-3, torch.float64: 1e-7}  # With room for an iteration's tolerance.


class Call(NamedTuple):
    """`run(rows, dtype)` is what the plugin returns for some of the rows above."""

    run: Callable[[slice, torch.dtype], Tensor]
    shape: tuple[int, ...]  # Of one row.


def distance(a: Tensor, b: Tensor) -> float:
    """The largest difference, relative to each row's size. It is infinite if only one is NaN."""
    a, b = a.detach().double().flatten(1), b.detach().double().flatten(1)
    relative = (a - b).abs() / b.abs().amax(1, keepdim=True)
    equal = (a == b) | (a.isnan() & b.isnan())
    return float(relative.nan_to_num(torch.inf, torch.inf).masked_fill(equal, 0).max())


def common_tests(calls: Sequence[Call], keeps_dtype: bool = True) -> Tests:
    yield "shapes", functools.partial(_shapes, calls)
    if keeps_dtype:
        yield "dtypes", functools.partial(_dtypes, calls)
    yield "float32", functools.partial(_float32, calls)
    yield "independent rows", functools.partial(_rows, calls)


def _shapes(calls: Sequence[Call]) -> Result:
    for run, shape in calls:
        value, expected = run(ALL, torch.float64), (len(SIZES), *shape)
        found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        if found != expected:
            change = "Return a tensor with the batch first. A sum over a row needs keepdim=True."
            return "FAIL", f"it returned {found}, not {expected}", change
    return "pass", "as documented", ""


def _dtypes(calls: Sequence[Call]) -> Result:
    for dtype in _ROUNDING:
        for call in calls:
            if (found := call.run(MILD, dtype).dtype) != dtype:
                change = "Make constants with new_tensor, and cast what comes from t, a float64."
                return "FAIL", f"it turns {dtype} into {found}", change
    return "pass", "float32 and float64 are kept", ""


def _float32(calls: Sequence[Call]) -> Result:
    if any(distance(run(MILD, torch.float64), run(MILD, torch.float64)) for run, _ in calls):
        return "note", "not tested, since equal calls give different results", ""
    off = max(distance(run(MILD, torch.float32), run(MILD, torch.float64)) for run, _ in calls)
    change = "Avoid differences of close numbers. Take small constants from torch.finfo(y.dtype)."
    return judged(off <= _ROUNDING[torch.float32], f"off from float64 by {off:.0e}", change)


def _rows(calls: Sequence[Call]) -> Result:
    parts, dtype = (slice(1), slice(1, 5), slice(5, None)), torch.float64
    off = max(
        distance(torch.cat([run(x, dtype) for x in parts]), run(ALL, dtype)) for run, _ in calls
    )
    change = "Reduce over dim=1, never over the batch. Keep no state, and do not call torch.randn."
    return judged(off <= _ROUNDING[dtype], f"a batch in parts differs by {off:.0e}", change)


class _Lines(TorchFunctionMode):
    """The first line of the plugin that calls each torch function."""

    def __init__(self) -> None:
        self.first: dict[str, str] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        frames = (frame for frame, _ in traceback.walk_stack(sys._getframe(1)))
        caller = next(x for x in frames if not x.f_code.co_filename.startswith(LIBRARIES[0]))
        name = getattr(func, "__name__", "").rpartition("linalg_")[2]
        if not caller.f_code.co_filename.startswith(LIBRARIES):
            line = line_of(traceback.extract_stack(caller, 1)[0])
            self.first.setdefault(name.removeprefix("special_"), line)
        return func(*args, **(kwargs or {}))

    def blamed_for(self, reason: str) -> str:
        named = [x for x in self.first if len(x) > 2 and re.search(rf"(\b|_){x}(\b|_)", reason)]
        culprits = [x for x in self.first if _UNTRACEABLE.fullmatch(x)] + named
        return f", at {self.first[culprits[0]]}" if culprits else ""


def line_of(frame: traceback.FrameSummary) -> str:
    place = f"{os.path.basename(frame.filename)}:{frame.lineno}"
    return f"{place}, `{frame.line}`" if frame.line else place


def engines(model: Model, solver: Solver) -> Result:
    y0, ts = model.states(SIZES[MILD]), [T0, T0 + min(4 * solver.h_max, 0.25)]
    run = functools.partial(solve, model.sde(), y0, ts, solver, seed=0)
    eager = run(engine="eager").ys[-1]
    try:
        off = distance(run(engine="fused").ys[-1], eager)
    except NotFusable as refusal:
        change = "It runs in the slower, eager engine. amil.branch and amil.while_loop compile."
        with _Lines() as lines:
            run(engine="eager")
        reason = str(refusal.__cause__)
        return "note", f"it does not compile: {reason}{lines.blamed_for(reason)}", change
    change = "Compiling calls it once. Keep no state in Python, and use only its arguments."
    return judged(off <= _ROUNDING[y0.dtype], f"it compiles; they differ by {off:.0e}", change)
