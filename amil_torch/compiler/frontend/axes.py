"""Follows tensor axes through a tape, to prove that the rows of a batch never meet.

Each operation ties some axes together, as the letters of an einsum do, and mixes the entries along
others. An axis is separable if nothing tied to it is mixed. Sizes play no part, so a batch that
happens to be as long as another axis is no trouble.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch

from .tape import Op, Operand, Tape, operands

Axis = tuple[int, int]

_BROADCASTING = {"expand", "clone", "copy", "_to_copy", "detach", "fill", "zero", "masked_fill"}
_BROADCASTING |= {"rsub", "softplus", "elu", "celu", "gelu", "leaky_relu", "hardtanh", "mish"}
_BROADCASTING |= {"log_sigmoid_forward", "hardswish", "hardsigmoid", "floor_divide", "threshold"}
_BROADCASTING |= {"softplus_backward", "elu_backward", "_prelu_kernel", "softshrink"}
_BROADCASTING |= {"hardshrink", "gelu_backward", "leaky_relu_backward", "hardtanh_backward"}
_BROADCASTING |= {"mish_backward", "hardswish_backward", "hardsigmoid_backward"}
_BROADCASTING |= {"log_sigmoid_backward", "special_log_ndtr"}
_BROADCASTING |= {"complex", "polar", "_conj", "_conj_physical", "_neg_view", "check"}
_REDUCTIONS = {"sum", "mean", "prod", "amax", "amin", "max", "min", "any", "all", "var", "std"}
_REDUCTIONS |= {"linalg_vector_norm", "logsumexp", "argmax", "argmin", "median", "var_mean"}
_ALONG_FIRST = {"slice", "select", "split", "split_with_sizes", "unbind", "cat", "stack"}
_ALONG_FIRST |= {"select_backward", "slice_backward"}
_ALONG_LAST = {"cumsum", "cumprod", "_softmax", "_log_softmax", "sort", "linalg_cross", "glu"}
_ALONG_LAST |= {"topk", "logcumsumexp", "_softmax_backward_data", "_log_softmax_backward_data"}
_PRODUCTS = {"mm": "ik,kj,ij", "bmm": "bik,bkj,bij", "mv": "ik,k,i", "dot": "k,k,"}
_PRODUCTS |= {"addmm": "ik,kj,ij", "baddbmm": "bik,bkj,bij", "addmv": "ik,k,i", "vdot": "k,k,"}
_ON_MATRICES = {"tril", "triu", "linalg_cholesky_ex", "linalg_inv_ex", "linalg_matrix_exp"}
_ON_MATRICES |= {"linalg_pinv", "_linalg_svd", "_linalg_eigh", "_linalg_det", "linalg_qr"}
_ON_MATRICES |= {"_linalg_slogdet", "linalg_lu_factor_ex"}
_SOLVES = {"_linalg_solve_ex", "linalg_solve_triangular", "cholesky_solve", "linalg_lu_solve"}


class Obstacle(NamedTuple):
    """Why an axis is not separable. It is `certain` if entries do meet, and not just may."""

    operation: str
    certain: bool


def _axes(operand: Operand) -> list[Axis]:
    return [(operand.number, i) for i in range(len(operand.shape))]


class Axes:
    def __init__(self, tape: Tape) -> None:
        self._parent: dict[Axis, Axis] = {}
        self._mixed: list[tuple[Axis, Obstacle]] = []
        self._operands = {operand.number: operand for operand in (*tape.arguments, *tape.outputs)}
        self._makers: dict[int, str] = defaultdict(lambda: "an argument")
        for op in tape.ops:
            self._op = op
            self._inputs = [x for x in operands((op.args, op.kwargs)) if x.kind != "scalar"]
            self._operands.update({x.number: x for x in (*self._inputs, *op.results)})
            self._makers.update({x.number: op.name for x in op.results})
            self._rule(op)()

    def separate(self, axes: Sequence[Axis]) -> dict[int, int] | Obstacle:
        """For each operand that has it, the position of the axis that `axes` all stand for."""
        self._tie(axes)
        root, length = self._find(axes[0]), self._size(axes[0])
        obstacles = [obstacle for axis, obstacle in self._mixed if self._find(axis) == root]
        if obstacles:
            return max(obstacles, key=lambda obstacle: obstacle.certain)
        positions = {}
        for number, operand in self._operands.items():
            found = [axis for axis in _axes(operand) if self._find(axis) == root]
            if len(found) > 1 or any(self._size(axis) % length for axis in found):
                return Obstacle(self._makers[number], certain=False)
            if found:
                positions[number] = found[0][1]
        return positions

    def _size(self, axis: Axis) -> int:
        return self._operands[axis[0]].shape[axis[1]]

    def _find(self, axis: Axis) -> Axis:
        root = axis
        while root in self._parent:
            root = self._parent[root]
        if root != axis:
            self._parent[axis] = root
        return root

    def _tie(self, axes: Iterable[Axis]) -> None:
        roots = list(dict.fromkeys(self._find(axis) for axis in axes if self._size(axis) != 1))
        self._parent.update(dict.fromkeys(roots[1:], roots[0]) if roots else {})

    def _tie_from_the_right(self, lists: Iterable[Sequence[Axis]]) -> None:
        columns = defaultdict(list)
        for axes in lists:
            for i, axis in enumerate(reversed(axes)):
                columns[i].append(axis)
        for column in columns.values():
            self._tie(column)

    def _mix(self, axes: Iterable[Axis], certain: bool = False) -> None:
        self._mixed += [(axis, Obstacle(self._op.name, certain)) for axis in axes]

    def _all(self) -> list[Operand]:
        return [*self._inputs, *self._op.results]

    def _rule(self, op: Op) -> Callable[[], None]:
        name = op.name
        if name == "view":
            return self._view
        if name in _BROADCASTING or torch.Tag.pointwise in getattr(op.func, "tags", ()):
            return lambda: self._tie_from_the_right(map(_axes, self._all()))
        if name == "binary_cross_entropy_with_logits" and op.option("reduction") == 0:
            return lambda: self._tie_from_the_right(map(_axes, self._all()))
        if name in _REDUCTIONS:
            return lambda: self._along(op.option("dim"), certain=True)
        if name in _ALONG_FIRST or name in _ALONG_LAST:
            return lambda: self._along(op.option("dim", 0 if name in _ALONG_FIRST else -1))
        if name in _PRODUCTS:
            return self._product
        if name in _ON_MATRICES:
            return lambda: self._leading(len(self._inputs[0].shape) - 2, self._all())
        if name.startswith(("reflection_pad", "replication_pad")) and "backward" not in name:
            return lambda: self._before_last(len(op.args[1]) // 2)
        if is_input_gradient(op):
            return lambda: self._leading(1, [*op.args[:2], *op.results])
        if name in _SOLVES:
            return self._solve
        special = {
            "primitive": lambda: self._leading(1, self._all()),
            "flip": lambda: self._along(op.option("dims"), certain=True),
            "roll": lambda: self._along(op.option("dims"), certain=True),
            "t": self._permutation,
            "transpose": self._permutation,
            "permute": self._permutation,
            "view_as_real": lambda: self._before_last(0),
            "view_as_complex": lambda: self._before_last(1),
            "repeat": self._repeat,
            "index": self._index,
            "index_put": self._index,
            **dict.fromkeys(("index_select", "index_add", "index_copy"), self._index_along),
            **dict.fromkeys(("gather", "scatter", "scatter_add"), self._gather),
            "take": lambda: self._look_up(op.args[0], op.args[1], len(op.args[0].shape)),
            "embedding": lambda: self._look_up(op.args[0], op.args[1], 1),
            "searchsorted": lambda: self._search(*op.args[:2]),
            "bucketize": lambda: self._search(*op.args[1::-1]),
            "diagonal": self._diagonal,
            "diag_embed": self._diagonal,
            "diagonal_backward": self._diagonal,
            "native_layer_norm_backward": self._layer_norm_backward,
            "_cdist_backward": self._distances_backward,
            "constant_pad_nd": lambda: self._before_last(len(op.args[1]) // 2),
            "native_layer_norm": lambda: self._before_last(len(op.args[1]), results=3),
            "convolution": lambda: self._before_last(len(op.args[0].shape) - 1),
            "native_batch_norm": self._batch_norm,
            "unfold": lambda: self._leading(
                op.args[1] % max(1, len(op.args[0].shape)), self._all()
            ),
            **dict.fromkeys(("_cdist_forward", "_euclidean_dist"), self._distances),
        }
        return special.get(name, lambda: self._leading(0, []))

    def _leading(self, count: int, tied: Sequence[Operand]) -> None:
        """The first `count` axes of `tied` go together. All others are mixed."""
        self._tie_from_the_right(_axes(operand)[:count] for operand in tied)
        for operand in self._all():
            self._mix(_axes(operand)[count if operand in tied else 0 :])

    def _before_last(self, count: int, results: int = 1) -> None:
        source = self._op.args[0]
        self._leading(len(source.shape) - count, [source, *self._op.results[:results]])

    def _along(self, dims: int | Sequence[int] | None, certain: bool = False) -> None:
        tensors = self._all()
        rank = max(len(operand.shape) for operand in tensors)
        listed = [dims] if isinstance(dims, int) else dims or range(rank)
        mixed = {dim % max(rank, 1) for dim in listed}
        kept = []
        for axes in map(_axes, tensors):
            dropped = mixed if len(axes) == rank else set()
            self._mix((axis for axis in axes if axis[1] in dropped), certain)
            kept.append([axis for axis in axes if axis[1] not in dropped])
        self._tie_from_the_right(kept)

    def _view(self) -> None:
        """Axes that merge, or that one splits into, stay separable along the outermost only."""
        sides = [[a for a in _axes(x) if self._size(a) != 1] for x in self._all()]
        while all(sides):
            outermost = [side.pop(0) for side in sides]
            self._tie(outermost)
            sizes = list(map(self._size, outermost))
            while sizes[0] != sizes[1] and sides[smaller := int(sizes[1] < sizes[0])]:
                self._mix([inner := sides[smaller].pop(0)])
                sizes[smaller] *= self._size(inner)

    def _permutation(self) -> None:
        source, result = map(_axes, self._all())
        for axis, origin in zip(result, permutation(self._op), strict=True):
            self._tie([axis, source[origin]])

    def _repeat(self) -> None:
        source, result = map(_axes, self._all())
        for old, new in zip(reversed(source), reversed(result), strict=False):
            if self._size(old) in (1, self._size(new)):
                self._tie([old, new])
            else:
                self._mix([old, new])

    def _product(self) -> None:
        letters = defaultdict(list)
        *addend, left, right, result = self._all()
        specs = _PRODUCTS[self._op.name].split(",")
        for operand, spec in zip((left, right, result), specs, strict=True):
            for letter, axis in zip(spec, _axes(operand), strict=True):
                letters[letter].append(axis)
        self._mix(letters.pop("k"), certain=True)
        for axes in letters.values():
            self._tie(axes)
        self._tie_from_the_right(map(_axes, (*addend, result)))

    def _index(self) -> None:
        op = self._op
        if assigns_under_mask(op):
            return self._leading(len(op.args[0].shape), [op.args[0], op.args[1][0], *op.results])
        if not any(x.dtype in (torch.bool, torch.uint8) for x in operands(op.args[1])):
            return self._index_by_numbers()
        used = [i for i, index in enumerate(op.args[1]) if index is not None]
        adjacent = used[-1] - used[0] == len(used) - 1
        known = all(op.args[1][i].kind == "index" for i in used)
        tied = [op.args[0], *op.results]
        if op.name == "index_put" and len(op.args[2].shape) > len(op.args[1][used[0]].shape):
            tied.append(op.args[2])
            known &= len(op.args[2].shape) == len(op.args[0].shape) - len(used) + 1
        return self._leading(used[0] if adjacent and known else 0, tied)

    def _index_by_numbers(self) -> None:
        op = self._op
        source, indices, (kept, block) = _axes(op.args[0]), op.args[1], index_layout(op)
        # What is read or written, as the axes that meet in each of its own.
        columns: list[list[Axis]] = [[] for _ in range(len(kept) + len(block))]
        counted, looked_up = set(), []
        for i, axis in enumerate(source):
            if i in kept:
                columns[kept[i]].append(axis)
                continue
            for own, place in zip(reversed(_axes(indices[i])), reversed(block), strict=False):
                columns[place].append(own)
                if isinstance(indices[i].source, range) and self._size(own) > 1:
                    columns[place].append(axis)
                    counted.add(place)
            if not isinstance(indices[i].source, range):
                looked_up.append(axis)
        self._mix(looked_up)
        moved = op.results[0] if op.name == "index" else op.args[2]
        for axis, column in zip(reversed(_axes(moved)), reversed(columns), strict=False):
            column.append(axis)
        for column in columns:
            self._tie(column)
        if op.name == "index_put":
            self._tie_from_the_right([source, _axes(op.results[0])])
            self._mix(axis for place in block if place not in counted for axis in columns[place])

    def _index_along(self) -> None:
        source, dim, index, *values = self._op.args
        if values or not source.shape:
            self._mix(_axes(index))
            self._inputs.remove(index)
            return self._along(dim)
        result = _axes(self._op.results[0])
        for axis, new in zip(_axes(source), result, strict=True):
            if new == result[dim]:
                self._mix([axis])
            self._tie([new, *_axes(index)] if new == result[dim] else [new, axis])
        return None

    def _gather(self) -> None:
        """A shorter index cuts the other operands down, and never broadcasts."""
        source, dim, index = self._op.args[:3]
        if not (source.shape and index.shape):
            return self._leading(0, [])
        reads = self._op.name == "gather"
        self._tie_from_the_right(map(_axes, (index if reads else source, *self._op.results)))
        for column in zip(*(_axes(x) for x in self._inputs if x.shape), strict=True):
            if column[0] == _axes(source)[dim]:
                self._mix(column[:1] if reads else column)
            elif len(set(map(self._size, column))) > 1:
                self._mix(column)
            else:
                self._tie(column)
        return None

    def _look_up(self, table: Operand, index: Operand, count: int) -> None:
        """The index takes the place of the table's first `count` axes."""
        self._mix(_axes(table)[:count])
        self._tie_from_the_right([_axes(index) + _axes(table)[count:], _axes(self._op.results[0])])

    def _search(self, edges: Operand, values: Operand | float) -> None:
        if self._op.option("sorter") is not None or not isinstance(values, Operand):
            return self._leading(0, [])
        self._mix(_axes(edges)[-1:])
        self._tie_from_the_right([_axes(edges)[:-1], _axes(values)[:-1]])
        return self._tie_from_the_right(map(_axes, (values, *self._op.results)))

    def _solve(self) -> None:
        """Each column of the right-hand side is a system of its own."""
        op = self._op
        right = self._inputs[0 if op.name == "cholesky_solve" else -1]
        matrix = self._inputs[-1 if op.name == "cholesky_solve" else 0]
        vectors = solves_for_vectors(op)
        leading, sides = [], [right, op.results[0]]
        for operand in self._all():
            count = len(operand.shape) - 2 + vectors if operand in sides else len(matrix.shape) - 2
            leading.append(_axes(operand)[:count])
            if operand not in sides:
                self._mix(_axes(operand)[count:])
        self._tie_from_the_right(leading)
        self._tie_from_the_right(map(_axes, sides))
        self._mix(_axes(x)[-2 if op.option("left", True) and not vectors else -1] for x in sides)

    def _distances(self) -> None:
        first, second, result = map(_axes, self._all())
        self._mix([first[-1], second[-1]], certain=True)
        self._tie([first[-2], result[-2]])
        self._tie([second[-2], result[-1]])
        self._tie_from_the_right(axes[:-2] for axes in (first, second, result))

    def _distances_backward(self) -> None:
        by, first, second, distances, result = map(_axes, self._all())
        self._mix(axes[-1] for axes in (by, first, second, distances, result))
        self._mix([second[-2]])
        self._tie_from_the_right(axes[:-1] for axes in (by, first, distances, result))
        self._tie_from_the_right([second[:-2], result[:-2]])

    def _layer_norm_backward(self) -> None:
        by, source, shape, mean, scale, _, _, wanted = self._op.args
        count = 0 if any(wanted[1:]) else len(source.shape) - len(shape)
        self._leading(count, [by, source, mean, scale, *self._op.results])

    def _diagonal(self) -> None:
        op, rank = self._op, max(len(operand.shape) for operand in self._all())
        defaults = (0, 1) if op.name == "diagonal" else (-2, -1)
        dims = op.option("dim1", defaults[0]) % rank, op.option("dim2", defaults[1]) % rank
        self._leading(min(dims), self._all())

    def _batch_norm(self) -> None:
        source = self._op.args[0]
        if self._op.option("training"):
            self._mix(_axes(source), certain=True)
        self._leading(1, [source, self._op.results[0]])


