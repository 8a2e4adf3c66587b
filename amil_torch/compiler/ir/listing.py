"""A scalar graph as text."""

from __future__ import annotations

from collections.abc import Sequence

from .graph import Node, walk


class Listing:
    """Statements, each after the nodes that it is the first to need. Nodes are numbered from 0."""

    def __init__(self) -> None:
        self._names: dict[Node, str] = {}
        self._lines: list[str] = []

    def add(self, statement: str, *groups: Sequence[Node]) -> None:
        """Each group of nodes fills one {} of `statement`."""
        for node in walk([node for group in groups for node in group], self._names):
            self._names[node] = name = f"n{len(self._names)}"
            dtype = str(node.dtype).removeprefix("torch.")
            dtype += f"[{node.size}]" if node.size > 1 else ""
            attr = "" if node.attr is None else f"[{node.attr}]"
            self._lines.append(f"  {name}: {dtype} = {node.op}{attr}({self._list(node.args)})")
        self._lines.append(statement.format(*map(self._list, groups)))

    def _list(self, nodes: Sequence[Node]) -> str:
        return ", ".join(self._names[node] for node in nodes)

    def __str__(self) -> str:
        return "\n".join(self._lines)
