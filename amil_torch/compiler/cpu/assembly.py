"""Writes the text of an LLVM function whose values are vectors of one length."""

from __future__ import annotations

import contextlib
import itertools
import re
import struct
from collections.abc import Callable, Hashable, Iterator, Sequence

import torch

from ..ir.graph import BOOL, F32, F64, I32, I64

SCALAR_TYPES = {F32: "float", F64: "double", I32: "i32", I64: "i64", BOOL: "i1"}
_MANGLED = {**SCALAR_TYPES, F32: "f32", F64: "f64"}
_ALIGNMENT = 64  # Of a slot, in bytes.
_SELDOM = '!0 = !{!"branch_weights", i32 1, i32 1000}'
# Unrolling would multiply the compile time, and the bodies are long already.
_NOT_UNROLLED = '!1 = distinct !{!1, !{!"llvm.loop.unroll.disable"}}'
_NAME = re.compile(r"(?:(?<=%)[vb]|^b)\d+", re.MULTILINE)  # Of a value or a label.
_DEFINED = re.compile(r"^%?([vb]\d+)", re.MULTILINE)


def _function(signature: str, body: str) -> str:
    return f"define {signature} #0 {{\n{body}\nret void\n}}"


class Assembly:
    """The function `void kernel(i64* frame)`. The frame holds its arguments, in `frame` order.

    Variables live in stack slots, which LLVM turns into registers. A truth value fills an integer
    of the type `truth` with its bit, as the comparisons of a CPU without mask registers do.
    """

    def __init__(self, lanes: int, truth: torch.dtype) -> None:
        self.lanes, self.truth = lanes, truth
        self._bits = f"<{lanes} x i1>"
        self.lane_numbers = f"<{', '.join(f'i64 {i}' for i in range(lanes))}>"
        self.has_arrays = False
        self.frame: dict[str, str] = {}
        self.globals: dict[str, str] = {}
        self._arguments: list[str] = []
        self._entry: list[str] = []
        self._body: list[str] = []
        self._numbers = itertools.count()
        self._slot_bytes, self._spill_bytes = 0, 2 * max(8 * lanes, _ALIGNMENT)
        self._staged: dict[tuple[str, int], str] = {}
        self._names: dict[Hashable, str] = {}
        self._bits_in_block: dict[str, str] = {}
        self._kinds: dict[str, str] = {}

    def stack_bytes(self) -> int:
        """A bound on the function's stack: its slots, and two spills of every value it computes."""
        return self._slot_bytes + self._spill_bytes * len(self._body)

    def text(self) -> str:
        attributes = (
            f'attributes #0 = {{ nounwind "min-legal-vector-width"="{64 * self.lanes}" '
            '"prefer-vector-width"="512" }'
        )
        lines = [*self._arguments, *self._entry, *self._body]
        kernel = _function("void @kernel(ptr %frame)", "\n".join(lines))
        return "\n".join([*self.globals.values(), kernel, attributes, _SELDOM, _NOT_UNROLLED])

    @contextlib.contextmanager
    def outlined(self) -> Iterator[None]:
        """Makes a block a function, which equal blocks share. LLVM is slow on one long function.

        The block gives its results in memory. From outside it may read addresses, and the vectors
        that have been `passed`.
        """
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

    def passed(self, value: str, dtype: torch.dtype) -> str:
        """Lets outlined blocks read this vector."""
        self._kinds[value] = self.vector(dtype)
        return value

    def data(self, content: bytes) -> str:
        """The address of a constant."""
        if content not in self._names:
            name = self._names[content] = f"@data{len(self._names)}"
            escaped = "\\" + content.hex("\\")
            self.globals[name] = (
                f'{name} = private constant [{len(content)} x i8] c"{escaped}", align 8'
            )
        return self._names[content]

    def look_up(self, indices: bytes, position: str) -> str:
        """An entry of a constant array of int32."""
        index = self.value(f"load i32, ptr {self.address('i32', self.data(indices), position)}")
        return self.value(f"zext i32 {index} to i64")

    def _held_as(self, dtype: torch.dtype) -> torch.dtype:
        return self.truth if dtype == BOOL else dtype

    def vector(self, dtype: torch.dtype) -> str:
        return f"<{self.lanes} x {SCALAR_TYPES[self._held_as(dtype)]}>"

    def mangled(self, dtype: torch.dtype) -> str:
        return f"v{self.lanes}{_MANGLED[self._held_as(dtype)]}"

    def do(self, instruction: str) -> None:
        self._body.append(instruction)
        if instruction.startswith("br "):
            self._bits_in_block.clear()

    def value(self, instruction: str, in_entry: bool = False) -> str:
        name = f"%v{next(self._numbers)}"
        (self._entry if in_entry else self._body).append(f"{name} = {instruction}")
        return name

    def constant(self, value: float, dtype: torch.dtype) -> str:
        if dtype.is_floating_point:
            return f"splat ({SCALAR_TYPES[dtype]} 0x{struct.pack('>d', value).hex()})"
        number = -int(value) if dtype == BOOL else int(value)
        return f"splat ({SCALAR_TYPES[self._held_as(dtype)]} {number})"

    def call(self, returns: str, name: str, *args: tuple[str, str]) -> str:
        types = ", ".join(kind for kind, _ in args)
        self.globals.setdefault(name, f"declare {returns} @{name}({types})")
        instruction = f"call {returns} @{name}({', '.join(map(' '.join, args))})"
        if returns == "void":
            self.do(instruction)
            return ""
        return self.value(instruction)

    def argument(self, name: str, kind: str = "ptr") -> str:
        if name not in self.frame:
            address, value = (f"%v{next(self._numbers)}" for _ in range(2))
            self._arguments.append(
                f"{address} = getelementptr i64, ptr %frame, i64 {len(self.frame)}"
            )
            self._arguments.append(f"{value} = load {kind}, ptr {address}")
            self.frame[name] = value
        return self.frame[name]

    def slot(self, kind: str, count: int = 1) -> str:
        """Room on the stack for `count` scalars or vectors."""
        narrow = kind in (self.vector(F32), self.vector(I32))
        self._slot_bytes += count * self.lanes * (4 if narrow else 8) + _ALIGNMENT
        return self.value(f"alloca {kind}, i64 {count}, align {_ALIGNMENT}", True)

    def address(self, kind: str, base: str, index: str | int) -> str:
        return self.value(f"getelementptr {kind}, ptr {base}, i64 {index}")

    def read(self, dtype: torch.dtype, address: str) -> str:
        return self.value(f"load {self.vector(dtype)}, ptr {address}, align 4")

    def write(self, dtype: torch.dtype, address: str, value: str) -> None:
        self.do(f"store {self.vector(dtype)} {value}, ptr {address}, align 4")

    def splat(self, scalar: str, dtype: torch.dtype) -> str:
        kind = self._bits if dtype == BOOL else self.vector(dtype)
        first = self.value(f"insertelement {kind} poison, {SCALAR_TYPES[dtype]} {scalar}, i64 0")
        spread = f"shufflevector {kind} {first}, {kind} poison, {self.vector(I32)} zeroinitializer"
        return self.mask_of(spread) if dtype == BOOL else self.value(spread)

    def lane(self, vector: str, dtype: torch.dtype, index: str | int = 0) -> str:
        if dtype == BOOL:
            return self.value(f"extractelement {self.bits_of(vector)}, i64 {index}")
        return self.value(f"extractelement {self.vector(dtype)} {vector}, i64 {index}")

    def mask_of(self, instruction: str) -> str:
        """The truth values of an instruction that gives bits, such as a comparison."""
        bits, kind = self.value(instruction), self.vector(BOOL)
        if self.truth == BOOL:
            return bits
        # Without the fence LLVM goes back to bits, and packs and unpacks them at every use.
        real = F64 if self.truth == I64 else F32
        floats, wide = self.vector(real), self.value(f"sext {self._bits} {bits} to {kind}")
        operand = floats, self.value(f"bitcast {kind} {wide} to {floats}")
        fenced = self.call(floats, f"llvm.arithmetic.fence.{self.mangled(real)}", operand)
        mask = self.value(f"bitcast {floats} {fenced} to {kind}")
        self._bits_in_block[mask] = bits
        return mask

    def bits_of(self, mask: str) -> str:
        """With their type."""
        signs = f"icmp slt {self.vector(BOOL)} {mask}, zeroinitializer"
        return f"{self._bits} {self._bits_in_block.get(mask) or self.value(signs)}"

    def select(self, mask: str, dtype: torch.dtype, a: str, b: str) -> str:
        kind = self.vector(dtype)
        return self.value(f"select {self.bits_of(mask)}, {kind} {a}, {kind} {b}")

    def both(self, mask: str, other: str) -> str:
        return self.value(f"and {self.vector(BOOL)} {mask}, {other}")

    def any(self, mask: str) -> str:
        name, element = f"llvm.vector.reduce.or.{self.mangled(BOOL)}", SCALAR_TYPES[self.truth]
        either = self.call(element, name, (self.vector(BOOL), mask))
        return self.value(f"icmp ne {element} {either}, 0")

    def _label(self) -> str:
        return f"b{next(self._numbers)}"

    @contextlib.contextmanager
    def if_(self, condition: str, seldom: bool = True) -> Iterator[None]:
        inside, after = self._label(), self._label()
        hint = ", !prof !0" if seldom else ""
        self.do(f"br i1 {condition}, label %{inside}, label %{after}{hint}\n{inside}:")
        yield
        self.do(f"br label %{after}\n{after}:")

    @contextlib.contextmanager
    def loop(self) -> Iterator[Callable[[str], None]]:
        """Repeats a block. The function that it yields leaves the loop unless its flag is set."""
        top, after = self._label(), self._label()

        def go_on_if(condition: str) -> None:
            rest = self._label()
            self.do(f"br i1 {condition}, label %{rest}, label %{after}\n{rest}:")

        self.do(f"br label %{top}\n{top}:")
        yield go_on_if
        self.do(f"br label %{top}, !llvm.loop !1\n{after}:")

    @contextlib.contextmanager
    def range(
        self, start: str | int, stop: str | int, also: Callable[[], str] | None = None
    ) -> Iterator[str]:
        """Counts up, for as long as the flag that `also` computes is set.

        The test is at the end. LLVM would move it there in a time that grows with the whole kernel.
        """
        counter, top, after = self.slot("i64"), self._label(), self._label()
        self.do(f"store i64 {start}, ptr {counter}")
        begins = self.value(f"icmp slt i64 {start}, {stop}")
        self.do(f"br i1 {begins}, label %{top}, label %{after}\n{top}:")
        index = self.value(f"load i64, ptr {counter}")
        if also:
            wanted, rest = also(), self._label()
            self.do(f"br i1 {wanted}, label %{rest}, label %{after}\n{rest}:")
        yield index
        following = self.value(f"add nsw i64 {index}, 1")
        self.do(f"store i64 {following}, ptr {counter}")
        more = self.value(f"icmp slt i64 {following}, {stop}")
        self.do(f"br i1 {more}, label %{top}, label %{after}, !llvm.loop !1\n{after}:")

    def not_interrupted(self) -> str:
        flag = self.value(f"load volatile i64, ptr {self.argument('interrupt')}")
        return self.value(f"icmp eq i64 {flag}, 0")

    def gather(self, dtype: torch.dtype, base: str, index: str, mask: str) -> str:
        near = self._staging(str(dtype), dtype, 1)
        self.write(dtype, near, "zeroinitializer")
        self.move("gather", dtype, base, index, mask, near, 1)
        return self.read(dtype, near)

    def gather_inline(self, dtype: torch.dtype, base: str, index: str, mask: str) -> str:
        """A gather without a call or a branch. Idle lanes read the first element."""
        kind, element, result = self.vector(dtype), SCALAR_TYPES[dtype], "poison"
        index = self.select(mask, I64, index, "zeroinitializer")
        for lane in range(self.lanes):
            address = self.address(element, base, self.lane(index, I64, lane))
            entry = self.value(f"load {element}, ptr {address}")
            result = self.value(f"insertelement {kind} {result}, {element} {entry}, i64 {lane}")
        return result

    def scatter(
        self, dtype: torch.dtype, base: str, index: str, mask: str, values: Sequence[str]
    ) -> None:
        """Each lane writes `values` to consecutive elements from its own `index`."""
        if len(values) == 1:
            operands = map(self.passed, (index, mask, *values), (I64, BOOL, dtype))
            with self.outlined():
                return self._scatter_one(dtype, base, *operands)
        near = self._staging(str(dtype), dtype, len(values))
        for i, value in enumerate(values):
            self.write(dtype, self.address(SCALAR_TYPES[dtype], near, i * self.lanes), value)
        self.move("scatter", dtype, base, index, mask, near, len(values))

    def _scatter_one(
        self, dtype: torch.dtype, base: str, index: str, mask: str, value: str
    ) -> None:
        """Lanes that have kept in step write to neighbours, and one store serves them all."""
        kind, first = self.vector(I64), self.lane(index, I64)
        in_line = self.value(f"add {kind} {self.splat(first, I64)}, {self.lane_numbers}")
        placed = self.both(self.mask_of(f"icmp eq {kind} {index}, {in_line}"), mask)
        apart = self.any(self.select(placed, BOOL, "zeroinitializer", self.constant(True, BOOL)))
        with self.if_(self.value(f"xor i1 {apart}, true"), seldom=False):
            self.write(dtype, self.address(SCALAR_TYPES[dtype], base, first), value)
        with self.if_(apart):
            near = self.slot(self.vector(dtype))
            self.write(dtype, near, value)
            self.move("scatter", dtype, base, index, mask, near, 1)

    def _staging(self, purpose: str, dtype: torch.dtype, count: int) -> str:
        """A slot that all moves of one size share, since LLVM's time grows with the slots."""
        if (purpose, count) not in self._staged:
            self._staged[purpose, count] = self.slot(self.vector(dtype), count)
        return self._staged[purpose, count]

    def move(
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
