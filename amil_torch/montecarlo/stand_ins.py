"""Copies that stand in for the tensors that an estimate is differentiated by, in one solve."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..model.substitution import Substitution
from .results import Array


def real(x: Tensor) -> Tensor:
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x


def flat(tensors: Iterable[Tensor]) -> Array:
    """Their real numbers, one after another."""
    values: Array = torch.cat([real(x.detach()).flatten().double().cpu() for x in tensors]).numpy()
    return values


def unflat(values: Array, like: Sequence[Tensor]) -> list[Tensor]:
    """Tensors like these, with the leading axes of `values` in front."""
    whole = torch.from_numpy(np.ascontiguousarray(values))
    parts = whole.split([real(x).numel() for x in like], -1)
    found = []
    for part, x in zip(parts, like, strict=True):
        part = part.reshape(whole.shape[:-1] + real(x).shape)
        found.append((torch.complex(*part.unbind(-1)) if x.is_complex() else part).to(x))
    return found


class Inputs(NamedTuple):
    """Some of the tensors that an experiment reads. Number 0 is y0."""

    numbers: list[int]
    aliases: list[list[Tensor]]  # For each: the caller's tensor, and a worker's own if it has one.

    def found_again(self, read: Sequence[Tensor]) -> Inputs:
        """A model that is pickled by its name reads the tensors of the worker's own module."""
        pairs = zip(self.numbers, self.aliases, strict=True)
        aliases = [
            [*own, *(x for x in read[k : k + 1] if x.shape == own[0].shape)] for k, own in pairs
        ]
        return self._replace(aliases=aliases)

    def stand_ins(self, shift: Array | None) -> list[Tensor]:
        values = [x[0].detach() for x in self.aliases]
        if shift is None:
            return [x.clone() for x in values]
        moved = unflat(flat(values) + shift, values)
        # A kernel has a tensor's zeros compiled in, so each nudge would need its own.
        least = [
            torch.finfo(x.dtype).tiny ** 0.5 * (x.numel() > 1 and k > 0)
            for k, x in zip(self.numbers, moved, strict=True)
        ]
        return [x + (x == 0).to(x.dtype) * tiny for x, tiny in zip(moved, least, strict=True)]

    def substitution(self, stand_ins: Sequence[Tensor]) -> Substitution:
        triples = zip(self.numbers, self.aliases, stand_ins, strict=True)
        return Substitution((x, other) for k, own, other in triples if k for x in own)


class Difference(NamedTuple):
    """A difference quotient, from solves at these `shifts` of the inputs and one without."""

    shifts: tuple[Array, ...]
    weights: tuple[float, ...]

    def of(self, base: Array, sides: Sequence[Array]) -> Array:
        terms = [weight * (x - base) for weight, x in zip(self.weights, sides, strict=True)]
        quotient: Array = np.sum(terms, 0)
        return quotient
