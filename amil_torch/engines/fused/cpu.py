"""The fused engine on the CPU, with a path in each SIMD lane."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable

import numpy as np
import torch
from torch import Tensor

from ...compiler.cpu.builder import row_builder
from ...compiler.cpu.cache import stored
from ...compiler.cpu.kernel import Kernel
from ...compiler.cpu.target import Target
from ...stepping.state import RUNNING, State
from .backward import record_size, state_size
from .solve import Arguments, FusedSolve, Write
from .tables import Gradients, most_tasks

_MOST_TASKS = 256
_SUMS_AT_ONCE = 2**18  # Each lane of each task has its own, which for a network is much memory.
_RECORDS_IN_CACHE = 2**13  # Vectors. A segment this long needs no second replay.
_SHORT_STEP = 60  # Operations. Two registers' worth of paths hide the latency of such a step.


class CpuSolve(FusedSolve):
    forward: Kernel
    backward: Kernel

    def _built(self, variant: Hashable, write: Write, host: Target) -> Kernel | str:
        build = functools.partial(super()._built, variant, write, host)
        # Subroutines are traced only now, so the step's key knows nothing of their default dtype.
        return stored((self._key(variant), torch.get_default_dtype()), host, build)

    def _written(self, write: Write, host: Target) -> Callable[[], Kernel]:
        model = self.dynamics.model
        work = sum(program.work for program in model.inspection.programs.values())
        builder = row_builder(host, model.dtype, 2 if work <= _SHORT_STEP else 1)
        write(builder, in_parts=False)
        return functools.partial(builder.compile, host)

    def _advance(
        self, state: State, arguments: Arguments, stop_at_failure: bool, report: Callable[[], None]
    ) -> bool:
        # NumPy, because torch would wake threads that then spin while the kernel wants the cores.
        status, kernel = state.status.numpy()[:, 0], self.forward
        while len(rows := (status == RUNNING).nonzero()[0]):
            arguments |= {"rows": torch.from_numpy(rows).contiguous(), "count": len(rows)}
            kernel.run(arguments, -(-len(rows) // kernel.lanes), while_waiting=report)
            report()
            if stop_at_failure and status.max() > 0:
                break
        return bool(status.max() > 0)

    def _reverse(self, arguments: Arguments, batch: int, most_steps: int) -> dict[str, Tensor]:
        kernel, size = self.backward, record_size(self.step)
        shift = max(2, math.ceil(math.log2(max(math.sqrt(most_steps), _RECORDS_IN_CACHE / size))))
        checkpoints = state_size(self.step) * (1 + (most_steps >> shift))
        vectors = -(-batch // kernel.lanes)
        per_task = -(-vectors // min(_MOST_TASKS, most_tasks(self.trainable)))
        tasks = -(-vectors // per_task)

        found = Gradients(self.trainable, tasks, self.device)
        words = found.shared_size * kernel.lanes
        at_once = min(tasks, max(2 * torch.get_num_threads(), _SUMS_AT_ONCE // max(words, 1)))
        sums = np.empty((at_once, found.shared_size, kernel.lanes))
        total = np.zeros(sums.shape[1:])
        arguments |= found.buffers | {"sums": torch.from_numpy(sums)}
        arguments |= {"vectors_per_task": per_task, "log2_segment": shift}
        scratch = {"records": size << shift, "checkpoints": checkpoints}
        for first in range(0, tasks, at_once):
            count = min(at_once, tasks - first)
            kernel.run(arguments | {"first_task": first}, count, scratch)
            for own in sums[:count]:  # In their order, however many run at once.
                total += own
        shared = torch.from_numpy(total.sum(1))
        return found.by_name(shared, lambda x: torch.as_tensor(x.numpy().sum(0), device="cpu"))
