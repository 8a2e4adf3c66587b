"""An operation on a tape, and the record of all that the front end knows of its kind."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch

from ... import internals
from ..ir.graph import Node


class Operand(NamedTuple):
    """`kind` is "value", "input", "scalar", "fill" or "index". Each use of a constant is new."""

    kind: str
    number: int
    shape: tuple[int, ...]
    dtype: torch.dtype
    source: Any = None  # A slot in the bindings, a fill's value, or an index's entries.
    slot: int | None = None  # Of an index, which becomes an input if each row has its own.


class Op(NamedTuple):
    name: str
    func: Any
    args: tuple[Any, ...]
    kwargs: tuple[tuple[str, Any], ...]
    results: tuple[Operand, ...]
    mutates: bool = False

    @property
    def is_complex(self) -> bool:
        return any(x.dtype.is_complex for x in operands((self.args, self.results)))

    @property
    def record(self) -> Record:
        return record_of(self.name)

    @property
    def size(self) -> int:
        """Of the largest tensor that it takes from the row, or gives."""
        tensors = operands((self.args, self.results))
        return max(math.prod(x.shape) for x in tensors if x.kind == "value")

    @property
    def work(self) -> int:
        """About how many scalar operations this takes."""
        return self.record.work(self) * (2 if self.is_complex else 1)

    @property
    def loop_length(self) -> int:
        """The size of its largest tensor, or 0 if it has no lowering for vectors."""
        if not (self.record.looped and self.record.can_loop(self)):
            return 0
        sizes = [math.prod(x.shape) for x in operands((self.args, self.results))]
        return 0 if 0 in sizes else max(sizes)

    def option(self, name: str, default: Any = None) -> Any:
        position = _positions(self.func).get(name, len(self.args))
        is_positional = position < len(self.args)
        return self.args[position] if is_positional else dict(self.kwargs).get(name, default)


@functools.cache
def _positions(func: Any) -> dict[str, int]:
    return {argument.name: i for i, argument in enumerate(internals.schema(func).arguments)}


def is_continuous(dtype: torch.dtype) -> bool:
    return dtype.is_floating_point or dtype.is_complex


def operands(args: Sequence[Any]) -> Iterator[Operand]:
    for arg in args:
        if isinstance(arg, Operand):
            yield arg
        elif isinstance(arg, tuple):
            yield from operands(arg)


@dataclass(frozen=True)
class Record:
    """The defaults promise nothing: all entries may meet, and only torch can run it."""

    # While it is recorded and put on a tape.
    fixed_shape: bool = False  # Its arguments' shapes decide its results', so no value leaks.
    rewrite: Callable[..., Any] | None = None  # Runs in place of the torch function of this name.
    fill: Callable[[Sequence[Any]], Any] | None = None  # A factory's value, from its arguments.
    by_shape: str = ""  # Its name on a tape, if the result's shape says all that its options do.
    takes_shape: bool = False  # Its second argument is the result's shape, with the batch in it.
    takes_any_float: bool = False  # So a Python float can be an input, and not compiled in.
    takes_indices: bool = False  # Small constant ones are compiled in.

    # For one row of the batch.
    axes: Callable[[Any, Op], None] | None = None  # Tells `Axes` which to tie, and which it mixes.
    table: Callable[[Op], int | None] = lambda op: None  # The argument read at computed indices.
    only_multiplies: bool = False  # So an input's -0.0 may be compiled as 0.
    replay: Callable[..., Any] | None = None  # Where `op.func` fails on one row, or under vmap.

    # Its lowerings. The first two take nodes or pairs, and the others the `Op` first.
    entry: Callable[..., Any] | None = None  # Elementwise, with operands of the result's type.
    complex_entry: Callable[..., Any] | None = None  # All operands but masks are pairs.
    compares: bool = False  # The operands have their common type instead.
    unrolled: Callable[..., Any] | None = None  # Of arrays of nodes.
    looped: Callable[..., Any] | None = None  # Of bundles, if a tensor is long and `can_loop`.
    can_loop: Callable[[Op], bool] = lambda op: is_continuous(op.args[0].dtype)
    in_context: Callable[[Op, Context], Any] | None = None  # It fetches its own operands.
    real_only: bool = False  # The last three cannot take pairs for nodes.
    definition: Callable[[Op], Callable[..., Any] | None] = lambda op: None  # In torch. It wins.

    # Its cost.
    work: Callable[[Op], int] = lambda op: op.size  # In scalar operations.
    stays_rolled: Callable[[Op], bool] = lambda op: False  # Its code is short without `looped`.
    is_matrix_product: bool = False
    is_long_formula: bool = False  # Each entry takes as much code as an elementary function.


RECORDS: dict[str, Record] = {}
_UNKNOWN = Record()


def define(names: str, fixed_shape: bool = True, **fields: Any) -> None:
    """Gives a record to the operations of these ATen names, and to their in-place forms."""
    for name in names.split():
        assert name not in RECORDS, name
        RECORDS[name] = Record(fixed_shape, **fields)


def record_of(name: str) -> Record:
    return RECORDS.get(name, _UNKNOWN)


class Context(Protocol):
    def fetch(self, arg: Any) -> Any: ...

    def reader(self, source: Operand) -> Callable[[Node], Any]:
        """From a place in the flattened `source`, which must be in range, to the entry there.

        A vector of places gives a vector.
        """

    def require(self, condition: Node, fault: Any) -> None: ...
