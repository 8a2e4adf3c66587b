"""Control flow that each row of a batch follows on its own, in torch and in a kernel alike."""

from __future__ import annotations

import contextlib
import contextvars
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..compiler.frontend.arrays import Nodes, flat, shaped, variables
from ..compiler.frontend.recorder import tracing
from ..compiler.ir import graph
from ..context import set_to
from .trees import Tree, lowered_by, map_tensors, tensors_in

_live_rows: contextvars.ContextVar[Tensor | None] = contextvars.ContextVar("rows", default=None)
_FOLD_ROWS = 2**15  # Enough to hide the cost of a torch call, and few enough for the cache.
_FOLD_ROWS_ON_A_DEVICE = 2**20


def only_rows(mask: Tensor | None) -> contextlib.AbstractContextManager[object]:
    """Says that the other rows' results will be dropped, so no branch or loop runs for them."""
    return set_to(_live_rows, mask)


def _live(mask: Tensor) -> Tensor:
    live = _live_rows.get()
    return mask if live is None else mask & live


def where_rows(mask: Tensor, if_true: Tree, if_false: Tree) -> Tree:
    """`torch.where` on nested tuples, for a mask of shape (batch, 1)."""

    def choose(a: Tensor, b: Tensor) -> Tensor:
        if a is b:
            return a
        shaped_mask = mask if a.dim() == mask.dim() else mask.view(-1, *[1] * (a.dim() - 1))
        return torch.where(shaped_mask, a, b)

    return map_tensors(choose, if_true, if_false)


def copy_of_one_row(mask: Tensor, tree: Tree) -> Tree:
    """Every row is a copy of the first that `mask` selects, without a gradient."""
    donor = mask.flatten().nonzero()[0]
    return map_tensors(lambda x: x.detach()[donor].expand_as(x), tree)


def largest(x: Tensor) -> Tensor:
    """The largest size of an entry in each row, of shape (batch, 1)."""
    return x.abs() if x.shape[1] == 1 else x.abs().amax(1, keepdim=True)


def all_finite(x: Tensor) -> bool:
    """The sum is the quicker test, but it may overflow."""
    return math.isfinite((x.detach() if x.requires_grad else x).sum()) or bool(x.isfinite().all())


def branch(
    mask: Tensor, rare: Callable[..., Tensor], usual: Callable[..., Tensor], *operands: Any
) -> Tensor:
    """`rare(*operands)` in the rows where `mask` (batch, 1) is set, and else `usual(*operands)`.

    `rare` runs only when a row needs it. The side that a row does not take cannot put NaN into
    a gradient.
    """
    if tracing():

        def lowering(mask: Nodes, a: Nodes, b: Nodes) -> list[Nodes]:
            return shaped(graph.guard(mask.item(), flat([a]), flat([b])), [b])

        if_usual = usual(*operands)
        return lowered_by(lowering, "branch", mask, rare(*operands), if_usual, like=if_usual)
    taking = _live(mask)
    if not taking.any():
        return _side(_live_rows.get(), usual, operands)
    others = _live(~mask)
    if not others.any():
        return _side(taking, rare, operands)
    return where_rows(~mask, _side(others, usual, operands), _side(taking, rare, operands))


def shortcut(
    needed: Callable[[], Tensor], general: Callable[[], Tensor], like: Tensor, usual: float
) -> Tensor:
    """`general()`, which is `usual` wherever `needed()` is false.

    A kernel skips it while no lane needs it. In torch the test would cost more than it saves.
    """
    if not tracing():
        return general()
    return branch(needed(), general, lambda: torch.full_like(like, usual))


def _side(rows: Tensor | None, function: Callable[..., Tensor], operands: Any) -> Tensor:
    if rows is None:
        return function(*operands)
    with only_rows(rows):
        result = function(*operands)
        if result.requires_grad and not all_finite(result):
            # A zero cotangent times an infinite value is NaN, so the idle rows need tame inputs.
            result = function(*where_rows(rows, operands, copy_of_one_row(rows, operands)))
    return result


def while_loop(condition: Callable[..., Tensor], body: Callable[..., Tree], start: Tree) -> Tree:
    """Each row repeats `state = body(*state)` for as long as `condition(*state)` holds for it.

    The state is a tuple of tensors with the batch in front. The condition has shape (batch, 1).
    """
    state: Any = start
    if not tracing():
        while (going := _live(condition(*state))).any():
            with only_rows(going):
                updated = body(*state)
            state = updated if going.all() else where_rows(going, updated, state)
        return state  # type: ignore[no-any-return]

    def close(going: Nodes, *arrays: Nodes) -> list[Nodes]:
        size = len(arrays) // 3
        first, carried, updated = (flat(arrays[i * size : (i + 1) * size]) for i in range(3))
        return shaped(graph.loop(first, carried, going.item(), updated), arrays[:size])

    state = placeholders(start)
    return lowered_by(close, "loop", condition(*state), start, state, body(*state), like=start)


