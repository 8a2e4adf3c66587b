"""Data that a kernel looks up while it runs."""

from __future__ import annotations

from collections.abc import Hashable

from torch import Tensor

from ..compiler.frontend.arrays import Nodes, array, each
from ..compiler.frontend.primitives import primitive
from ..compiler.frontend.recorder import tracing
from ..compiler.ir import graph
from ..compiler.ir.graph import I64


class Table:
    """A flat tensor that traced code reads at run time. Its name is unique in a kernel.

    If it is read `often`, each lookup gets longer and faster code.
    """

    def __init__(self, name: str, values: Tensor, often: bool = False) -> None:
        self.name, self.values = name + graph.TABLE * often, values.contiguous().view(-1)

    @property
    def key(self) -> Hashable:
        """All that a kernel knows of it."""
        return self.name, self.values.dtype

    def __getitem__(self, index: Tensor | int) -> Tensor:
        if not tracing():
            return self.values[index] if isinstance(index, int) else self.values.take(index)
        name, dtype = self.name, self.values.dtype

        def lowering(indices: Nodes) -> list[Nodes]:
            return [each(lambda at: graph.load(name, at, dtype), indices)]

        if isinstance(index, int):

            def fixed() -> list[Nodes]:
                return lowering(array(graph.const(index, I64)))

            return primitive((name, index), fixed, [], [((), dtype)])[0]
        return primitive(name, lowering, [index], [(index.shape, dtype)])[0]
