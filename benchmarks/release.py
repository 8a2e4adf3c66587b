"""This checkout's time over that of an earlier commit, on the other benchmarks' workloads.

Each version has a process of its own, and they take turns. The first argument is the commit, by
default the last release. The others name the rows to run.
"""

import io
import itertools
import math
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import torch
from cases import HEADLINE, SUITE, Neural
from timing import interval, print_header, print_row, timed

import amil_torch as amil

RELEASE, ROUNDS = "3b7554c", 15  # With each version first.
ROOT = Path(__file__).resolve().parents[1]


def repeated(call, times):
    return lambda: [call() for _ in range(times)]


def small(prepared):
    arguments = HEADLINE.sde(), HEADLINE.states(1), [0, 1], HEADLINE.default()
    call = amil.prepare(*arguments) if prepared else lambda: amil.solve(*arguments, engine="fused")
    return repeated(call, 50)


def eager(method, paths, with_bm=False, sde=None, steps=500):
    sde, y0, h = sde or HEADLINE.sde(), HEADLINE.states(paths), 1 / steps

    def run():
        bm = interval(y0, 1, h, steps, method) if with_bm else None
        return amil.sdeint(sde, y0, [0, 1], bm, method, h, options={"engine": "eager"})

    return torch.no_grad()(run)


def fused(case, solver, paths):
    arguments = case.sde(), case.states(paths), [0, 1], solver
    return lambda: amil.solve(*arguments, engine="fused")


def training(hidden, steps):
    sde, y0 = Neural(32, hidden, "ito", None), torch.randn(256, 32)
    return lambda: amil.sdeint(sde, y0, [0, 1], dt=1 / steps)[-1].square().mean().backward()


def compiling(solver):
    """An integer is compiled in, so each turn has a new kernel."""
    rates = itertools.count(3)

    def run():
        rate = next(rates)
        sde = amil.SDE(lambda t, y: rate * y - y**3, lambda t, y: 0.2 * y.cos())
        amil.solve(sde, HEADLINE.states(4), [0, 0.01], solver, engine="fused", **UNCHECKED)

    return run


UNCHECKED = {"check": False} if hasattr(amil, "verify") else {}
PAPER = amil.AdaptiveMilstein(amil.PathBounded(HEADLINE.h))
COSINE = amil.SDE(lambda t, y: math.cos(t) - y, lambda t, y: torch.full_like(y, 0.3))
ROWS = {
    "solve": lambda: small(False),
    "prepare": lambda: small(True),
    "eager euler": lambda: eager("euler", 8),
    "eager euler, 8,192 paths": lambda: eager("euler", 8192),
    "eager euler, bm": lambda: eager("euler", 8, with_bm=True),
    "eager milstein": lambda: eager("milstein", 8),
    "eager amil": lambda: eager("amil", 8, steps=200),
    "eager default": lambda: eager(None, 8, steps=200),
    "math.cos(t)": lambda: eager("euler", 64, sde=COSINE),
    "fused amil": lambda: fused(HEADLINE, PAPER, 2**15),
    "fused default": lambda: fused(HEADLINE, HEADLINE.default(), 2**15),
    "fused lorenz": lambda: fused(SUITE["lorenz"], SUITE["lorenz"].default(), 2**13),
    "training, fused": lambda: training(128, 100),
    "training, eager": lambda: training(1024, 20),
    "compiling euler": lambda: compiling(amil.FixedStep("euler", HEADLINE.h)),
    "compiling default": lambda: compiling(HEADLINE.default()),
}


def serve():
    """Answers each row's name with the seconds of one turn."""
    calls = {}
    for name in map(str.strip, sys.stdin):
        if name not in calls:
            calls[name] = ROWS[name]()
            for _ in range(3):
                calls[name]()
        print(timed(calls[name])[0], flush=True)


def server(folder):
    environment = os.environ | {"PYTHONPATH": str(folder), "AMIL_TORCH_CACHE": "off"}
    command = [sys.executable, "-W", "ignore", __file__, "--serve"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = subprocess.Popen(command, env=environment, text=True, **pipes)

    def seconds(name):
        print(name, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    return seconds


def compare(commit=RELEASE, *names):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder)
        Path(folder, "plugins").rename(Path(folder, "amil_torch_plugins"))
        now, then = server(ROOT), server(folder)
        print_header("workload", f"ms at {commit}", "now over then")
        for name in names or ROWS:
            turns = [(now(name), then(name)) for _ in range(ROUNDS)]
            turns += [(then(name), now(name))[::-1] for _ in range(ROUNDS)]
            before = statistics.median(b for _, b in turns)
            print_row(name, 1000 * before, statistics.median(a / b for a, b in turns))


serve() if sys.argv[1:] == ["--serve"] else compare(*sys.argv[1:])
