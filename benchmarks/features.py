"""What bounds, jumps and events add to the cost of a fused step, in CPU time on one thread.

Without bounds, Heston's model needs a clamp and a floor under its root. --quick takes a tenth of
the paths.
"""

import math
import sys
import time
import warnings

import torch
from timing import print_header, print_row

import amil_torch as amil

PATHS, DT = 2000 if "--quick" in sys.argv else 20_000, 2**-8


def heston(bounded):
    """Feller's condition is broken, so paths are often near the bound."""
    mixing = torch.tensor([[1, 0], [-0.35, 0.5 * math.sqrt(0.51)]], dtype=torch.float64)

    def f(t, y):
        return torch.stack([-y[:, 1] / 2, 0.04 - y[:, 1]], 1)

    def g(t, y):
        variance = y[:, 1] if bounded else y[:, 1].clamp(min=1e-4)
        return variance.sqrt()[:, None, None] * mixing

    bounds = amil.Bounds([-math.inf, 0]) if bounded else None
    return amil.SDE(f, g, "general", bounds=bounds), [0, 0.04], None


def lognormal(jumps=None, event=None):
    return amil.SDE(lambda t, y: 0.05 * y, lambda t, y: 0.2 * y, jumps=jumps), [1], event


def nanoseconds(sde, start, event):
    """For one step of one path, without the fixed cost of a call."""
    y0 = torch.tensor(start, dtype=torch.float64).expand(PATHS, -1)

    def spent(y0):
        began = time.process_time()
        sol = amil.solve(sde, y0, [0, 1], dt=DT, seed=0, engine="fused", event=event, check=False)
        return time.process_time() - began, int(sol.n_steps.sum())

    few, many = (min(spent(y) for _ in range(3)) for y in (y0[:16], y0))
    return 1e9 * (many[0] - few[0]) / (many[1] - few[1])


if __name__ == "__main__":
    warnings.filterwarnings("ignore", category=amil.AmilWarning)
    torch.set_num_threads(1)
    merton = amil.Jumps(1.0, lambda t, y, z: y * (0.3 * z - 0.1).expm1())
    print_header("ns per path-step", "with", "without", "ratio")
    for name, *models in [
        ("Heston, bounds", heston(True), heston(False)),
        ("Merton, jumps", lognormal(jumps=merton), lognormal()),
        ("a barrier, event", lognormal(event=lambda t, y: y[:, 0] - 0.8), lognormal()),
    ]:
        feature, plain = (nanoseconds(*model) for model in models)
        print_row(name, feature, plain, feature / plain)
