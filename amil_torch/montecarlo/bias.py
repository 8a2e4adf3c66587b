"""The bias that the steps leave in the mean of a statistic, from pairs of solves."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..advice import advise
from ..api.options import Options, Problem
from ..api.set_up import set_up
from ..engines import costs
from ..errors import collecting_warnings, warn
from ..measuring import budget
from ..measuring.laws import Moments
from ..measuring.pairs import REFINEMENT, Pairs, Paths
from ..measuring.sampling import NotMeasured, Sampler, why_not_measured
from .results import Tally
from .sampling import Experiment

_SECONDS = 0.3  # Or the check's share of the estimate, if that is more. Estimates come in loops.
_EXTRAPOLATED = REFINEMENT / (REFINEMENT - 1)  # The fine solve has its own bias, at order 1.
_BY_FAR = 4  # Standard errors.
_NEGLIGIBLE, _NEGLIGIBLE_OF_THE_MEAN = 1e-3, 1e-4  # Of the statistic's spread, and of its mean.
_WELL_KNOWN = 0.1  # A bias whose standard error is this share of it needs no more paths.


class Bias(NamedTuple):
    size: float | None  # Of the largest entry, and 0 if the noise of its measurement explains it.
    note: str = ""


def measured(experiment: Experiment, rows: int, tally: Tally) -> Bias:
    """Warns if it is far larger than the standard error."""
    stderr = np.sqrt(tally.variance / tally.paths)
    try:
        moments = experiment.with_problem(rows, functools.partial(_paired, experiment, tally))
    except Exception as raised:  # The statistic may know the size of its chunk, for one.
        why = why_not_measured(raised)
        if experiment.options.check is True:
            warn(f"The bias could not be measured, because {why}.")
        return Bias(None, f"bias: not measured, because {why}")

    parts = moments.mean.abs(), moments.stderr, moments.noise
    size, error, noise = (x.cpu().numpy().reshape(np.shape(stderr)) for x in parts)
    biases = _EXTRAPOLATED * np.sqrt(np.maximum(size**2 - 4 * error**2, 0))
    spread, bias = np.sqrt(tally.variance), float(np.max(biases))
    floor = np.maximum(_NEGLIGIBLE * spread, _NEGLIGIBLE_OF_THE_MEAN * abs(tally.mean))
    if np.any((size > noise) & (biases > np.maximum(_BY_FAR * stderr, floor))):
        warn(
            f"The steps are too long for so many paths: they bias the mean by about {bias:.2g}, "
            f"and its standard error is only {float(np.max(stderr)):.2g}. Shorten them."
            + advise("Or pass {} in place of paths, which balances the two.", "rmse")
        )
    most = _EXTRAPOLATED * float(np.max(size + 2 * error, initial=0))
    return Bias(bias, f"bias: hardly more than {most:.2g}, on {moments.paths} paths")


def _paired(
    experiment: Experiment, tally: Tally, problem: Problem, options: Options, distrust: str | None
) -> Moments:
    with collecting_warnings():  # The chunks have given them.
        dynamics = set_up(problem, options, distrust).dynamics
    if options.check is not True and (habit := dynamics.model.inspection.habit):
        raise NotMeasured(f"the model {habit}")
    fused = options.engine != "eager" and not dynamics.model.inspection.obstacle
    seconds = costs.solving(dynamics, fused, tally.attempted, tally.cost, tally.cost)
    allowed = max(_SECONDS, budget.FIRST_SHARE * seconds)
    if options.check is True:
        allowed *= budget.ASKED_FOR
    pairs = Pairs(dynamics, problem.y0, every_output=True)
    # The estimate's own kernel says that this model is worth compiling.
    sampler = Sampler(pairs, budget.Effort(tally.cost, tally.cost), options.engine, allowed, True)

    def values(paths: Paths) -> Tensor:
        with pairs.undisturbed():
            found = experiment.statistic(problem.sde.joined(paths.ys))
        wide = found.to(torch.promote_types(found.dtype, torch.float64)).reshape(len(found), -1)
        return wide.masked_fill(paths.ys[-1].isnan().any(1, keepdim=True), math.nan)

    moments = Moments(pairs.interacting)
    wanted = torch.as_tensor(np.sqrt(tally.variance / tally.paths)).flatten() / 2
    for pair in sampler:
        differences = values(pair.coarse) - values(pair.fine)
        moments.add(differences[differences.isfinite().all(1)])
        enough = torch.maximum(wanted.to(differences.device), _WELL_KNOWN * moments.mean.abs())
        if (moments.stderr <= enough).all() or moments.paths >= tally.paths:
            break
    if moments.paths < 2:
        raise NotMeasured("the sample's paths failed")
    return moments
