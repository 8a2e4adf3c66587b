"""The kernel code that draws normal numbers ahead of the steps that use them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...compiler.frontend.arrays import array, flat
from ...compiler.frontend.lowering import lower
from ...compiler.frontend.program import Program
from ...compiler.ir import graph
from ...compiler.ir.graph import I32, I64, Node
from ...compiler.ir.opcodes import Opcode
from ...compiler.llvm.builder import Builder
from ...compiler.llvm.vecmath import log
from ...noise.philox import BLOCK, normal_blocks, round_keys
from ...rows import trace_call
from .traced import TracedStep

_BLOCKS_AT_ONCE = 8  # They last a period between two probes, if the noise has one channel.


def draw_ahead(
    builder: Builder, step: TracedStep, place: Any, like: Sequence[Node], count: int, run: Node
) -> Callable[[Node], list[Node]]:
    """Returns a function that reads the normals of one of the `count` steps from `place` on.

    `run` counts such runs of steps that the lanes have taken in a row. Each group of four steps
    takes `width` blocks, so narrow noise is drawn for several runs at once.
    """
    width, path, number = step.width, place.path.item(), place.step.item()
    runs = max(1, _BLOCKS_AT_ONCE * BLOCK // (count * max(1, width)))  # A power of two.
    buffer, turn = builder.reserve(runs * count * width), run & (runs - 1)
    if width:
        with builder.when(turn.eq(0), seldom=False):
            index, groups = graph.variable(I64), runs * count // BLOCK
            later = graph.apply(Opcode.DIV, index, width) if groups > 1 else index.like(0)
            counters = [array(x) for x in (path, (number >> 2) + later, index - later * width)]
            numbers = flat(lower(_one_block(step.example.y.dtype), counters, bake=True))
            _tabulate(builder, buffer, index, groups * width, numbers)
    return lambda i: builder.unstash(buffer, (turn * count + i) * width, like)


@functools.cache
def _one_block(dtype: torch.dtype) -> Program:
    """A kernel reads the keys by their name, so any will do here."""
    keys, counter = round_keys(0, torch.device("cpu")), torch.empty((0, 1), dtype=I64, device="cpu")

    def block(path: Tensor, group: Tensor, number: Tensor) -> Tensor:
        return normal_blocks(keys, path, group, 0, number, dtype)

    return trace_call(block, counter, counter, counter).program


def _tabulate(
    builder: Builder, buffer: str, index: Node, count: int, results: Sequence[Node]
) -> None:
    """Stashes `results` for each value below `count` of the variable `index`.

    One loop makes the random bits, one divides for the logarithms, one finishes the squared radii,
    and one does the rest. A CPU overlaps the turns of a short loop, whereas in a long one it waits
    for each link of the chain in turn.
    """
    logarithms = {x: log(*x.args) for x in graph.walk(results) if x.op == Opcode.LOG}
    results = graph.substitute(results, logarithms)
    nodes, bits = graph.walk(results), {index}
    for node in nodes:
        if bits.intersection(node.args) and all(x.dtype in (I32, I64) for x in (node, *node.args)):
            bits.add(node)
    ratios = [node for node in nodes if node.op == Opcode.DIV]
    squares = [node.args[0] for node in nodes if node.op == Opcode.SQRT]
    done, stages = set[Node](), list[tuple[str, Sequence[Node]]]()
    for ends in (bits, ratios, squares):
        done.update(new := graph.walk(ends, done))
        read = {arg for node in nodes if node not in done for arg in node.args}
        kept = [node for node in new if node in read and node.op != Opcode.CONST]
        stages.append((builder.reserve(count * len(kept)), kept))
    for number, (target, values) in enumerate([*stages, (buffer, results)]):
        with builder.repeat(count) as i:
            known = {index: i}
            for source, earlier in stages[:number]:
                known.update(
                    zip(earlier, builder.unstash(source, i * len(earlier), earlier), strict=True)
                )
            builder.stash(target, i * len(values), graph.substitute(values, known))