def repeat(count: int, body: Callable[..., Tree], start: Tree) -> Tree:
    """`while_loop`, for as many turns in all rows. Then torch has nothing to ask the device."""
    state: Any = start
    if not tracing():
        for _ in range(count):
            state = body(*state)
        return state  # type: ignore[no-any-return]
    zero = torch.zeros_like(tensors_in(start)[0][:, :1])
    return while_loop(lambda k, _: k < count, lambda k, x: (k + 1, body(*x)), (zero, start))[1]


def refreshed(stale: Callable[[Tree], Tensor], refresh: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`refresh(tree)` in the rows where the number `stale(tree)` is 1, which it must make 0."""
    if tracing():
        return while_loop(lambda x: stale(x) > 0, lambda x: (refresh(x),), (tree,))[0]
    rows = _live(stale(tree).bool())
    if not rows.any():
        return tree
    with only_rows(rows):
        return where_rows(rows, refresh(tree), tree)


def placeholders(like: Tree) -> Tree:
    """Traced tensors whose entries are new variables."""

    def lowering(*arrays: Nodes) -> list[Nodes]:
        return [variables(nodes.shape, nodes.flat[0].dtype) for nodes in arrays]

    return lowered_by(lowering, "placeholders", like, like=like)


def fold(
    count: Tensor | int,
    term: Callable[..., Tree],
    *operands: Any,
    join: Callable[[Tree, Tree], Tree] | None = None,
) -> Tree:
    """The sum of `term(k, *operands)` for k = 0, ..., count - 1, in code of a fixed size.

    `count` is a number, or has shape (batch, 1), as k has. A term is a tensor or a tuple of them.
    Pass per-row tensors as `operands`: torch then evaluates many terms at once, as extra rows, and
    else one by one. `join` replaces addition: it must be associative, with zero as identity.
    """
    join = join or (lambda a, b: map_tensors(torch.add, a, b))
    if not (given := tensors_in((operands, count))):
        raise TypeError("fold needs a tensor with the batch in front, as in fold(n, term, y).")
    rows = given[0]
    if not tracing():
        room = _FOLD_ROWS if rows.is_cpu else _FOLD_ROWS_ON_A_DEVICE
        with contextlib.suppress(RuntimeError, IndexError):  # It may close over a per-row tensor.
            return _fold_in_a_tree(count, term, join, operands, room)
        return _fold_in_a_tree(count, term, join, operands, room=0)
    start = rows.new_zeros((len(rows), 1), dtype=torch.int64)
    if isinstance(count, int):  # As a float it is an input of the kernel, and not compiled in.
        count = torch.full_like(start, float(count), dtype=torch.float64)
    zero = map_tensors(torch.zeros_like, term(start, *operands))
    return while_loop(
        lambda k, total: k < count,
        lambda k, total: (k + 1, join(total, term(k, *operands))),
        (start, zero),
    )[1]


def _fold_in_a_tree(
    count: Tensor | int,
    term: Callable[..., Tree],
    join: Callable[[Tree, Tree], Tree],
    operands: Any,
    room: int,
) -> Tree:
    """Terms are evaluated together while they have `room` numbers. The tree's shape depends
    neither on that nor on the batch size, so neither does the rounding."""
    rows = tensors_in((operands, count))[0]
    batch, most = len(rows), max(1, count if isinstance(count, int) else int(count.max()))
    widest = max(tensor[0].numel() for tensor in tensors_in((rows, operands)))

    def subtree(first: int, size: int) -> Tree:
        if size > 1 and size * batch * widest > room:
            left, middle = subtree(first, size // 2), first + size // 2
            return left if middle >= most else join(left, subtree(middle, size // 2))
        size = min(size, most - first)
        k = torch.arange(first, first + size, device=rows.device).repeat_interleave(batch)[:, None]
        tiled, limit = map_tensors(lambda x: torch.cat([x] * size), (operands, count))
        valid = k if isinstance(limit, int) else k.minimum(limit.long() - 1).clamp(min=0)
        terms = term(valid, *tiled)
        if any(x.shape[:1] != (len(k),) for x in tensors_in(terms)):
            raise RuntimeError("A term of fold must have a row for each row of k.")
        if isinstance(limit, Tensor) or limit < 1:
            terms = where_rows(k < limit, terms, map_tensors(torch.zeros_like, terms))
        while size > 1:
            size = (size + 1) // 2
            terms = join(*(map_tensors(_half(side, size, batch), terms) for side in (0, 1)))
        return terms

    return subtree(0, 1 << (most - 1).bit_length())


def _half(side: int, pairs: int, batch: int) -> Callable[[Tensor], Tensor]:
    """Selects the even or the odd terms, with a zero term to complete the last pair."""

    def select(x: Tensor) -> Tensor:
        padded = x if len(x) == 2 * pairs * batch else torch.cat([x, torch.zeros_like(x[:batch])])
        return torch.unflatten(padded, 0, (pairs, 2, batch))[:, side].flatten(0, 1)

    return select
