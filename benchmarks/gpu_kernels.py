"""What the GPU's kernels need, without a GPU: ptxas gives registers and spills, and the tests'
emulator counts the PTX instructions that run.

Each count is that of a long solve less a short one's, so the set-up of a launch is left out.
"""

import sys
from pathlib import Path

import torch
from cases import HEADLINE, SUITE
from timing import print_header, print_row

import amil_torch as amil

sys.path.append(str(Path(__file__).parents[1] / "tests" / "gpu"))
from assembler import assemble
from emulator import Emulator
from machines import emulated, new_kernels

SM, PATHS = 80, 32


def measured(case, dtype=torch.float64, backward=False):
    y0 = case.states(PATHS, dtype).requires_grad_(backward)

    def counts(end):
        gpu.launches.clear()
        sol = amil.solve(case.sde(), y0, [0, end], dt=case.h, seed=0, engine="fused", check=False)
        if backward:
            gpu.launches.clear()
            sol.ys[-1].sum().backward()
        executed = [(x.instructions, x.float64_instructions) for x in gpu.launches]
        return int(sol.n_steps.sum()), *map(sum, zip(*executed, strict=True))

    with emulated(gpu := Emulator()), new_kernels() as loaded:
        counts(case.h)  # The first launch is a trial.
        steps, *executed = (b - a for a, b in zip(counts(1), counts(2), strict=True))
    needs = assemble(loaded[0], SM)
    return needs.registers, needs.spill_stores, needs.stack, *(round(x / steps) for x in executed)


if __name__ == "__main__":
    print_header("kernel", "registers", "spilled bytes", "stack", "instructions", "of them float64")
    print_row("the cubic", *measured(HEADLINE))
    print_row("in float32", *measured(HEADLINE, torch.float32))
    print_row("its backward pass", *measured(HEADLINE, backward=True))
    print_row("non-commutative noise", *measured(SUITE["planar_noncommutative"]))
    print_row("`chain16`", *measured(SUITE["chain16"]))
