"""Linear systems whose unknown is a vector, given only the product with their matrix."""

from __future__ import annotations

import math

import torch

from ..ir import autodiff, graph, vectors
from ..ir.graph import Node, select, sqrt
from ..ir.opcodes import Opcode
from .codegen import Scope
from .elimination import AugmentedMatrix
from .memory import Memory

KRYLOV_SIZE = 128
RESTARTS = 8


def solve(scope: Scope, region: Node, right: str) -> str:
    """The address of the solution. A system that fills no Krylov space is eliminated."""
    _, unknown, image = region.args
    transposed = region.attr[1]
    if unknown.size <= KRYLOV_SIZE:
        return _eliminate(scope, unknown, image, transposed, right)
    if transposed:
        cotangent = graph.variable(unknown.dtype, unknown.size)
        unknown, (image,) = cotangent, autodiff.vjp([image], [cotangent], [unknown])
    return _Gmres(scope, unknown, image).solve(region.args[0])


def _eliminate(scope: Scope, unknown: Node, image: Node, transposed: bool, right: str) -> str:
    asm, size, dtype = scope.asm, unknown.size, unknown.dtype
    matrix, x = AugmentedMatrix(asm, size, dtype), Memory.new(asm, dtype, size)
    with asm.range(0, size) as row:
        x.write(row, "zeroinitializer")
        matrix[row, size] = Memory(asm, right, dtype).read(row)
    with asm.range(0, size) as column:
        x.write(column, asm.constant(1, dtype))
        (entries,) = scope.inner(scope.mask, [(unknown, x.pointer)]).values([image])
        with asm.range(0, size) as row:
            entry = Memory(asm, entries, dtype).read(row)
            matrix[(column, row) if transposed else (row, column)] = entry
        x.write(column, "zeroinitializer")
    matrix.eliminate()
    with asm.range(0, size) as row:
        x.write(row, matrix[row, size])
    return x.pointer


def _dot(a: Node, b: Node) -> Node:
    return vectors.reduce(Opcode.ADD, a * b)


class _Gmres:
    """The method of rows/linear.py. A lane that has converged rests, so no lane affects another."""

    def __init__(self, scope: Scope, unknown: Node, image: Node) -> None:
        self.outer, self.asm, self.unknown, self.image = scope, scope.asm, unknown, image
        self.slots: dict[Node, str] = {}

    def _scope(self, mask: str, *bound: tuple[Node, str]) -> Scope:
        present = [(node, self.outer.read(node, slot)) for node, slot in self.slots.items()]
        return self.outer.inner(mask, [*present, *bound])

    def _variable(self, first: Node, node: Node | None = None) -> Node:
        node = graph.variable(first.dtype, first.size) if node is None else node
        (value,) = self._scope(self.outer.mask).values([first])
        self.slots[node] = self.outer.room(node)
        self.outer.write(node, self.slots[node], value)
        return node

    def _assign(self, mask: str, changes: dict[Node, Node], *bound: tuple[Node, str]) -> None:
        self._scope(mask, *bound).update([self.slots[x] for x in changes], list(changes.values()))

    def solve(self, right: Node) -> str:
        asm, size, limits = self.asm, right.size, torch.finfo(right.dtype)
        largest = vectors.reduce(Opcode.MAX, abs(right))
        scale = self._variable(graph.apply(Opcode.MAX, largest, limits.tiny))
        residual = self._variable(right / scale)
        direction, image = self._variable(residual, self.unknown), self._variable(residual)
        solution = self._variable(vectors.spread(right.like(0), size))
        length = self._variable(sqrt(_dot(residual, residual)))
        first_length = self._variable(length)
        basis = [Memory.new(asm, right.dtype, KRYLOV_SIZE * size) for _ in range(2)]

        def kept(number: str) -> list[str]:
            return [x.after(asm.value(f"mul i64 {number}, {size}")).pointer for x in basis]

        def going() -> str:
            # Going on after rounding has stalled the residual would spoil the solution.
            unsolved = length > 8 * math.sqrt(size) * limits.eps * first_length
            return asm.both(self._scope(self.outer.mask).values([unsolved])[0], self.outer.mask)

        def wanted() -> str:
            return asm.value(f"and i1 {asm.any(going())}, {asm.not_interrupted()}")

        with asm.range(0, RESTARTS * KRYLOV_SIZE, wanted) as turn:
            mask, count = going(), asm.value(f"urem i64 {turn}, {KRYLOV_SIZE}")
            self._assign(mask, {image: self.image})
            # A second pass restores what rounding lost.
            with asm.range(0, 2), asm.range(0, count) as earlier:
                old = [graph.variable(right.dtype, size) for _ in basis]
                weight = _dot(image, old[0])
                changes = {image: image - weight * old[0], direction: direction - weight * old[1]}
                self._assign(mask, changes, *zip(old, kept(earlier), strict=True))
            norm = sqrt(_dot(image, image))
            factor = select(norm > 0, 1 / norm, 0)
            self._assign(mask, {image: image * factor, direction: direction * factor})
            for node, place in zip((image, direction), kept(count), strict=True):
                self.outer.write(node, place, self.slots[node])
            amount = _dot(residual, image)
            rest = residual - amount * image
            left = sqrt(_dot(rest, rest))
            changes = {solution: solution + amount * direction, residual: rest, length: left}
            self._assign(mask, changes | {direction: select(left < 0.99 * length, rest, image)})
        self._assign(self.outer.mask, {direction: solution})
        missed = right / scale - self.image  # The residual that was carried along may have drifted.
        solved = length <= math.sqrt(limits.eps) * first_length
        solved &= sqrt(_dot(missed, missed)) <= limits.eps**0.25 * first_length
        return self._scope(self.outer.mask).values([select(solved, solution * scale, math.nan)])[0]
