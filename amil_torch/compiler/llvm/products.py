"""Matrix products. A factor that all lanes share, such as a layer's weights, is read in place."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..ir.graph import Node
from ..ir.opcodes import Opcode
from ..ir.vectors import indices_of
from .memory import Memory

_BLOCK = 8  # This many sums at once hide the latency of an addition, and fit in the registers.

Strides = tuple[int, ...]


class Factor(NamedTuple):
    """The strides lead to the next matrix, the next entry of the result, and the next term."""

    source: Node
    offset: int
    strides: Strides


def factors(product: Node) -> tuple[Factor, Factor]:
    count, rows, inner, columns = product.attr
    left = _strided(product.args[0], (count, rows, inner))
    right = _strided(product.args[1], (count, inner, columns))
    return left, right._replace(strides=tuple(right.strides[i] for i in (0, 2, 1)))


def _strided(node: Node, shape: tuple[int, int, int]) -> Factor:
    """A transposed, sliced or repeated matrix needs no copy."""
    if node.op == Opcode.TAKE:
        at = indices_of(node).reshape(shape)
        offset = int(at[0, 0, 0])
        strides = tuple(int(at[tuple(unit % shape)]) - offset for unit in np.eye(3, dtype=int))
        if np.array_equal(at, offset + np.tensordot(strides, np.indices(shape), 1)):
            return Factor(node.args[0], offset, strides)
    return Factor(node, 0, (shape[1] * shape[2], shape[2], 1))


def multiply(product: Node, result: Memory, left: Memory, right: Memory, mask: str = "") -> None:
    """`left` and `right` hold the sources of its `factors`. With a `mask`, it adds to `result`."""
    count, rows, inner, columns = product.attr
    a, b = factors(product)
    memories = [result, left.after(a.offset), right.after(b.offset)]
    strides = [(rows * columns, columns, 1), a.strides, b.strides]
    # Blocks lie along the longer side, unless that would stride through a large total.
    if rows > columns and not (mask and columns >= _BLOCK):
        rows, columns, memories = columns, rows, [result, memories[2], memories[1]]
        strides = [(rows * columns, 1, rows), b.strides, a.strides]
    with result.asm.outlined():
        _write((count, rows, inner, columns), strides, memories, mask)


def _write(shape: Strides, strides: list[Strides], memories: list[Memory], mask: str) -> None:
    count, rows, inner, columns = shape
    asm, dtype, (of_result, of_left, of_right) = memories[0].asm, memories[1].dtype, strides

    def moved(memory: Memory, *steps: tuple[str, int]) -> Memory:
        for index, stride in steps:
            memory = memory.after(asm.value(f"mul i64 {index}, {stride}"))
        return memory

    def block(matrix: str, row: str, column: str, width: int) -> None:
        result = moved(memories[0], *zip((matrix, row, column), of_result, strict=True))
        kind, name = asm.vector(dtype), f"llvm.{asm.multiply_add}.{asm.mangled(dtype)}"
        sums = [Memory.new(asm, dtype, 1) for _ in range(width)]
        for total in sums:
            total.write(0, "zeroinitializer")
        with asm.range(0, inner) as term:
            x = moved(memories[1], *zip((matrix, row, term), of_left, strict=True)).read(0)
            right = moved(memories[2], *zip((matrix, column, term), of_right, strict=True))
            for i, total in enumerate(sums):
                operands = x, right.read(i * of_right[1]), total.read(0)
                total.write(0, asm.call(kind, name, *((kind, x) for x in operands)))
        for i, total in enumerate(sums):
            if mask:
                result.add(i * of_result[2], total.read(0), dtype, mask)
            else:
                result.write(i * of_result[2], total.read(0))

    with asm.range(0, count) as matrix, asm.range(0, rows) as row:
        with asm.range(0, columns // _BLOCK) as number:
            block(matrix, row, asm.value(f"mul i64 {number}, {_BLOCK}"), _BLOCK)
        if rest := columns % _BLOCK:
            block(matrix, row, str(columns - rest), rest)
