"""A tape for one row of the batch, with the present values of its inputs."""

from __future__ import annotations

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..digest import digest
from ..ir.graph import TABLE
from .axes import Axes, Obstacle
from .checks import Fault
from .records import Op, Operand, operands
from .tape import Bindings, Tape

_LARGEST_SPARSITY_PATTERN = 4096
_FEW_ROWS = 8
_identities = itertools.count()


class _Layout(NamedTuple):
    tape: Tape
    identity: Hashable
    inputs: tuple[tuple[int, int | None, bool], ...]  # Slot, batch axis, and whether a table.
    signed: frozenset[int]  # The inputs that are more than factors, so that -0.0 is not 0.0.
    work: int


@dataclasses.dataclass(frozen=True)
class _LocalName:
    """It means nothing to another process, so no key that holds it has a digest."""

    number: int


@functools.lru_cache(maxsize=1024)
def _identity(tape: Tape) -> Hashable:
    """A short name for a tape, which is slow to hash."""
    return digest(tape) or _LocalName(next(_identities))


def _shapes_only(tape: Tape) -> Tape:
    """Without the closures of its primitives, which would keep a user's model alive in a cache."""
    ops = (op._replace(func=op.func.key) if op.name == "primitive" else op for op in tape.ops)
    return tape._replace(ops=tuple(ops))


