"""A function for a CPU, with a row in each SIMD lane."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator, Sequence

import torch

from ..ir.graph import BOOL, F32, I32, I64
from ..llvm.assembly import METADATA, SCALAR_TYPES, Assembly
from ..llvm.memory import Memory

_ALIGNMENT = 64  # Of a slot, in bytes.
_NAME = re.compile(r"(?:(?<=%)[vb]|^b)\d+", re.MULTILINE)  # Of a value or a label.
_DEFINED = re.compile(r"^%?([vb]\d+)", re.MULTILINE)


def _function(signature: str, body: str) -> str:
    return f"define {signature} #0 {{\n{body}\nret void\n}}"


class SimdAssembly(Assembly):
    """The function `void kernel(i64* frame)`. The frame holds its arguments, in `frame` order."""

    def __init__(self, lanes: int, truth: torch.dtype) -> None:
        super().__init__(lanes, truth)
        self._slot_bytes, self._spill_bytes = 0, 2 * max(8 * lanes, _ALIGNMENT)
        self._staged: dict[tuple[str, int], str] = {}

    def stack_bytes(self) -> int:
        """A bound on the function's stack: its slots, and two spills of every value it computes."""
        return self._slot_bytes + self._spill_bytes * len(self._body)

    def text(self) -> str:
        attributes = (
            f'attributes #0 = {{ nounwind "min-legal-vector-width"="{64 * self.lanes}" '
            '"prefer-vector-width"="512" }'
        )
        loads = [
            f"%at{i} = getelementptr i64, ptr %frame, i64 {i}\n{value} = load {kind}, ptr %at{i}"
            for i, (kind, value) in enumerate(self.frame.values())
        ]
        kernel = _function("void @kernel(ptr %frame)", "\n".join(loads + self._entry + self._body))
        return "\n".join([*self.globals.values(), kernel, attributes, *METADATA])

    @contextlib.contextmanager
    def outlined(self) -> Iterator[None]:
        """Makes a block a function, which equal blocks share. LLVM is slow on one long function."""
        caller, slots = (self._entry, self._body, self._staged), self._slot_bytes
        self._entry, self._body, self._staged, self._bits_in_block = [], [], {}, {}
        yield
        text, length = "\n".join([*self._entry, *self._body]), len(self._body)
        (self._entry, self._body, self._staged), self._bits_in_block = caller, {}
        own, renamed = set(_DEFINED.findall(text)), dict[str, str]()
        text = _NAME.sub(lambda name: renamed.setdefault(name[0], f"n{len(renamed)}"), text)
        args = [(self._kinds.get(f"%{x}", "ptr"), f"%{x}") for x in renamed if x not in own]
        parameters = ", ".join(f"{kind} %{renamed[x[1:]]}" for kind, x in args)
        if (parameters, text) not in self._names:
            name = self._names[parameters, text] = f"outlined{len(self._names)}"
            self.globals[name] = _function(f"internal void @{name}({parameters}) noinline", text)
            slots = self._slot_bytes + self._spill_bytes * length
        self._slot_bytes = slots
        self.call("void", self._names[parameters, text], *args)

    def slot(self, kind: str, count: int = 1) -> str:
        narrow = kind in (self.vector(F32), self.vector(I32))
        self._slot_bytes += count * self.lanes * (4 if narrow else 8) + _ALIGNMENT
        return self.value(f"alloca {kind}, i64 {count}, align {_ALIGNMENT}", True)

    def copy(self, dtype: torch.dtype, target: str, source: str, count: int) -> None:
        length = count * self.lanes * dtype.itemsize
        arguments = ("ptr", target), ("ptr", source), ("i64", str(length)), ("i1", "false")
        self.call("void", "llvm.memcpy.p0.p0.i64", *arguments)

    def not_interrupted(self) -> str:
        flag = self.value(f"load volatile i64, ptr {self.argument('interrupt')}")
        return self.value(f"icmp eq i64 {flag}, 0")

    def gather(self, dtype: torch.dtype, base: str, index: str, mask: str) -> str:
        near = self._staging(str(dtype), dtype, 1)
        self.write(dtype, near, "zeroinitializer")
        self._move("gather", dtype, base, index, mask, near, 1)
        return self.read(dtype, near)

    def scatter(
        self, dtype: torch.dtype, base: str, index: str, mask: str, values: Sequence[str]
    ) -> None:
        if len(values) == 1:
            operands = map(self.passed, (index, mask, *values), (I64, BOOL, dtype))
            with self.outlined():
                return self._scatter_one(dtype, base, *operands)
        near = self._staging(str(dtype), dtype, len(values))
        for i, value in enumerate(values):
            self.write(dtype, self.address(SCALAR_TYPES[dtype], near, i * self.lanes), value)
        self._move("scatter", dtype, base, index, mask, near, len(values))

    def gather_inline(self, dtype: torch.dtype, base: str, index: str, mask: str) -> str:
        """Lanes that have kept in step read one element, as in a table by time."""
        index = self.select(mask, I64, index, "zeroinitializer")
        result, first = self.slot(self.vector(dtype)), self.lane(index, I64)
        self.write(dtype, result, Memory(self, base, dtype, shared=True).read(first))
        apart = self.mask_of(f"icmp ne {self.vector(I64)} {index}, {self.splat(first, I64)}")
        with self.if_(self.any(apart), seldom=False):
            self.write(dtype, result, super().gather_inline(dtype, base, index, mask))
        return self.read(dtype, result)

    def scatter_from(
        self, dtype: torch.dtype, base: str, index: str, mask: str, near: str, count: int
    ) -> None:
        self._move("scatter", dtype, base, index, mask, near, count)

    def _scatter_one(
        self, dtype: torch.dtype, base: str, index: str, mask: str, value: str
    ) -> None:
        """Lanes that have kept in step write to neighbours, and one store serves them all."""
        kind, first = self.vector(I64), self.lane(index, I64)
        in_line = self.value(f"add {kind} {self.splat(first, I64)}, {self.lane_numbers}")
        placed = self.both(self.mask_of(f"icmp eq {kind} {index}, {in_line}"), mask)
        in_step = self.all(placed)
        with self.if_(in_step, seldom=False):
            self.write(dtype, self.address(SCALAR_TYPES[dtype], base, first), value)
        with self.if_(self.value(f"xor i1 {in_step}, true")):
            near = self.slot(self.vector(dtype))
            self.write(dtype, near, value)
            self._move("scatter", dtype, base, index, mask, near, 1)

    def _staging(self, purpose: str, dtype: torch.dtype, count: int) -> str:
        """A slot that all moves of one size share, since LLVM's time grows with the slots."""
        if (purpose, count) not in self._staged:
            self._staged[purpose, count] = self.slot(self.vector(dtype), count)
        return self._staged[purpose, count]

    def _move(
        self, way: str, dtype: torch.dtype, base: str, index: str, mask: str, near: str, count: int
    ) -> None:
        """A loop over the lanes: as fast as the instructions, and short on targets without them."""
        element, indices = SCALAR_TYPES[dtype], self._staging("indices", I64, 1)
        self.write(I64, indices, self.select(mask, I64, index, self.constant(-1, I64)))
        name = f"{way}.{element}.{count}"
        source, target = ("%far", "%near") if way == "gather" else ("%near", "%far")
        self.globals[name] = f"""
            define internal void @{name}(ptr %base, ptr %indices, ptr %values) noinline nounwind {{
            entry: br label %top
            top: %lane = phi i64 [0, %entry], [%next, %rest]
              %at = getelementptr i64, ptr %indices, i64 %lane
              %index = load i64, ptr %at
              %wanted = icmp sge i64 %index, 0
              br i1 %wanted, label %move, label %rest
            move: %i = phi i64 [0, %top], [%following, %move]
              %far = getelementptr [1 x {element}], ptr %base, i64 %index, i64 %i
              %near = getelementptr [{self.lanes} x {element}], ptr %values, i64 %i, i64 %lane
              %value = load {element}, ptr {source}
              store {element} %value, ptr {target}
              %following = add i64 %i, 1
              %unfinished = icmp slt i64 %following, {count}
              br i1 %unfinished, label %move, label %rest
            rest: %next = add i64 %lane, 1
              %more = icmp slt i64 %next, {self.lanes}
              br i1 %more, label %top, label %done
            done: ret void }}"""
        self.call("void", name, ("ptr", base), ("ptr", indices), ("ptr", near))
