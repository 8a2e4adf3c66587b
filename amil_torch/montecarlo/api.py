"""`estimate`: the expectation of a statistic of the solution."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..advice import front_end
from ..api import validation
from ..api.accuracy import search
from ..api.defaults import chosen_solver
from ..api.options import Options
from ..arguments import one_of, real_number, whole_number
from ..errors import warn
from ..interfaces import Scheme
from ..model.user import Function
from ..noise.philox import MOST_PATHS, choose_seed
from ..noise.sobol import MOST_POINTS, SCRAMBLINGS, Sobol
from ..progress import counting_bar
from ..solvers import Solver
from ..transforms import untransformed
from . import bias, gradients, multilevel
from .executors import Sampler
from .results import Estimate, Level, Tally
from .sampling import Experiment
from .stand_ins import unflat
from .wrt import WithGradients, Wrt

_LARGEST_CHUNK = 2**16
_NUMBERS_PER_CHUNK = 2**23
_STEPS_ON_LEVEL_ZERO = 16
_TRIAL_LEVEL, _TRIAL_PATHS = 2, 50_000  # On which a multilevel estimate chooses its gradient.


@untransformed
@front_end()
def estimate(
    sde: Any,
    y0: Tensor,
    ts: Any,
    statistic: Callable[[Tensor], Tensor],
    paths: int | None = None,
    rmse: float | None = None,
    seed: int | None = None,
    executor: Any = None,
    *,
    solver: Solver | None = None,
    event: Function | None = None,
    engine: str = "auto",
    on_failure: str = "raise",
    budget: float = 1e11,
    chunk_size: int | None = None,
    progress: bool | None = None,
    dt: float | None = None,
    breakpoints: Any = None,
    backstop: Scheme | str | None = None,
    check: bool | str = "auto",
    accuracy: float | None = None,
    wrt: Iterable[Tensor] | None = None,
    gradient: str = "auto",
    sampling: str = "random",
) -> Estimate:
    """The mean of `statistic(ys)` over paths from the one state `y0`, in constant memory.

    Args:
        statistic: Maps `ys` (T, batch, d) to a tensor (batch, ...).
        paths: The number of paths, for plain Monte Carlo. They are those that `solve` gives for
            the same seed.
        rmse: In place of `paths`, the root-mean-square error to reach by multilevel Monte Carlo.
        executor: A concurrent.futures.Executor or a Dask client. It does not change the result.
        solver: With `rmse`, that of the coarsest level. By default it takes 16 steps.
        on_failure: "raise", or "mask" to leave failed paths out and count them in `n_failed`.
        budget: With `rmse`, the most steps to spend. If that is too few, there is a warning.
        chunk_size: The paths that are solved at once.
        progress: Whether to show a progress bar. By default a terminal gets one after 2 seconds.
        dt: In place of `solver`, the default solver's longest step.
        breakpoints: Times at which f or g jumps, as in `solve`.
        backstop: The default solver's backstop, as in `solve`.
        check: With `paths`, whether to measure the bias of the steps. "auto" does so where that is
            cheap beside the estimate, and True spends more on it.
        accuracy: With `paths`, the steps are refined first, as in `solve`.
        wrt: Tensors to differentiate the mean by. y0, the model, the event, the jumps or the
            statistic must read each, or a tensor that autograd computed from it.
        gradient: "pathwise" for the mean of the paths' own gradients, "differences" for central
            differences on common noise, or "auto" for the first wherever a difference confirms it.
        sampling: "random", or "sobol" for scrambled Sobol points. `paths` is then rounded up to a
            multiple of 16, and is best a power of two.
    """
    if (paths is None) == (rmse is None):
        raise ValueError("Give either paths, for a number of paths, or rmse, for an accuracy.")
    if accuracy is not None and rmse is not None:
        raise ValueError("rmse chooses the steps by itself. Leave accuracy out, or give paths.")
    one_of("gradient", gradient, "auto", "pathwise", "differences")
    if one_of("sampling", sampling, "random", "sobol") == "sobol" and rmse is not None:
        raise ValueError('sampling="sobol" needs a number of paths. Give paths in place of rmse.')
    if not callable(statistic):
        raise TypeError("statistic must be a function of ys, such as lambda ys: ys[-1, :, 0].")
    given, y0 = y0, validation.one_state(y0, sde)
    schedule = validation.schedule_of(ts, y0[None])
    times = schedule.direction * schedule.times[:, 0].to(schedule.given_as)
    if solver is None and dt is None and rmse is not None and schedule.span > 0:
        dt = schedule.span / _STEPS_ON_LEVEL_ZERO
    solver = chosen_solver(solver, ts, y0[None], dt, backstop=backstop, accuracy=accuracy)
    validation.check_solver(solver, schedule)
    if rmse is not None:
        rmse, budget = real_number("rmse", rmse, above=0), real_number("budget", budget, above=0)
        if len(times) < 2:
            raise ValueError("With rmse, ts needs at least two times.")
        # Levels whose steps are all cut by the output times would agree, and hide the bias.
        solver = solver.with_step(min(solver.h_max, schedule.span / (len(times) - 1)))
    if chunk_size is None:
        chunk_size = max(1, min(_LARGEST_CHUNK, _NUMBERS_PER_CHUNK // (len(times) * len(y0))))

    chunk_size, seed, sobol = whole_number("chunk_size", chunk_size, 1), choose_seed(seed), None
    if rmse is None:
        whole = int(paths) if isinstance(paths, float) and paths.is_integer() else paths
        most = SCRAMBLINGS * MOST_POINTS if sampling == "sobol" else MOST_PATHS
        paths = whole_number("paths", whole, 2, most)
        if sampling == "sobol":
            sobol = Sobol(seed, -(-paths // SCRAMBLINGS))
            paths = SCRAMBLINGS * sobol.points
    options = Options(
        seed=seed,
        engine=engine,
        event=event,
        gradient="adjoint",
        on_failure=on_failure,
        breakpoints=breakpoints,
        check=check,
        accuracy=accuracy,
        sobol=sobol,
    )
    experiment = Experiment(sde, y0, times, statistic, solver, options)
    rows = min(paths or chunk_size, chunk_size)
    if accuracy is not None:
        solver = experiment.with_problem(rows, search).solver
        experiment = dataclasses.replace(experiment, solver=solver)

    with counting_bar(progress, 0, " paths") as bar:
        sampler, by, note = Sampler(experiment, executor, chunk_size, bar), None, ""
        if wrt is not None:
            by, level = Wrt(wrt, experiment, given), None if rmse is None else _TRIAL_LEVEL
            chosen = gradients.choose(gradient, sampler, by, paths or _TRIAL_PATHS, level)
            (sampler.experiment, note), sampler.pulled_back = chosen, by.pulled_back
        if rmse is not None:
            found = bias.Bias(multilevel.run(sampler, rmse, budget))
        else:
            sampler.add({None: paths or 0})
            tally, found = sampler.tallies[None], bias.Bias(None)
            if check is not False and tally.groups > 1 and tally.steps:
                found = bias.measured(experiment, rows, tally)
    result = _summary(sampler, found, note)
    return result if by is None else _with_gradients(result, list(sampler.tallies.values()), by)


def _with_gradients(result: Estimate, tallies: list[Tally], wrt: Wrt) -> Estimate:
    slopes, mean = [x.slopes for x in tallies if x.slopes], result.mean
    if mean.is_complex() and any(x.is_complex() for x in wrt.tensors):
        raise ValueError(
            "A complex statistic has no one gradient by a complex tensor. Return its real and "
            "imaginary parts, as torch.view_as_real does."
        )

    def shaped(values: Any) -> list[Tensor]:
        found = unflat(values.reshape(*mean.shape, *[2] * mean.is_complex(), -1), wrt.tensors)
        return [torch.complex(*x.unbind(mean.dim())) if mean.is_complex() else x for x in found]

    found = shaped(sum(x.mean for x in slopes))
    stderr = [x.abs() for x in shaped(np.sqrt(sum(x.variance / x.paths for x in slopes)))]
    mean = WithGradients.apply(mean, found, *wrt.tensors)  # type: ignore[no-untyped-call]
    return dataclasses.replace(
        result, mean=mean, gradients=tuple(found), gradient_stderr=tuple(stderr)
    )


def _summary(sampler: Sampler, found: bias.Bias, note: str) -> Estimate:
    tallies, experiment = list(sampler.tallies.values()), sampler.experiment
    multilevel.check_survivors(tallies)
    paths, failed = sum(x.paths for x in tallies), sum(x.failed for x in tallies)
    for message in tallies[-1].warnings:
        warn(message)
    if failed:
        warn(f"{failed} of {paths + failed} paths failed. The mean of the rest may be biased.")

    def tensor(values: Any) -> Tensor:
        dtype = torch.complex128 if np.iscomplexobj(values) else torch.float64
        return torch.as_tensor(values, dtype=dtype, device="cpu")

    levels = (
        Level(experiment.solver.h_max / 2**k, x.paths, tensor(x.mean), tensor(x.variance), x.cost)
        for k, x in enumerate(tallies)
    )
    return Estimate(
        mean=tensor(sum(x.mean for x in tallies)),
        stderr=tensor(sum(x.variance / x.paths for x in tallies)).sqrt(),
        paths=paths,
        n_failed=failed,
        cost=sum(x.steps for x in tallies),
        bias=found.size,
        levels=tuple(levels),
        seed=experiment.seed,
        _notes=tuple(filter(None, [found.note, note])),
    )
