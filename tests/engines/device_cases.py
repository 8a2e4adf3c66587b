"""The eager engine on a second device, against the CPU. test_device.py runs this as a script."""

import os
import traceback
import warnings

import pytest
import torch
from helpers import adaptive, assert_close, double, states
from simulated_device import DEVICE, counting, missing_dtypes

import amil_torch as amil
from amil_torch.model import forks

H, TS = 2**-4, [0, 3 / 64, 7 / 64]
MILSTEIN = amil.FixedStep("milstein", H)


def cubic(rate, noise_type="diagonal", sde_type="ito"):
    def g(t, y):
        return rate * (y if noise_type == "diagonal" else torch.stack([y.sin(), y.flip(1)], 2))

    return amil.SDE(lambda t, y: t.cos() - rate * y**3, g, noise_type, sde_type)


def square_root(rate):
    return amil.SDE(lambda t, y: -rate * y, lambda t, y: rate * (y - 1).clamp(min=0).sqrt())


def in_python(rate):
    return amil.SDE(lambda t, y: float(t) - rate * y.mean(0) * y, lambda t, y: rate * y)


CASES = {
    "default": (cubic, {"dt": H}),
    "backstop": (cubic, {"solver": adaptive(H, rho=1.1)}),
    "areas": (
        lambda rate: cubic(rate, "general"),
        {"solver": amil.FixedStep("milstein", H, "foster")},
    ),
    "Stratonovich": (lambda rate: cubic(rate, sde_type="stratonovich"), {"solver": MILSTEIN}),
    "square root at zero": (square_root, {"solver": MILSTEIN}),
    "untraceable": (in_python, {"solver": MILSTEIN}),
    "event": (cubic, {"solver": MILSTEIN, "event": lambda t, y: y[:, 1] - 2.5}),
    "lattice": (cubic, {"solver": MILSTEIN, "noise": amil.BrownianLattice(0, 1, (3, 2), 64)}),
}
BOTH_MODES = ("default", "square root at zero")


def solve(name, device, gradient=None):
    model, options = CASES[name]
    rate, y0 = (
        x.to(device).requires_grad_(bool(gradient)) for x in (double(0.5), states(3, 0.9, 3))
    )
    options = options | {"seed": 0, "engine": "eager", "gradient": gradient or "auto"}
    ys = amil.solve(model(rate), y0, TS, **options).ys
    assert ys.device == y0.device
    found = [ys, *(torch.autograd.grad(ys.sum(), (rate, y0)) if gradient else ())]
    return torch.cat([x.detach().cpu().flatten() for x in found])


def check_a_forked_worker():
    """Once autograd has its device threads, it refuses to run in a forked process."""
    torch.set_num_threads(1)
    paths = {name: solve(name, "cpu") for name in ("default", "untraceable")}
    if not (child := os.fork()):
        try:
            assert forks.backward_is_refused()
            for name, expected in paths.items():
                assert_close(solve(name, "cpu"), expected, 1e-13)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0


def check_against_the_cpu():
    paths = {name: solve(name, DEVICE) for name in CASES}
    for name in CASES:
        expected = solve(name, "cpu", "backprop")
        assert expected.isfinite().all(), name
        assert_close(paths[name], expected[: len(paths[name])], 1e-9)
        # The adjoint's replay backpropagates too, but it builds its graph on the device's thread.
        for gradient in ("backprop", "adjoint") if name in BOTH_MODES else ("adjoint",):
            print(name, gradient, flush=True)
            assert_close(solve(name, DEVICE, gradient), expected, 1e-9)


def check_the_waits():
    """A fixed step never waits for the device."""

    def waits(solver, steps):
        y0, sde = states(2, 0.3, 0.4).to(DEVICE), cubic(0.5, "general")
        with counting() as found:
            amil.solve(sde, y0, [0, steps * 2**-8], solver, seed=0)
        return found["syncs"] + found["uploads"]

    solver = amil.FixedStep("euler", 2**-8)
    few = waits(solver, 2)
    assert waits(solver, 6) <= few


def check_a_device_without_float64():
    missing_dtypes.add(torch.float64)
    with pytest.raises(ValueError, match="has no float64"):
        amil.sdeint(cubic(0.5), torch.ones(2, 1).to(DEVICE), TS)


if __name__ == "__main__":
    warnings.simplefilter("ignore", amil.AmilWarning)  # The steps are coarse.
    check_against_the_cpu()
    check_a_forked_worker()
    check_the_waits()
    check_a_device_without_float64()
    print("all agree")
