"""Reduces a recording to a tape: the operations that lead from the arguments to the outputs.

What does not depend on the arguments has been computed by torch already, and becomes an input of
the tape. So do most Python floats. Two calls that differ only in such values have equal tapes.
"""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .checks import check
from .recorder import Call, Primitive, Recorder, Seen
from .records import Op, Operand, is_continuous, record_of

_FOLDABLE = (0.0, 1.0, -1.0, 0.5, 2.0)  # These floats are compiled in, and the others are inputs.
_LARGEST_INDEX = 4096  # A constant index with more entries is an input.


class Tape(NamedTuple):
    arguments: tuple[Operand, ...]
    ops: tuple[Op, ...]
    outputs: tuple[Operand, ...]
    literals: tuple[str, ...] = ()  # As written, since 1 == 1.0 == True and 0.0 == -0.0.


class Bindings:
    """The present values of the inputs of some tapes. Equal values share a slot."""

    def __init__(self) -> None:
        self.tensors: list[Tensor] = []
        self.scalars: dict[float, int] = {}
        self.expanded_by_user: set[int] = set()  # Slots whose repeats each need their own gradient.
        self._slots: dict[Hashable, int] = {}

    def tensor_slot(self, seen: Seen) -> int:
        tensor = seen.tensor
        key: Hashable = id(tensor)
        if not tensor.requires_grad and tensor.layout == torch.strided:
            place = seen.storage, tensor.storage_offset(), seen.shape, tensor.stride()
            key = place, seen.dtype, tensor.is_conj(), tensor.is_neg()
        if key not in self._slots:
            self._slots[key] = len(self.tensors)
            self.tensors.append(tensor)
        return self._slots[key]


@dataclass(frozen=True)
class Leak:
    """Values that depend on the arguments went to Python, where no tape can follow them."""

    arguments: int  # Bit i stands for argument i.
    floating: bool


