"""Times contenders in turns, so that a slow spell of the machine hits them all."""

import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import torchsde

# On a busy machine, CPU time on one thread is the steadier measure.
_clock = time.process_time if os.environ.get("OMP_NUM_THREADS") == "1" else time.perf_counter


def interval(y0, m, h, steps, method):
    """torchsde's best Brownian object: with the `dt` hint, and no more than the method needs."""
    area = "space-time" if method == "srk" else "none"
    options = {"dtype": y0.dtype, "dt": h, "levy_area_approximation": area}
    return torchsde.BrownianInterval(0.0, h * steps, size=(len(y0), m), **options)


def timed(function):
    start = _clock()
    result = function()
    return _clock() - start, result


def race(contenders, rounds=3):
    """The median of seconds per unit of work, which each one returns, after one warm-up."""
    for run in contenders.values():
        run()
    samples = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, run in contenders.items():
            time.sleep(0.05)  # The last contender's threads may still be spinning.
            seconds, work = timed(run)
            samples[name].append(seconds / work)
    return {name: statistics.median(values) for name, values in samples.items()}


def in_new_process(code):
    """The last number that `code` prints. It may call peak() for its peak memory in MB."""
    prelude = (
        "import torch, amil_torch as amil\nfrom cases import *\nfrom timing import timed, peak\n"
    )
    command = [sys.executable, "-W", "ignore", "-c", prelude + code]
    done = subprocess.run(command, cwd=Path(__file__).parent, stdout=subprocess.PIPE, check=True)
    return float(done.stdout.split()[-1])


def peak():
    """On Linux. getrusage would report the parent's peak, if that was higher."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def print_row(*cells):
    texts = (
        f"{x:,.0f}"
        if isinstance(x, float) and x >= 100
        else f"{x:.3g}"
        if isinstance(x, float)
        else str(x)
        for x in cells
    )
    print("|", " | ".join(texts), "|", flush=True)


def print_header(*names):
    print()
    print_row(*names)
    print_row(*["---"] * len(names))