@functools.lru_cache(maxsize=256)
def _layout(tape: Tape) -> _Layout | Obstacle:
    batched = [operand for operand in (*tape.arguments, *tape.outputs) if operand.shape]
    batch = batched[0].shape[0]
    axes = [(operand.number, 0) for operand in batched]
    positions = {} if batch == 1 else Axes(tape).separate(axes)
    if isinstance(positions, Obstacle):
        return positions
    inputs: dict[tuple[int, int | None, bool], int] = {}

    def is_per_row(arg: Operand) -> bool:
        return arg.number in positions and not isinstance(arg.source, range)

    def table_of(op: Op) -> Operand | None:
        # A constant index is known only to the kernel too, if each row has its own.
        indices = [x._replace(kind="input") if is_per_row(x) else x for x in operands(op.args[1:])]
        at = op.record.table(op._replace(args=(None, *indices)))
        return None if at is None else op.args[at]

    tables = {table.number for table in map(table_of, tape.ops) if table}

    def one_row(arg: Any) -> Any:
        if not isinstance(arg, Operand):
            return tuple(map(one_row, arg)) if isinstance(arg, tuple) else arg
        axis, kind, source = positions.get(arg.number), arg.kind, arg.source
        if kind == "index" and (is_per_row(arg) or arg.number in tables):
            kind, source = "input", arg.slot
        if kind == "input":
            source = inputs.setdefault((source, axis, arg.number in tables), len(inputs))
        shape = tuple(size // batch if i == axis else size for i, size in enumerate(arg.shape))
        if isinstance(source, range):
            source = range(math.prod(shape))
        return Operand(kind, arg.number, shape, arg.dtype, source)

    ops = tuple(Op(*one_row(op)) for op in tape.ops)
    row_tape = Tape(one_row(tape.arguments), ops, one_row(tape.outputs), tape.literals)
    others = [op.args for op in ops if not op.record.only_multiplies]
    signed = frozenset(x.source for x in operands(others) if x.kind == "input")
    work = sum(op.work for op in ops)
    return _Layout(row_tape, _identity(row_tape), tuple(inputs), signed, work)


class Input(NamedTuple):
    name: str
    tensor: Tensor  # With one more axis in front, if each row has its own.
    per_row: bool
    zeros: bytes  # Marks the entries that are compiled as the constant 0.
    paired: bool  # It stands for a complex tensor, whose parts lie along its last axis.
    is_table: bool  # A kernel reads it at computed indices, and has no node for each entry.


class Program:
    """`key` is equal for two programs if the same machine code serves both, for any batch size."""

    def __init__(self, layout: _Layout, tape: Tape, bindings: Bindings, prefix: str) -> None:
        self._layout, self._recorded, self.prefix = layout, tape, prefix
        self.work, self.scalars = layout.work, list(bindings.scalars)
        self.row_tape = layout.tape  # Without the closures that `tape` has.
        batch = next(operand.shape[0] for operand in tape.arguments if operand.shape)
        self.inputs = []
        for i, (slot, axis, is_table) in enumerate(layout.inputs):
            tensor, per_row = bindings.tensors[slot], False
            if axis is not None:
                tensor, per_row = _rows(tensor, axis, batch, slot in bindings.expanded_by_user)
            if paired := tensor.is_complex() and tensor.layout == torch.strided:
                with torch.enable_grad():
                    tensor = torch.view_as_real(tensor.resolve_conj())
            zeros = b"" if per_row or is_table else _zeros(tensor, i in layout.signed)
            name = f"{prefix}.{slot}.{axis}" + TABLE * is_table
            self.inputs.append(Input(name, tensor, per_row, zeros, paired, is_table))
        kinds = tuple((x.name, x.per_row, x.zeros, x.tensor.requires_grad) for x in self.inputs)
        self.key: Hashable = (layout.identity, kinds)

    @staticmethod
    def of(tape: Tape, bindings: Bindings, prefix: str) -> Program | Obstacle:
        """Arguments and outputs have the batch as their first axis, or have no axes."""
        layout = _layout(_shapes_only(tape))
        return layout if isinstance(layout, Obstacle) else Program(layout, tape, bindings, prefix)

    @functools.cached_property
    def tape(self) -> Tape:
        pairs = zip(self._layout.tape.ops, self._recorded.ops, strict=True)
        ops = (op._replace(func=recorded.func) for op, recorded in pairs)
        return self._layout.tape._replace(ops=tuple(ops))

    def on_rows(self, rows: Tensor) -> Program:
        """A copy for a batch of these rows, without gradients. Its kernels are the same."""
        other = copy.copy(self)
        vars(other).pop("_accumulators", None)
        other.inputs = [
            x._replace(tensor=x.tensor.detach()[rows] if x.per_row else x.tensor.detach())
            for x in self.inputs
        ]
        return other

    def scalar_buffer(self, dtype: torch.dtype) -> str:
        return f"{self.prefix}.scalars.{dtype.itemsize}"

    @property
    def fault_buffer(self) -> str:
        return f"{self.prefix}.faults.{self._layout.identity}"

    def raise_faults(self, function: str, buffers: Mapping[str, Tensor]) -> None:
        """Raises what torch would have, if a check failed in a kernel that ran on `buffers`."""
        for fault, flag in zip(Fault, buffers[self.fault_buffer].tolist(), strict=True):
            if flag:
                raise fault.error(function)

    def buffers(self) -> dict[str, Tensor]:
        found = {self.fault_buffer: torch.zeros(len(Fault), dtype=torch.int64, device="cpu")}
        for x in self.inputs:
            tensor = x.tensor.long() if x.tensor.dtype == torch.bool else x.tensor.detach()
            found[x.name] = tensor.resolve_neg().contiguous()
        for dtype in (torch.float32, torch.float64):
            found[self.scalar_buffer(dtype)] = _numbers(dtype, *self.scalars)
        return found

    @functools.cached_property
    def _accumulators(self) -> list[Tensor]:
        """The inputs. Those in half precision are widened, to add up many steps' gradients."""
        tensors = (x.tensor for x in self.inputs)
        with torch.enable_grad():
            return [x.float() if x.requires_grad and x.element_size() < 4 else x for x in tensors]

    def replay(self, arguments: Sequence[Tensor], tensors: Mapping[str, Tensor]) -> Tensor:
        """The only output, by torch, for arguments that all have one more axis in front."""
        pairs = zip(self.inputs, self._accumulators, strict=True)
        inputs = [tensors.get(x.name, wide).to(x.tensor.dtype) for x, wide in pairs]
        inputs = [
            torch.view_as_complex(tensor) if x.paired else tensor
            for x, tensor in zip(self.inputs, inputs, strict=True)
        ]
        in_dims = (0, [0 if x.per_row else None for x in self.inputs])
        one_row = functools.partial(run_tape, self._layout.tape, self.scalars)
        result: Tensor = torch.vmap(one_row, in_dims)(list(arguments), inputs)
        return result


def run_tape(
    tape: Tape, scalars: Sequence[float], arguments: Sequence[Tensor], inputs: Sequence[Tensor]
) -> Any:
    """The tape's first output, by torch."""
    values = {x.number: value for x, value in zip(tape.arguments, arguments, strict=True)}
    template = arguments[-1]
    writes = any(op.mutates for op in tape.ops)

    def fetch(arg: Any) -> Any:
        if not isinstance(arg, Operand):
            return [fetch(item) for item in arg] if isinstance(arg, tuple) else arg
        match arg.kind:
            case "value":
                return values[arg.number]
            case "input":
                return inputs[arg.source]
            case "scalar":
                return scalars[arg.source]
            case "fill":
                return template.new_full(arg.shape, fetch(arg.source), dtype=arg.dtype)
        entries = torch.tensor(arg.source, dtype=arg.dtype, device=template.device)
        return entries.reshape(arg.shape)

    for op in tape.ops:
        run = functools.partial(op.record.replay, op) if op.record.replay else op.func
        results = run(*fetch(op.args), **dict(fetch(op.kwargs)))
        if writes and all(x.kind != "value" for x in operands(op.args)):
            # vmap writes a row's own values only into a tensor that is the row's own.
            results = template.new_empty(results.shape, dtype=results.dtype).copy_(results)
        results = results if isinstance(results, list | tuple) else [results]
        tensors = (result for result in results if result is not None)
        values.update(zip((x.number for x in op.results), tensors, strict=True))
    return fetch(tape.outputs[0])


@functools.lru_cache(maxsize=64)
def _numbers(dtype: torch.dtype, *scalars: float) -> Tensor:
    return torch.tensor(scalars, dtype=torch.float64, device="cpu").to(dtype)


@torch.enable_grad()
def _rows(tensor: Tensor, axis: int, batch: int, expanded_by_user: bool) -> tuple[Tensor, bool]:
    """All its rows and True, or one that stands for them all and False."""
    rows = tensor.unflatten(axis, (batch, -1)).movedim(axis, 0)
    if tensor.requires_grad:
        alike = rows.stride(0) == 0 and not (tensor.is_leaf or expanded_by_user)
    else:
        alike = rows.stride(0) == 0 or (batch <= _FEW_ROWS and _all_alike(rows))
    return (rows[0], False) if alike else (rows, True)


def _all_alike(rows: Tensor) -> bool:
    same = rows == rows[0]
    if rows.is_floating_point():
        same &= rows.signbit() == rows[0].signbit()
    return bool(same.all())


def _is_one_zero_repeated(tensor: Tensor) -> bool:
    if tensor.requires_grad or tensor.layout != torch.strided or any(tensor.stride()):
        return False
    return repr(tensor[(0,) * tensor.dim()].item()) == "0.0"


def _zeros(tensor: Tensor, signed: bool) -> bytes:
    if tensor.numel() > _LARGEST_SPARSITY_PATTERN and _is_one_zero_repeated(tensor):
        return b"\1" * tensor.numel()
    if tensor.requires_grad or not 1 < tensor.numel() <= _LARGEST_SPARSITY_PATTERN:
        return b""
    dense = tensor.to_dense()
    zero = (dense == 0) & ~dense.signbit() if signed and dense.is_floating_point() else dense == 0
    return zero.cpu().numpy().tobytes()
