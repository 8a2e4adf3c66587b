"""The cubic with multiplicative noise from X(0) = 2: h = 2^-10, many paths and one."""

import diffrax
import numpy as np
import torch
from cases import HEADLINE
from contenders import ours, with_diffrax, with_torchsde
from loops import in_jax, in_numba
from timing import print_header, print_row, race

import amil_torch as amil
from amil_torch.compiler.cpu.target import host_target

EULER = amil.FixedStep("euler", HEADLINE.h)
PEER_STEPS = 256  # The slow contenders stop early.


def by_hand(loop, y0, steps):
    """The loop has its own copy of the model, so its states are compared with ours first."""
    run = loop(y0[:, 0].numpy(), HEADLINE.h, steps)
    if len(y0) > 1:
        end = HEADLINE.h * steps
        solution = amil.solve(HEADLINE.sde(), y0, [0, end], EULER, seed=0, check=False)
        found, expected = run(), solution.ys[-1].numpy()
        noise = 6 * expected.std() / len(y0) ** 0.5
        for statistic in (np.mean, np.std):
            np.testing.assert_allclose(statistic(found), statistic(expected), rtol=0, atol=noise)
    return lambda: len(run()) * steps


def contenders(y0):
    found = {
        "amil_torch, the paper's method": ours(HEADLINE, y0),
        "amil_torch, the default solver": ours(HEADLINE, y0, solver=HEADLINE.default()),
        "amil_torch, Euler": ours(HEADLINE, y0, solver=EULER),
        "a numba loop, Euler": by_hand(in_numba, y0, 1024),
        "a JAX scan, Euler": by_hand(in_jax, y0, PEER_STEPS if len(y0) > 1 else 1024),
        "torchsde, Milstein": with_torchsde(HEADLINE, y0, "milstein", PEER_STEPS),
    }
    if y0.dtype == torch.float32:
        return {f"{name}, float32": run for name, run in found.items()}
    return found | {
        "torchsde, Milstein, default bm": with_torchsde(
            HEADLINE, y0, "milstein", PEER_STEPS, tuned=False
        ),
        "diffrax, ItoMilstein": with_diffrax(
            HEADLINE, y0, diffrax.ItoMilstein(), PEER_STEPS if len(y0) > 1 else 1024
        ),
    }


def costs(paths):
    y0 = HEADLINE.states(paths)
    return race(contenders(y0) | contenders(y0.float()))


many, one = costs(65_536), costs(1)
print(f"Processor: {host_target().cpu}. Threads: {torch.get_num_threads()}.")
print_header("solver", "65,536 paths: ns per path-step", "times the first", "one path: µs per step")
for name, seconds in many.items():
    print_row(name, seconds * 1e9, seconds / next(iter(many.values())), one[name] * 1e6)