class Analysis:
    """Which of the recorded tensors depend on which arguments, and what else the code did."""

    def __init__(self, recorder: Recorder) -> None:
        self.recorder, self.bindings = recorder, Bindings()
        calls = recorder.calls
        # Dependence is a property of a storage, since a write through one view changes them all.
        self._sources = {seen.storage: 1 << i for i, seen in enumerate(recorder.arguments)}
        self._written = {seen.storage for call in calls if call.mutates for seen in call.results}
        self._fills = {
            call.results[0]: call for call in calls if record_of(call.name).fill and call.results
        }
        self._live: dict[tuple[Seen, ...], list[Call]] = {}
        self._makers: dict[Any, list[int]] = {}
        for k, call in enumerate(calls):
            for seen in call.results:
                self._makers.setdefault(seen.storage, []).append(k)
        while self._propagate():
            pass
        literals = {call.reads[0] for call in calls if call.name == "lift_fresh"}
        self.outside = [seen for seen in recorder.outside if seen not in literals]
        self.writes_outside = any(map(self.writes_to, self.outside))
        self._expanded = {seen.storage for seen in self.outside if _is_expanded(seen.tensor)}
        self.random = any(
            torch.Tag.nondeterministic_seeded in getattr(call.func, "tags", ()) for call in calls
        )

    def _propagate(self) -> bool:
        before, read = dict(self._sources), set[int]()
        for call in self.recorder.calls:
            reads = [] if record_of(call.name).fill else call.reads
            overwrites = call.mutates and any(seen.storage in read for seen in call.results)
            if overwrites or isinstance(call.func, Primitive) or any(map(self._varies, reads)):
                read.update(seen.storage for seen in reads)
                sources = self.sources(reads)
                for seen in call.results:
                    self._sources[seen.storage] = self._sources.get(seen.storage, 0) | sources
        return bool(self._written) and before != self._sources

    def writes_to(self, seen: Seen) -> bool:
        return seen.storage in self._written

    def _varies(self, seen: Seen) -> bool:
        return seen.storage in self._sources

    def sources(self, tensors: Sequence[Seen]) -> int:
        found = 0
        for seen in tensors:
            found |= self._sources.get(seen.storage, 0)
        return found

    def leaks(self, span: slice = slice(None)) -> list[Leak]:
        # No operation made these aliases, so the tape would take them for constants.
        aliases = {x for x in self.recorder.outside if self._varies(x) and not self.writes_to(x)}
        found = []
        for call in self.recorder.calls[span]:
            lost = [seen for seen in call.reads if not call.results or seen in aliases]
            if call.copies_a_view and any(map(self.writes_to, (call.reads[0], *call.results))):
                lost = call.reads[1:]
            if any(map(self._varies, (*lost, *call.deciding_shape))):
                floating = any(is_continuous(seen.dtype) for seen in lost)
                found.append(Leak(self.sources([*lost, *call.deciding_shape]), floating))
        return found

    def checks(self, span: slice = slice(None)) -> list[Seen]:
        """The results of assertions, which a tape must keep though nothing reads them."""
        calls = self.recorder.calls[span]
        return [seen for call in calls if call.func is check for seen in call.results]

    def live_calls(self, *outputs: Seen) -> list[Call]:
        if outputs in self._live:
            return self._live[outputs]
        needed, storages, live = set(outputs), {seen.storage for seen in outputs}, []
        # Only calls that give or change a storage in use are visited, from the last to the first.
        waiting = sorted({k for storage in storages for k in self._makers.get(storage, ())})
        while waiting:
            call = self.recorder.calls[at := waiting.pop()]
            wanted = (x.storage in storages if call.mutates else x in needed for x in call.results)
            if any(wanted) and any(map(self._varies, call.results)):
                live.append(call)
                if not record_of(call.name).fill:
                    needed.update(call.reads)
                    new = {seen.storage for seen in call.reads} - storages
                    storages.update(new)
                    for k in {k for x in new for k in self._makers.get(x, ()) if k < at}:
                        place = bisect.bisect_left(waiting, k)
                        waiting[place : place + (waiting[place : place + 1] == [k])] = [k]
        return self._live.setdefault(outputs, live[::-1])

    def tape(self, outputs: Sequence[Seen], span: slice = slice(None)) -> Tape:
        """It has the assertions among the calls in `span`."""
        self._numbers = itertools.count()
        self._values: dict[Seen, Operand] = {}
        self._literals: list[str] = []
        arguments = self._define(self.recorder.arguments)
        ops = tuple([self._op(call) for call in self.live_calls(*outputs, *self.checks(span))])
        results = self._operand(tuple(outputs), "")
        return Tape(arguments, ops, results, tuple(self._literals))

    def _new(self, kind: str, seen: Seen, source: Any = None) -> Operand:
        return Operand(kind, next(self._numbers), seen.shape, seen.dtype, source)

    def _define(self, results: Sequence[Seen]) -> tuple[Operand, ...]:
        self._values.update({seen: self._new("value", seen) for seen in results})
        return tuple([self._values[seen] for seen in results])

    def _op(self, call: Call) -> Op:
        name, args, kwargs = call.name, call.args, call.kwargs
        if record_of(name).fill:
            return Op("clone", torch.clone, (self._fill(call),), (), self._define(call.results))
        if name == "slice" and call.reads[0].shape == call.results[0].shape:
            name = "view"
        # Older releases of torch take a whole slice for each colon, as in y[:, 0].
        is_whole = name == "slice_backward" and call.reads[0].shape == call.results[0].shape
        if (by_shape := record_of(name).by_shape) and call.reads[0].dtype == call.results[0].dtype:
            name, args, kwargs = by_shape, args[:1], {}
        elif by_shape:
            name = "view(dtype)"
        elif name == "lift_fresh" or is_whole:
            source = self._operand(args[:1], "")
            return Op("clone", torch.clone, source, (), self._define(call.results))
        elif record_of(name).takes_shape:
            args = (args[0], None, *args[2:])
        args, named = self._operand(args, name), self._operand(tuple(kwargs.items()), "")
        if name in ("index", "index_put"):
            args = (args[0], _with_ranges(call, args[1]), *args[2:])
        return Op(name, call.func, args, named, self._define(call.results), call.mutates)

    def _fill(self, call: Call) -> Operand:
        fill = record_of(call.name).fill
        value = fill(call.args) if fill else None
        return self._new("fill", call.results[0], self._operand(value, "fill"))

    def _operand(self, arg: Any, op: str) -> Any:
        if isinstance(arg, tuple):
            return tuple([self._operand(item, op) for item in arg])
        if isinstance(arg, float) and math.isnan(arg):
            return math.nan  # One object, so that equal tapes compare equal.
        if isinstance(arg, float) and record_of(op).takes_any_float and arg not in _FOLDABLE:
            slot = self.bindings.scalars.setdefault(arg, len(self.bindings.scalars))
            return Operand("scalar", next(self._numbers), (), torch.float64, slot)
        if isinstance(arg, int | float | complex):
            self._literals.append(repr(arg))
        if not isinstance(arg, Seen):
            return arg
        if arg in self._values:
            return self._values[arg]
        maker = self._fills.get(arg)
        filled = maker and "empty" not in maker.name and not self.writes_to(arg)
        if maker and filled and not record_of(op).takes_indices and not arg.tensor.requires_grad:
            return self._fill(maker)
        return self._constant(arg, op)

    def _constant(self, seen: Seen, op: str) -> Operand:
        slot, small = self.bindings.tensor_slot(seen), seen.tensor.numel() <= _LARGEST_INDEX
        if record_of(op).takes_indices and small and not is_continuous(seen.dtype):
            entries = tuple(seen.tensor.flatten().tolist())
            return self._new("index", seen, entries)._replace(slot=slot)
        if seen.storage in self._expanded:
            self.bindings.expanded_by_user.add(slot)
        return self._new("input", seen, slot)


def _with_ranges(call: Call, indices: Sequence[Operand | None]) -> tuple[Operand | None, ...]:
    """Marks each index that counts through its whole axis, as in `x[torch.arange(len(x)), i]`."""
    marked = list(indices)
    if all(x is None or x.dtype in (torch.int64, torch.int32) for x in indices):
        for axis, (x, seen) in enumerate(zip(indices, call.args[1], strict=True)):
            size = call.args[0].shape[axis]
            if x and x.kind != "value" and math.prod(x.shape) == size and size in x.shape:
                entries = seen.tensor.flatten()
                if torch.equal(entries, torch.arange(size).to(entries)):
                    marked[axis] = x._replace(kind="index", source=range(size))
    return tuple(marked)


def _is_expanded(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and 0 in tensor.stride()
