"""What `estimate` pays to confirm a gradient, what Sobol points gain, and its peak memory.

The time to a standard error is that of the first power of two of paths that reaches it. Random
sampling's is scaled to just the paths that it needs. The bias is not measured in these runs.
"""

import torch
from cases import SUITE
from timing import in_new_process, print_header, print_row, race

import amil_torch as amil

STDERR = 1e-4
SIGMA = torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
STOCK = amil.SDE(lambda t, s: 0.05 * s, lambda t, s: SIGMA * s)
CUBIC = amil.SDE(lambda t, y: y - 3 * y**3, lambda t, y: SIGMA * (1 - y**2))
PROBLEMS = {
    "a call": (STOCK, [1.0], [0, 1], lambda ys: (ys[-1, :, 0] - 1).relu()),
    "the paper's cubic": (
        CUBIC,
        SUITE["cubic_multiplicative"].states(1)[0],
        [0, 1],
        lambda ys: ys[-1, :, 0],
    ),
}


def estimate(name, paths, **options):
    return amil.estimate(*PROBLEMS[name], paths=paths, seed=0, check=False, **options)


def seconds(name, **runs):
    return race({k: lambda x=x: bool(estimate(name, **x)) for k, x in runs.items()})


def cost_of_auto(name):
    options = {"paths": 2**19, "wrt": [SIGMA], "dt": 0.01}
    assert "confirmed" in repr(estimate(name, **options))
    times = seconds(name, auto=options, pathwise=options | {"gradient": "pathwise"})
    return times["pathwise"], times["auto"], times["auto"] / times["pathwise"]


def gain_of_sobol(name, dt):
    few = 256
    while estimate(name, few, dt=dt, sampling="sobol").stderr > STDERR:
        few *= 2
    many = int(2**14 * (estimate(name, 2**14, dt=dt).stderr / STDERR) ** 2)
    timed = min(many, 2**18)
    times = seconds(
        name, sobol={"paths": few, "dt": dt, "sampling": "sobol"}, random={"paths": timed, "dt": dt}
    )
    random = times["random"] * many / timed
    return dt, many, random, few, times["sobol"], random / times["sobol"]


def peak_memory(paths, gradient):
    call = f"estimate('a call', {paths}, dt=0.125, wrt=[SIGMA], gradient={gradient!r})"
    return in_new_process(f"from expectations import *\n{call}\nprint(peak())")


if __name__ == "__main__":
    print_header("seconds for a gradient", "pathwise", "auto", "ratio")
    for name in PROBLEMS:
        print_row(name, *cost_of_auto(name))
    columns = "dt", "random paths", "seconds", "Sobol paths", "seconds", "ratio"
    print_header(f"to a standard error of {STDERR:g}", *columns)
    for name in PROBLEMS:
        for dt in (1e-2, 1e-3):
            print_row(name, *gain_of_sobol(name, dt))
    print_header("peak MB", "10⁶ paths", "10⁷ paths")
    for gradient in ("pathwise", "differences"):
        print_row(gradient, *(peak_memory(x, gradient) for x in (10**6, 10**7)))
