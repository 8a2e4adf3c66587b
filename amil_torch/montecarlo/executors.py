"""Hands chunks to this process or to an executor, and merges their tallies in a fixed order."""

from __future__ import annotations

import collections
import functools
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future
from typing import Any

import cloudpickle
import torch

from .results import Tally
from .sampling import Chunk, Experiment, torch_threads

_MOST_IN_FLIGHT = 1024


def _on_a_worker(pickled: bytes, chunk: Chunk) -> Tally:
    with torch_threads(1):  # The executor keeps the cores busy by running many chunks.
        experiment: Experiment = cloudpickle.loads(pickled)
        return experiment.sample(chunk)


class Sampler:
    """`tallies` holds each level's samples so far. A level's paths are numbered from 0."""

    def __init__(self, experiment: Experiment, executor: Any, chunk_size: int, bar: Any) -> None:
        if hasattr(executor, "get_executor"):  # A Dask client.
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor or Dask client, not {executor!r}."
            )
        self.experiment, self._executor = experiment, executor
        self._chunk_size, self._bar = chunk_size, bar
        self.tallies: dict[int | None, Tally] = collections.defaultdict(Tally)

    def add(self, wanted: Mapping[Any, int]) -> None:
        """Takes this many more samples on each level."""
        spans = [(level, self.tallies[level].attempted, count) for level, count in wanted.items()]
        chunks = (
            Chunk(level, done + offset, min(self._chunk_size, count - offset))
            for level, done, count in spans
            for offset in range(0, count, self._chunk_size)
        )
        self._bar.total += sum(wanted.values())
        for chunk, tally in (
            self._here(chunks) if self._executor is None else self._elsewhere(chunks)
        ):
            self.tallies[chunk.level] = self.tallies[chunk.level].merge(tally)
            self._bar.update(chunk.paths)

    def _here(self, chunks: Iterable[Chunk]) -> Iterator[tuple[Chunk, Tally]]:
        return ((chunk, self.experiment.sample(chunk)) for chunk in chunks)

    @functools.cached_property
    def _pickled(self) -> bytes:
        try:
            return bytes(cloudpickle.dumps(self.experiment))
        except Exception as error:
            raise TypeError(
                f"For an executor, the sde, solver, statistic and event must pickle: {error}"
            ) from error

    def _elsewhere(self, chunks: Iterable[Chunk]) -> Iterator[tuple[Chunk, Tally]]:
        pending: collections.deque[tuple[Chunk, Future[Tally]]] = collections.deque()
        # Workers that are threads of this process leave their thread count as torch's default.
        with torch_threads(torch.get_num_threads()):
            try:
                for chunk in chunks:
                    pending.append(
                        (chunk, self._executor.submit(_on_a_worker, self._pickled, chunk))
                    )
                    if len(pending) == _MOST_IN_FLIGHT:
                        yield pending[0][0], pending.popleft()[1].result()
                while pending:
                    yield pending[0][0], pending.popleft()[1].result()
            finally:
                for _, future in pending:
                    future.cancel()
