"""The fused engine on an NVIDIA GPU, with a path in each thread.

Nothing stops a launch from outside but a display's watchdog, which ruins the context. So both
kernels work in short parts, and between two of them Python sees Ctrl-C and reports progress.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...compiler.cpu.target import Target
from ...compiler.gpu import device
from ...compiler.gpu.builder import interleaved, written_twice
from ...compiler.gpu.kernel import Kernel
from ...progress import Progress
from ...rows import map_tensors
from ...stepping.dynamics import Dynamics
from ...stepping.observer import PROBE_PERIOD
from ...stepping.state import RUNNING, Outcome, State
from .backward import carry_size, record_size, state_size
from .size import size_of_step
from .solve import Arguments, FusedSolve, Write
from .tables import Gradients, most_tasks

# A launch is sized for a third of a second at 10¹¹ instructions a second, which is about the
# float64 rate of a small consumer GPU. Windows' watchdog allows two seconds.
_LAUNCH_INSTRUCTIONS = 2**35
_STEP_INSTRUCTIONS, _OPERATION_INSTRUCTIONS = 500, 10  # Of any step, and for each operation in it.
_FEWEST_THREADS = 2**12  # Fewer take as long, since each waits for its own instructions.
_MOST_THREADS = 2**18  # These fill the largest GPUs.
_MOST_PERIODS = 64  # Then the paths are packed anew, so that finished ones hold no thread.
_STEPS_OF_A_REVERSAL = 4  # A step is replayed, and its derivative costs about three more.
_SCRATCH_WORDS = 2**26  # Half a GiB. If it went by the free memory, so would the order of sums.
_TRIAL_PATHS = 16


class GpuSolve(FusedSolve):
    forward: Kernel
    backward: Kernel

    def _written(self, write: Write, host: Target) -> Callable[[], Kernel]:
        device.require_driver(self.device)  # Before the work of compiling.
        threads, twin = written_twice(functools.partial(write, in_parts=True))
        ptx = threads.compile()
        return lambda: Kernel(ptx, twin.compile(host), self.device)

    def _buffers(self, dynamics: Dynamics) -> dict[str, Tensor]:
        return device.uploaded(self.step.buffers(dynamics), self.device)

    @functools.cached_property
    def _steps_of_a_launch(self) -> int:
        """Of all its threads together."""
        work = size_of_step(self.dynamics.model).work
        return _LAUNCH_INSTRUCTIONS // (_STEP_INSTRUCTIONS + _OPERATION_INSTRUCTIONS * work)

    def _launch_size(self, paths: int, steps: int) -> tuple[int, int]:
        """How many threads a launch has, and how often each may take so many `steps`."""
        room = self._steps_of_a_launch // steps
        threads = min(paths, _MOST_THREADS, max(room, _FEWEST_THREADS))
        return threads, max(1, room // max(threads, _FEWEST_THREADS))

    def _solve(
        self, start: State, stop_at_failure: bool, progress: Progress | None, capacity: int
    ) -> Outcome:
        if not self.forward.tried:
            few = _first_paths(start)
            _, arguments = self._prepared(few, _MOST_PERIODS * PROBE_PERIOD)
            with self.forward.trial():
                self._launch(arguments, torch.arange(len(few.y), device=self.device))
        return super()._solve(start, stop_at_failure, progress, capacity)

    def _launch(self, arguments: Arguments, rows: Tensor) -> None:
        threads, periods = self._launch_size(len(rows), PROBE_PERIOD)
        for part in rows.split(threads):
            own: Arguments = {"rows": part, "periods": min(periods, _MOST_PERIODS)}
            self.forward.run(arguments | own, len(part))

    def _advance(
        self, state: State, arguments: Arguments, stop_at_failure: bool, report: Callable[[], None]
    ) -> bool:
        status, rows = state.status[:, 0], torch.arange(len(state.y), device=self.device)
        while True:
            self._launch(arguments, rows)
            report()
            running = status == RUNNING
            unfinished, failed = torch.stack([running.any(), (status > 0).any()]).tolist()
            if not unfinished or (stop_at_failure and failed):
                return bool(failed)
            rows = running.nonzero()[:, 0].contiguous()

    def gradients(self, first: State, final: State, by_ys: Tensor, by_last: Tensor) -> list[Tensor]:
        if not self.backward.tried:
            # With ones, since a loss may not depend on the first paths.
            ones = map(torch.ones_like, (by_ys[:, :_TRIAL_PATHS], by_last[:_TRIAL_PATHS]))
            with self.backward.trial():
                super().gradients(_first_paths(first), _first_paths(final), *ones)
        return super().gradients(first, final, by_ys, by_last)

    def _reverse(self, arguments: Arguments, batch: int, most_steps: int) -> dict[str, Tensor]:
        step, shift = self.step, max(2, math.ceil(math.log2(max(most_steps, 1)) / 2))
        segments = max(1, -(-most_steps // 2**shift))
        sizes = {"records": record_size(step) << shift, "carry": carry_size(step, self.trainable)}
        sizes["checkpoints"] = state_size(step) * segments
        weights = sum(x.tensor.numel() for x in self.trainable if not (x.per_row or x.is_table))
        fitting = max(1, _SCRATCH_WORDS // (sum(sizes.values()) + weights))
        paths = min(batch, fitting, most_tasks(self.trainable))
        threads, turns = self._launch_size(paths, _STEPS_OF_A_REVERSAL << shift)

        found = Gradients(self.trainable, threads, self.device)
        scratch = {name: interleaved(size, threads, self.device) for name, size in sizes.items()}
        sums = interleaved(weights, threads, self.device)
        total = sums.new_zeros(weights)
        arguments |= found.buffers
        arguments |= {"sums": sums, "log2_segment": shift, "turns": turns}
        for first_row in range(0, batch, threads):
            for first_turn in range(0, 2 * segments - 1, turns):
                arguments |= {"first_row": first_row, "first_turn": first_turn}
                sums.zero_()
                self.backward.run(arguments, min(threads, batch - first_row), scratch)
                total += sums.sum((0, 2))  # torch's sum has no atomics, so its order is fixed.
        return found.by_name(total, lambda x: x.sum(0))


def _first_paths(state: State) -> State:
    return map_tensors(lambda x: x[:_TRIAL_PATHS], state)
