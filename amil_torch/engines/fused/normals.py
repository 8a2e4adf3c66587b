"""The kernel code that draws normal numbers ahead of the steps that use them."""

from __future__ import annotations

from collections.abc import Sequence

from ...compiler.ir import graph
from ...compiler.ir.graph import I32, I64, Node
from ...compiler.ir.opcodes import Opcode
from ...compiler.llvm.builder import Builder
from ...noise.philox import BLOCK
from .traced import TracedStep

_BLOCKS_AT_ONCE = 4  # More are no faster, and are wasted on a short solve.


def draw_ahead(
    builder: Builder, step: TracedStep, path: Node, number: Node, group: Node
) -> tuple[str, Node]:
    """The buffer with the normals of the four steps from `number` on, and where they start in it.

    `group` counts the groups of four steps that the lanes have taken in a row. Each takes `width`
    blocks, so narrow noise is drawn for several groups at once.
    """
    width = step.width
    groups = max(1, _BLOCKS_AT_ONCE // max(1, width))  # A power of two.
    buffer, turn = builder.reserve(groups * width * BLOCK), group & (groups - 1)
    if width:
        with builder.when(turn.eq(0), seldom=False):
            index = graph.variable(I64)
            shift = (width - 1).bit_length()
            later, block = index >> shift, index & ((1 << shift) - 1)
            numbers = step.draw_ahead(path, (number >> 2) + (later if groups > 1 else 0), block)
            _tabulate(builder, buffer, index, groups * width, numbers)
    return buffer, turn * (width * BLOCK)


def _tabulate(
    builder: Builder, buffer: str, index: Node, count: int, results: Sequence[Node]
) -> None:
    """Stashes `results` for each value below `count` of the variable `index`.

    One loop makes the random bits, one the squared radii, and one the rest. A CPU overlaps the
    turns of a short loop, whereas in a long one it waits for each link of the chain in turn.
    """
    nodes, bits = graph.walk(results), {index}
    for node in nodes:
        if bits.intersection(node.args) and all(x.dtype in (I32, I64) for x in (node, *node.args)):
            bits.add(node)
    read = {arg for node in nodes if node not in bits for arg in node.args}
    words = [node for node in nodes if node in bits and node in read]
    squares = [node.args[0] for node in nodes if node.op == Opcode.SQRT]
    stages = [(builder.reserve(count * len(x)), x) for x in (words, squares)] + [(buffer, results)]
    for done, (target, values) in enumerate(stages):
        with builder.repeat(count) as i:
            known = {index: i}
            for source, earlier in stages[:done]:
                known.update(
                    zip(earlier, builder.unstash(source, i * len(earlier), earlier), strict=True)
                )
            builder.stash(target, i * len(values), graph.substitute(values, known))
