"""Writes the text of an LLVM function whose values are vectors of one length."""

from __future__ import annotations

import abc
import contextlib
import functools
import itertools
import struct
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence

import torch

from ..ir.graph import BOOL, F32, F64, I32, I64, Node

SCALAR_TYPES = {F32: "float", F64: "double", I32: "i32", I64: "i64", BOOL: "i1"}
_MANGLED = {**SCALAR_TYPES, F32: "f32", F64: "f64"}
METADATA = (
    '!0 = !{!"branch_weights", i32 1, i32 1000}',  # Of a branch that is seldom taken.
    # Unrolling would multiply the compile time, and the bodies are long already.
    '!1 = distinct !{!1, !{!"llvm.loop.unroll.disable"}}',
    '!2 = !{!"branch_weights", i32 2000, i32 1}',  # Of one that is nearly always taken.
)


class Assembly(abc.ABC):
    """The function `kernel`, whose arguments are in `frame`. A target says how it reaches memory.

    Variables live in stack slots, which LLVM turns into registers. A truth value fills an integer
    of the type `truth` with its bit, as the comparisons of a CPU without mask registers do.
    """

    multiply_add = "fmuladd"  # The intrinsic for a product that a sum takes in.
    formulas: Mapping[str, Callable[..., Node]] = {}  # They stand in for the C library's functions.

    def __init__(self, lanes: int, truth: torch.dtype) -> None:
        self.lanes, self.truth = lanes, truth
        self._bits = f"<{lanes} x i1>"
        self.lane_numbers = f"<{', '.join(f'i64 {i}' for i in range(lanes))}>"
        self.has_arrays = False
        self.frame: dict[str, tuple[str, str]] = {}  # The type and the value of each argument.
        self.globals: dict[str, str] = {}
        self._entry: list[str] = []
        self._body: list[str] = []
        self._numbers = itertools.count()
        self._names: dict[Hashable, str] = {}
        self._bits_in_block: dict[str, str] = {}
        self._kinds: dict[str, str] = {}

    @abc.abstractmethod
    def text(self) -> str: ...

    @abc.abstractmethod
    def outlined(self) -> contextlib.AbstractContextManager[None]:
        """A block that the target may make a function of.

        It gives its results in memory. From outside it may read addresses, and the vectors that
        have been `passed`.
        """

    @abc.abstractmethod
    def slot(self, kind: str, count: int = 1) -> str:
        """Room on the stack for `count` scalars or vectors."""

    @abc.abstractmethod
    def copy(self, dtype: torch.dtype, target: str, source: str, count: int) -> None: ...

    @abc.abstractmethod
    def gather(self, dtype: torch.dtype, base: str, index: str, mask: str) -> str:
        """Each lane of `mask` reads the element at its own `index`. The others get zero."""

    @abc.abstractmethod
    def scatter(
        self, dtype: torch.dtype, base: str, index: str, mask: str, values: Sequence[str]
    ) -> None:
        """Each lane of `mask` writes `values` to consecutive elements from its own `index`."""

    @abc.abstractmethod
    def scatter_from(
        self, dtype: torch.dtype, base: str, index: str, mask: str, near: str, count: int
    ) -> None:
        """Likewise, for `count` vectors at the address `near`."""

    @abc.abstractmethod
    def not_interrupted(self) -> str: ...

    def may_turn_again(self) -> str:
        """The flag of a loop that might never end by itself."""
        return self.not_interrupted()

    def argument(self, name: str, kind: str = "ptr") -> str:
        return self.frame.setdefault(name, (kind, f"%v{next(self._numbers)}"))[1]

    def read(self, dtype: torch.dtype, address: str) -> str:
        return self.value(f"load {self.vector(dtype)}, ptr {address}, align {dtype.itemsize}")

    def write(self, dtype: torch.dtype, address: str, value: str) -> None:
        self.do(f"store {self.vector(dtype)} {value}, ptr {address}, align {dtype.itemsize}")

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

    def do(self, instruction: str, in_entry: bool = False) -> None:
        (self._entry if in_entry else self._body).append(instruction)
        if instruction.startswith("br "):
            self._bits_in_block.clear()

    def value(self, instruction: str, in_entry: bool = False) -> str:
        name = f"%v{next(self._numbers)}"
        self.do(f"{name} = {instruction}", in_entry)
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

    def address(self, kind: str, base: str, index: str | int) -> str:
        return self.value(f"getelementptr {kind}, ptr {base}, i64 {index}")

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

    def all(self, mask: str) -> str:
        others = self.value(f"xor {self.vector(BOOL)} {mask}, {self.constant(True, BOOL)}")
        return self.value(f"xor i1 {self.any(others)}, true")

    def add_to(self, counter: str, amount: str | int, most: int | None = None) -> str:
        """Returns the new value of the integer in this slot."""
        total = self.value(f"add nsw i64 {self.value(f'load i64, ptr {counter}')}, {amount}")
        if most is not None:
            total = self.call("i64", "llvm.smin.i64", ("i64", total), ("i64", str(most)))
        self.do(f"store i64 {total}, ptr {counter}")
        return total

    def _label(self) -> str:
        return f"b{next(self._numbers)}"

    def _leave_unless(self, after: str, condition: str, seldom: bool = False) -> None:
        rest, hint = self._label(), ", !prof !2" * seldom
        self.do(f"br i1 {condition}, label %{rest}, label %{after}{hint}\n{rest}:")

    @contextlib.contextmanager
    def if_(self, condition: str, seldom: bool = True) -> Iterator[None]:
        inside, after = self._label(), self._label()
        hint = ", !prof !0" if seldom else ""
        self.do(f"br i1 {condition}, label %{inside}, label %{after}{hint}\n{inside}:")
        yield
        self.do(f"br label %{after}\n{after}:")

    @contextlib.contextmanager
    def loop(self) -> Iterator[Callable[..., None]]:
        """Repeats a block. The function that it yields leaves the loop unless its flag is set."""
        top, after = self._label(), self._label()
        self.do(f"br label %{top}\n{top}:")
        yield functools.partial(self._leave_unless, after)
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
            self._leave_unless(after, also())
        yield index
        more = self.value(f"icmp slt i64 {self.add_to(counter, 1)}, {stop}")
        self.do(f"br i1 {more}, label %{top}, label %{after}, !llvm.loop !1\n{after}:")

    def gather_inline(self, dtype: torch.dtype, base: str, index: str, mask: str) -> str:
        """A gather without a call or a branch. Idle lanes read the first element."""
        kind, element, result = self.vector(dtype), SCALAR_TYPES[dtype], "poison"
        index = self.select(mask, I64, index, "zeroinitializer")
        for lane in range(self.lanes):
            address = self.address(element, base, self.lane(index, I64, lane))
            entry = self.value(f"load {element}, ptr {address}")
            result = self.value(f"insertelement {kind} {result}, {element} {entry}, i64 {lane}")
        return result
