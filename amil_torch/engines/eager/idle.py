"""Keeps the NaN of rows that have finished or failed out of the backward pass.

The model sees the whole batch, so such rows stay in autograd's graph. Their cotangent is zero, but
zero times an infinite slope is NaN, and a parameter's gradient sums over all rows.
"""

from __future__ import annotations

import bisect
import contextlib
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ... import internals
from ...model.backward import nodes_behind

# Entrywise operations of two tensors, whose slopes can be infinite at finite values.
_SINGULAR = ("DivBackward", "PowBackward", "XlogyBackward", "Atan2Backward", "HypotBackward")


class IdleRows:
    """Notes which rows were idle while the graph grew, and mends its nodes afterwards.

    That slows the backward pass, so it is for the steps and solves that give a reason.
    """

    def __init__(self) -> None:
        self._starts = [internals.next_node_number()]
        self._masks: list[Tensor | None] = [None]

    def note(self, first_node: int, idle: Tensor) -> None:
        """For the nodes from that number until now."""
        self._starts += [first_node, internals.next_node_number()]
        self._masks += [idle[:, 0], None]

    def mend(self, outputs: Iterable[Tensor], failed: Tensor) -> None:
        """Rows that `failed` count as idle all along, since their last steps may be singular."""
        always = failed[:, 0] if failed.any() else None
        masks = [always if x is None else x | failed[:, 0] for x in self._masks]
        if all(x is None for x in masks):
            return
        for node in nodes_behind(outputs, range(self._starts[0], internals.next_node_number())):
            rows = masks[bisect.bisect(self._starts, internals.node_number(node)) - 1]
            if rows is not None:
                _Hooks(node, rows)


def _by_row(rows: Tensor, x: Tensor | None) -> Tensor | None:
    """With shape (batch, k), if its first axis can be the batch, perhaps merged with others."""
    if x is None or not (x.dim() and x.numel()) or len(x) % len(rows) or x.device != rows.device:
        return None
    is_dense_number = x.layout == torch.strided and (x.is_floating_point() or x.is_complex())
    return x.reshape(len(rows), -1) if is_dense_number else None


class _Hooks:
    """They act on idle rows into which nothing flows, and so hide no NaN that the loss needs."""

    def __init__(self, node: Any, idle: Tensor) -> None:
        self._idle, self._singular = idle, type(node).__name__.startswith(_SINGULAR)
        self._rows: Tensor | None = None
        self._dim = 0
        node.register_prehook(self._find_rows)
        node.register_hook(self._without_nan)
        # A node may sum over the rows itself, as for a weight, and then a hook comes too late.
        for saved in internals.saved_tensors(node):
            with contextlib.suppress(RuntimeError):  # It is None, or has a checkpoint's hooks.
                saved.register_hooks(Tensor.detach, self._harmless)

    def _find_rows(self, cotangents: Any) -> None:
        self._rows, rows = None, self._idle
        for cotangent in (x for x in cotangents if x is not None):
            if (flat := _by_row(rows, cotangent)) is None:
                return
            rows, self._dim = rows & (flat == 0).all(1), cotangent.dim()
        self._rows = rows[:, None]

    def _harmless(self, saved: Tensor) -> Tensor:
        if self._rows is None or (flat := _by_row(self._rows, saved)) is None:
            return saved
        # In a vectorised Jacobian each cotangent has its own rows, but a saved tensor serves all.
        if not internals.has_storage(self._rows):
            replaced = self._idle[:, None] & ~flat.isfinite()
        elif self._singular and saved.dim() == self._dim:
            replaced = self._rows
        else:
            replaced = self._rows & ~flat.isfinite()
        return torch.where(replaced, 1, flat).reshape(saved.shape)

    def _without_nan(self, gradients: Any, _: Any) -> Any:
        def mended(x: Tensor | None) -> Tensor | None:
            if x is None or self._rows is None or (flat := _by_row(self._rows, x)) is None:
                return x
            return torch.where(self._rows & flat.isnan(), 0, flat).reshape(x.shape)

        return tuple(map(mended, gradients))
