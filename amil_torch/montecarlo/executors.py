"""Hands chunks to this process or to an executor, and merges their tallies in a fixed order."""

from __future__ import annotations

import collections
import functools
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future
from typing import Any

import cloudpickle
import torch

from ..context import SharedSetting
from ..transforms import default_dtype
from .results import Array, Tally
from .sampling import Chunk, Experiment, torch_threads

_MOST_IN_FLIGHT = 1024
_MOST_BYTES_IN_FLIGHT = 2**28
# A pathwise gradient's standard error comes from the scatter of so many groups of paths. Each
# level of a multilevel estimate gets its paths in several rounds.
_GROUPS, _GROUPS_OF_A_ROUND = 32, 12


_default_dtype = SharedSetting(default_dtype)


def _on_a_worker(pickled: bytes, dtype: torch.dtype, chunk: Chunk) -> list[Tally]:
    # The executor keeps the cores busy by running many chunks.
    with torch_threads(1), _default_dtype.set_to(dtype):
        experiment: Experiment = cloudpickle.loads(pickled)
        return experiment.on_a_worker().sample(chunk)


class _Workers:
    """An executor, and the experiment in the form in which each chunk takes it there."""

    def __init__(self, executor: Any, experiment: Experiment) -> None:
        if not hasattr(executor, "submit"):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor or Dask client, not {executor!r}."
            )
        try:
            pickled = cloudpickle.dumps(experiment)
        except Exception as error:
            raise TypeError(
                f"For an executor, the model, solver and functions must pickle: {error}"
            ) from error
        if hasattr(executor, "get_executor"):  # A Dask client.
            self._executor = executor.get_executor(pure=False)
            self._parcel, self._window = _kept_by_dask(executor, pickled), _MOST_IN_FLIGHT
        else:
            # Any other executor may keep a copy for each chunk that waits.
            busy = 2 * (getattr(executor, "_max_workers", None) or os.cpu_count() or 1)
            fitting = min(_MOST_IN_FLIGHT, _MOST_BYTES_IN_FLIGHT // len(pickled))
            self._executor, self._parcel, self._window = executor, pickled, max(busy, fitting)

    def sample(self, chunks: Iterable[Chunk]) -> Iterator[tuple[Chunk, list[Tally]]]:
        pending: collections.deque[tuple[Chunk, Future[list[Tally]]]] = collections.deque()
        task = _on_a_worker, self._parcel, torch.get_default_dtype()
        # Workers that are threads of this process leave their thread count as torch's default.
        with torch_threads(torch.get_num_threads()):
            try:
                for chunk in chunks:
                    pending.append((chunk, self._executor.submit(*task, chunk)))
                    if len(pending) == self._window:
                        yield pending[0][0], pending.popleft()[1].result()
                while pending:
                    yield pending[0][0], pending.popleft()[1].result()
            finally:
                for _, future in pending:
                    future.cancel()


def _kept_by_dask(client: Any, pickled: bytes) -> Any:
    """As a task's result, which Dask restores if a worker dies. Scattered data would be lost."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(bytes, pickled, pure=False)


class Sampler:
    """`tallies` holds each level's samples so far. A level's paths are numbered from 0."""

    def __init__(self, experiment: Experiment, executor: Any, chunk_size: int, bar: Any) -> None:
        self.experiment, self.chunk_size = experiment, chunk_size
        self._executor, self._bar = executor, bar
        self.tallies: dict[int | None, Tally] = collections.defaultdict(Tally)
        self.pulled_back: Callable[[Array], Array] = lambda slopes: slopes
        self._workers: tuple[Experiment, _Workers] | None = None

    def add(self, wanted: Mapping[Any, int]) -> None:
        """Takes this many more samples on each level. Sobol points are all taken at once."""
        spans = [(level, self.tallies[level].attempted, count) for level, count in wanted.items()]
        chunks = (chunk for span in spans for chunk in self._chunks(*span))
        sobol, scramblings = self.experiment.options.sobol, collections.defaultdict(Tally)  # type: ignore[var-annotated]
        self._bar.total += sum(wanted.values())
        for chunk, tallies in self._sample(self.experiment, chunks):
            for k, tally in enumerate(tallies):
                if self.experiment.pathwise and tally.slopes:
                    mean = self.pulled_back(tally.slopes.mean)
                    tally = tally._replace(slopes=tally.slopes._replace(mean=mean))
                key = chunk.first_path // sobol.points + k if sobol else chunk.level
                totals = scramblings if sobol else self.tallies
                totals[key] = totals[key].merge(tally)
            self._bar.update(chunk.paths)
        if sobol:
            groups = (x.as_one_group() for x in scramblings.values())
            self.tallies[None] = functools.reduce(Tally.merge, groups)

    def each(self, experiment: Experiment, chunks: Iterable[Chunk]) -> list[Tally]:
        """Of another experiment, without Sobol points. Nothing is added up."""
        return [tally for _, (tally,) in self._sample(experiment, chunks)]

    def _chunks(self, level: int | None, done: int, count: int) -> Iterator[Chunk]:
        group, sobol = max(count, 1), self.experiment.options.sobol
        if self.experiment.pathwise:
            groups = _GROUPS if level is None else _GROUPS_OF_A_ROUND
            group = sobol.points if sobol else -(-group // groups)
        for first in range(done, done + count, group):
            end = min(first + group, done + count)
            for start in range(first, end, self.chunk_size):
                yield Chunk(level, start, min(self.chunk_size, end - start))

    def _sample(
        self, experiment: Experiment, chunks: Iterable[Chunk]
    ) -> Iterator[tuple[Chunk, list[Tally]]]:
        if self._executor is None:
            return ((chunk, experiment.sample(chunk)) for chunk in chunks)
        if self._workers is None or self._workers[0] is not experiment:
            self._workers = experiment, _Workers(self._executor, experiment)
        return self._workers[1].sample(chunks)
