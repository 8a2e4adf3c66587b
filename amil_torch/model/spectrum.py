"""The spectral radius of a matrix in each row, given only the product with it."""

from __future__ import annotations

import functools
import math
import random

import torch
from torch import Tensor

from ..rows import Operator, largest, only_rows, repeat

_MOST_PRODUCTS = 8  # Each costs about a call of the drift, and a step size needs few digits.
_LEAST_SPREAD = 0.05  # The squared sine between iterates. Below it they show only one mode.
_LEAST_FIT = 0.98  # The share of the last iterates that two modes must explain.
_Tensors = tuple[Tensor, ...]


def spectral_radius(operator: Operator, units: Tensor) -> Tensor:
    """Of shape (batch, 1). Exact up to two dimensions, and else close.

    `units` (batch, d) has the usual size of each entry of a vector. A few products cannot make up
    for entries that differ by many powers of ten, and a fast mode would hide behind a slow one.
    """
    size = units.shape[1]
    if size == 1:
        return finite_product(operator, torch.ones_like(units)).abs()
    if size == 2:
        (a, b), (c, d) = (
            finite_product(operator, _constant(axis, units).expand_as(units)).double().split(1, 1)
            for axis in ((1, 0), (0, 1))
        )
        return _larger_root(a + d, b * c - a * d).to(units.dtype)

    # The scales are carried, or a kernel would compute them again in each turn.
    def iterate(vectors: _Tensors, growths: _Tensors, scales: _Tensors) -> tuple[_Tensors, ...]:
        image = finite_product(lambda v: operator(v * scales[0]) * scales[1], vectors[-1])
        growth = largest(image)
        return (*vectors[1:], image * _inverse(growth)), (*growths[1:], growth), scales

    start = torch.zeros_like(units) + _constant(_generic_vector(size), units)
    zero, count = torch.zeros_like(units[:, :1]), min(size + 2, _MOST_PRODUCTS)
    first: tuple[_Tensors, ...] = (start,) * 4, (zero,) * 3, (units, units.reciprocal())
    vectors, growths, _ = repeat(count, iterate, first)
    return _from_iterates(vectors, growths).to(units.dtype)


def joint_radius(operator: Operator, units: Tensor) -> Tensor:
    """For an operator that couples the rows, which then form one vector and have one radius."""
    with only_rows(None):
        whole = units.reshape(1, -1)
        radius = spectral_radius(lambda v: operator(v.reshape(units.shape)).reshape(1, -1), whole)
    return radius.expand(len(units), 1)


def relative_units(sizes: Tensor) -> Tensor:
    """Between √tiny and 1, so that a product with them stays finite. An unknown one is 1."""
    tiny = torch.finfo(sizes.dtype).tiny
    known = (sizes > 8 * tiny) & (largest(sizes) < math.inf)
    return torch.where(known, (sizes * _inverse(largest(sizes))).clamp(min=tiny**0.5), 1)


def finite_product(operator: Operator, v: Tensor) -> Tensor:
    """Where there is no derivative, as for √y at 0, it counts as zero."""
    return operator(v).nan_to_num(0.0, 0.0, 0.0)


@functools.lru_cache(maxsize=16)
def _generic_vector(size: int) -> tuple[float, ...]:
    generator = random.Random(size)
    return tuple(generator.choice((-1, 1)) * generator.uniform(0.5, 1) for _ in range(size))


def _constant(values: tuple[float, ...], like: Tensor) -> Tensor:
    if like.is_cpu:
        return like.new_tensor(values)
    return _on_device(values, like.dtype, like.device)


@functools.lru_cache(maxsize=16)
def _on_device(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """An upload waits for the device."""
    return torch.tensor(values, dtype=dtype, device=device)


def _inverse(x: Tensor) -> Tensor:
    return torch.where(x > torch.finfo(x.dtype).tiny, x.reciprocal(), 0)


def _larger_root(a: Tensor, b: Tensor) -> Tensor:
    """The larger modulus of the roots of z² = a z + b."""
    discriminant = 0.25 * a * a + b
    return torch.where(discriminant < 0, b.abs().sqrt(), 0.5 * a.abs() + discriminant.abs().sqrt())


def _from_iterates(vectors: tuple[Tensor, ...], growths: tuple[Tensor, ...]) -> Tensor:
    """From the last four unit vectors of a power iteration, and their growth factors.

    Under a complex pair of eigenvalues the growth never settles, and swings the more widely the
    more the coordinates' units differ. But then w_(k+2) = a w_(k+1) + b w_k, whose roots they are.
    """
    first, second, third = (growth.double() for growth in growths)
    mean_growth = (second * third).sqrt()
    unit = _inverse(mean_growth)
    sizes = 1.0, first * unit, first * second * unit * unit, first * unit

    def dot(i: int, j: int) -> Tensor:
        return (vectors[i] * vectors[j]).sum(1, keepdim=True).double() * sizes[i] * sizes[j]

    older, newer, mixed = dot(0, 0) + dot(1, 1), dot(1, 1) + dot(2, 2), dot(0, 1) + dot(1, 2)
    by_older, by_newer = dot(0, 2) + dot(1, 3), dot(1, 2) + dot(2, 3)
    determinant = older * newer - mixed * mixed
    a = (by_newer * older - by_older * mixed) / determinant
    b = (by_older * newer - by_newer * mixed) / determinant
    two_modes = determinant > _LEAST_SPREAD * older * newer
    fits = a * by_newer + b * by_older > _LEAST_FIT * (dot(2, 2) + dot(3, 3))
    return torch.where(two_modes & fits, _larger_root(a, b), 1) * mean_growth