def permutation(op: Op) -> list[int]:
    """The source of each axis of the result of t, transpose or permute."""
    order = list(range(len(op.args[0].shape)))
    if op.name == "permute":
        return [order[dim] for dim in op.args[1]]
    if op.name == "transpose" and order:
        _, a, b = op.args
        order[a], order[b] = order[b], order[a]
        return order
    return order[::-1]


def index_layout(op: Op) -> tuple[dict[int, int], range]:
    """Where `x[indices]` has each axis of x that is left, and where it has those of the indices."""
    used = [i for i, index in enumerate(op.args[1]) if index is not None]
    start = used[0] if used[-1] - used[0] == len(used) - 1 else 0
    rank = max(len(op.args[1][i].shape) for i in used)
    left = [axis for axis in range(len(op.args[0].shape)) if axis not in used]
    kept = {axis: i if i < start else i + rank for i, axis in enumerate(left)}
    return kept, range(start, start + rank)


def solves_for_vectors(op: Op) -> bool:
    if op.name != "_linalg_solve_ex":
        return False
    matrix, right = op.args
    return bool(len(right.shape) == 1 or right.shape == matrix.shape[:-1])


def is_input_gradient(op: Op) -> bool:
    """Of a convolution, and without those of its weights, which are sums over the rows."""
    return op.name == "convolution_backward" and tuple(op.args[-1]) == (True, False, False)


def assigns_under_mask(op: Op) -> bool:
    """Whether this is `x[mask] = number`, for a mask of the shape of x."""
    if op.name != "index_put" or len(op.args[1]) != 1 or op.option("accumulate"):
        return False
    source, (mask,), value = op.args[:3]
    return bool(mask.dtype == torch.bool and mask.shape == source.shape and not value.shape)
