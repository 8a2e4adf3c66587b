"""Nanoseconds per path-step across problems, batch sizes and dtypes, beside the peers' order 1.

That is Euler for additive noise and Milstein otherwise. torchsde has no Milstein for general
noise, and diffrax has none for non-commutative noise: see accuracy.py for those.
Arguments name the problems to run; by default, all.
"""

import sys

import diffrax
import torch
from cases import SUITE
from contenders import ours, with_diffrax, with_torchsde
from timing import print_header, print_row, race


def peers(case, y0):
    steps = 64 if len(y0) > 1000 else 256
    steps = steps // 4 if case.m > 4 else steps
    additive, found = case.noise_type == "additive", {}
    if case.noise_type != "general":
        found["torchsde"] = with_torchsde(case, y0, "euler" if additive else "milstein", steps)
    if case.commutative:
        solver = diffrax.Euler() if additive else diffrax.ItoMilstein()
        found["diffrax"] = with_diffrax(
            case, y0, solver, steps if len(y0) > 1000 else round(1 / case.h)
        )
    return found


for dtype in (torch.float64, torch.float32):
    batches = (1, 1000, 100_000)
    print_header(
        dtype, *(f"{n:,}: {what}" for n in batches for what in ("ours", "best peer", "ratio"))
    )
    for name in sys.argv[1:] or SUITE:
        case = SUITE[name]
        cells = []
        for batch in batches:
            y0 = case.states(batch, dtype)
            cost = race({"ours": ours(case, y0, "fused"), **peers(case, y0)})
            mine, best = cost.pop("ours"), min(cost, key=cost.get, default=None)
            cells += [
                mine * 1e9,
                *([f"{cost[best] * 1e9:,.0f} {best}", cost[best] / mine] if best else ["none", ""]),
            ]
        print_row(name, *cells)
