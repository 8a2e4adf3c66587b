"""The eager engine beside torchsde at its best settings, as torchsde's time over ours.

First with the same method on a small model, where bookkeeping is most of the cost. Then forward
plus backward for a neural SDE, with the default methods. Arguments: "methods", "training".
"""

import itertools
import sys

import torch
import torchsde
from cases import HEADLINE, Neural
from timing import interval, print_header, print_row, race

import amil_torch as amil


@torch.no_grad()
def same_method(method, paths, with_bm, steps=500):
    sde, y0, h = HEADLINE.sde(), HEADLINE.states(paths), 1 / steps

    def ours():
        bm = interval(y0, 1, h, steps, method) if with_bm else None
        return len(amil.sdeint(sde, y0, [0, 1], bm, method, h, options={"engine": "eager"}))

    def theirs():
        return len(torchsde.sdeint(sde, y0, [0, 1], interval(y0, 1, h, steps, method), method, h))

    cost = race({"ours": ours, "theirs": theirs}, rounds=5)
    return cost["theirs"] / cost["ours"]


def training(sde_type, channels, method, hidden, steps=100):
    sde, y0, h = Neural(32, hidden, sde_type, channels), torch.randn(256, 32), 1 / steps

    def trained(solve):
        return lambda: solve()[-1].square().mean().backward() or 1

    def theirs():
        return torchsde.sdeint(
            sde, y0, [0, 1], interval(y0, channels or 32, h, steps, method), dt=h
        )

    ours = trained(lambda: amil.sdeint(sde, y0, [0, 1], dt=h))
    cost = race({"ours": ours, "theirs": trained(theirs)}, rounds=5)
    engine = amil.solve(sde, y0, [0, 1], dt=h).engine
    return method, hidden, engine, cost["ours"], cost["theirs"] / cost["ours"]


parts = sys.argv[1:] or ["methods", "training"]
if "methods" in parts:
    BATCHES = (8, 256, 8192)
    print_header("method", "noise", *(f"{n:,} paths" for n in BATCHES))
    for method, with_bm in itertools.product(("euler", "milstein"), (False, True)):
        ratios = (same_method(method, paths, with_bm) for paths in BATCHES)
        print_row(method, "their bm" if with_bm else "our own", *ratios)
if "training" in parts:
    print_header("neural SDE", "their default", "width", "engine", "our seconds", "torchsde / ours")
    for hidden in 128, 1024:
        print_row("Itô, diagonal", *training("ito", None, "srk", hidden))
        print_row("Stratonovich, diagonal", *training("stratonovich", None, "midpoint", hidden))
        print_row("Itô, general with 4 channels", *training("ito", 4, "euler", hidden))
