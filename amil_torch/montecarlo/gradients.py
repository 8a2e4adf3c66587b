"""Chooses how an estimate is differentiated: path by path, or by differences on common noise."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..engines.choice import DEVICE_FAULTS
from ..errors import USE_DIFFERENCES, warn
from .executors import Sampler
from .nudges import Pilot
from .results import Array
from .sampling import Chunk, Experiment
from .stand_ins import real
from .wrt import Wrt

MOST_FOR_DIFFERENCES = 64  # Numbers. Each takes two more solves of every path.

_SMALL = 16  # A tensor with more entries has weights, which share a scale and have no domain.
_GROUPS, _SHARE_OF_THE_PATHS = 8, 1 / 10  # That are tried.
_FEWEST_PATHS = 512  # In a group. A jump must move some of them.
_STANDARD_ERRORS = 4.5  # Student's t with 7 degrees of freedom goes further once in 350 times.
_AGREES = 0.01  # Steps count as constants along a path, and that leaves a bias of their order.
_NOISIER = 2.5  # Times the noise of a difference. Heavy tails show so, and hide any error.


def choose(
    how: str, sampler: Sampler, wrt: Wrt, paths: int, level: int | None
) -> tuple[Experiment, str]:
    """With a note, for an estimate of about so many `paths`. `level` is a finer one, if any."""
    experiment = dataclasses.replace(sampler.experiment, inputs=wrt.inputs())
    pathwise = dataclasses.replace(experiment, pathwise=True)
    if how == "pathwise":
        return pathwise, "gradient: pathwise, as asked"
    trial = experiment.plain(level)
    pilot, count = Pilot(trial, wrt, paths, sampler.chunk_size), len(wrt.values)
    doubt = "as asked"
    if how == "auto":
        try:
            doubt = _doubt(sampler, trial, wrt, pilot, paths)
        except Exception as error:
            if count > MOST_FOR_DIFFERENCES or isinstance(error, DEVICE_FAULTS):
                raise
            doubt = f"because the backward pass raised {error!r}"
        if not doubt:
            return pathwise, "gradient: pathwise, which a difference confirmed"
        if count > MOST_FOR_DIFFERENCES:
            warn(
                f"The gradient may be far off, {doubt}. With {count} numbers in wrt, differences "
                f"would take {2 * count} more solves of each path, so it is the pathwise one. Pass "
                'gradient="differences" to pay for that, or fewer tensors. Or smooth what jumps in '
                "the statistic or the model, and shorten a span over which paths separate."
            )
            return pathwise, f"gradient: pathwise, and in doubt {doubt}"
    directions = (np.arange(count) == k for k in range(count))
    differences = tuple(pilot.difference(x.astype(float), x) for x in directions)
    experiment = dataclasses.replace(experiment, differences=differences)
    return experiment, f"gradient: by differences, {doubt}"


def _doubt(sampler: Sampler, trial: Experiment, wrt: Wrt, pilot: Pilot, paths: int) -> str:
    """Why the pathwise gradient is not to be trusted, or nothing."""
    size = min(max(int(paths * _SHARE_OF_THE_PATHS) // _GROUPS, _FEWEST_PATHS), sampler.chunk_size)
    chunks = [Chunk(None, k * size, size) for k in range(_GROUPS)]
    tallies = sampler.each(dataclasses.replace(trial, pathwise=True), chunks)
    said = [x for tally in tallies for x in tally.warnings if USE_DIFFERENCES in x]
    if said and len(wrt.values) <= MOST_FOR_DIFFERENCES:
        return f"because of a warning: {said[0].partition('. ')[0]}"
    slopes = np.stack([wrt.pulled_back(x.slopes.mean) for x in tallies if x.slopes])
    if not np.isfinite(slopes).all():
        return "because the pathwise gradient is not finite"

    directions, small = _directions(wrt, slopes, pilot, trial.seed)
    differences = tuple(pilot.difference(x, small) for x in directions)
    tallies = sampler.each(dataclasses.replace(trial, differences=differences), chunks)
    quotients = np.stack([x.slopes.mean for x in tallies if x.slopes])
    along = slopes @ np.stack(directions, 1)
    gap, noise = (quotients - along).mean(0), (quotients - along).std(0, ddof=1) / _GROUPS**0.5
    size_of_terms = abs(slopes.mean(0)) @ abs(np.stack(directions, 1))
    slack = _AGREES * np.maximum(size_of_terms, abs(quotients).max(0))
    if np.any(abs(gap) > _STANDARD_ERRORS * noise + slack):
        return "because a difference contradicts the pathwise gradient"
    if np.any(along.std(0) > _NOISIER * quotients.std(0) + slack):
        return "because the pathwise gradient scatters far more than a difference"
    # Where it is exactly 0 and the paths do move, the noise alone would not have excused it.
    if np.any((along == 0).all(0) & (quotients != 0).any(0)):
        return "because the pathwise gradient is 0, and a difference is not"
    return ""


def _directions(wrt: Wrt, slopes: Array, pilot: Pilot, seed: int) -> tuple[list[Array], Array]:
    """One random direction in which every entry has a like effect, and one more for those whose
    pathwise gradient is 0. Also the mask of the small tensors' entries."""
    spread = np.nanstd(pilot.base, 0) + 1e-3 * abs(np.nanmean(pilot.base, 0))
    effects = np.sqrt(np.square(slopes / np.where(spread > 0, spread, 1)[:, None]).mean((0, 1)))
    sizes = [real(x).numel() for x in wrt.tensors]
    small, magnitudes = np.repeat([x <= _SMALL for x in sizes], sizes), abs(wrt.values)
    for at in np.split(np.arange(len(small)), np.cumsum(sizes)[:-1]):
        if len(at) > _SMALL:
            effects[at], magnitudes[at] = np.linalg.norm(effects[at]), magnitudes[at].mean()
    random = np.random.default_rng(seed % 2**64)
    signs = random.choice([-1, 1], len(small)) * random.uniform(0.5, 1, len(small))
    felt = np.where(effects > 0, signs / np.where(effects > 0, effects, 1), 0)
    unfelt = np.where(effects > 0, 0, signs * np.where(magnitudes > 0, magnitudes, 1))
    return [x for x in (felt, unfelt) if x.any()], small
