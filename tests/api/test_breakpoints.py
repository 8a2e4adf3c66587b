"""Breakpoints in any precision and any container, and with each path's own times."""

import array
from fractions import Fraction

import numpy as np
import pytest
import torch
from helpers import assert_close, both_engines, double, gbm, states

import amil_torch as amil

F32, F64 = torch.float32, torch.float64


def infusion(on, off, closed=True):
    """It delivers 1 in all."""
    after, before = (torch.ge, torch.le) if closed else (torch.gt, torch.lt)
    return amil.SDE(
        lambda t, y: (after(t, on) & before(t, off)).to(y.dtype) / (off - on) + 0 * y,
        lambda t, y: 0 * y,
    )


@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("state", [F32, F64])
@pytest.mark.parametrize(("of_ts", "of_points"), [(F32, F32), (F32, F64), (F64, F32)])
@pytest.mark.parametrize("ts", [[0, 1], [0, 0.3, 0.7, 1], [0.3, 0.7], [0.7, 0.3], [1, 0]], ids=str)
def test_every_mixture_of_precisions(closed, state, of_ts, of_points, ts):
    times, points = torch.tensor(ts, dtype=of_ts), torch.tensor([0.3, 0.7], dtype=of_points)
    sde, y0 = infusion(0.3, 0.7, closed), states(1, 0, dtype=state)
    sol = amil.solve(sde, y0, times, dt=0.25, breakpoints=points, engine="eager")
    assert_close(sol.ys[-1], 1 if ts[0] < ts[-1] else -1, 1e-5)


@both_engines
def test_float32_breakpoints_leave_other_times_exact(engine):
    """Hours in seconds, with a drift that would show any shift of its time."""
    sde = amil.SDE(lambda t, y: (t - 3600) * (t < 3600.7) + 0 * y, lambda t, y: 0 * y)
    options = {"breakpoints": np.float32([3600.7]), "engine": engine}
    solver = amil.FixedStep("trapezoid", 0.125)
    ys = amil.solve(sde, states(1, 0), [3600, 3600.5, 3601], solver, **options).ys
    assert_close(ys[1], 0.125, 1e-9)
    assert_close(ys[2], 0.245, 1e-3)


def test_early_times_of_a_logarithmic_grid_stay_apart():
    ts = torch.cat([torch.zeros(1), torch.logspace(-9, 3, 13)])
    sol = amil.solve(infusion(2e-7, 3e-6), states(1, 0), ts, dt=100, breakpoints=[2e-7, 3e-6])
    assert torch.equal(sol.ts, ts.double())
    assert_close(sol.ys[:, 0, 0], ((ts - 2e-7) / 2.8e-6).clamp(0, 1), 1e-6)


CONTAINERS = {
    "reversed": lambda x: np.array(x[::-1])[::-1],
    "strided": lambda x: np.repeat(x, 2)[::2],
    "big-endian": lambda x: np.array(x, ">f4"),
    "unsigned": lambda x: np.array(x, np.uint16),
    "long double": lambda x: np.array(x, np.longdouble),
    "read-only": lambda x: np.broadcast_to(x, len(x)),
    "range": lambda x: range(x[0], x[1] + 1, x[1] - x[0]),
    "tuple": tuple,
    "array": lambda x: array.array("d", x),
    "keys": lambda x: dict.fromkeys(x).keys(),
    "fractions": lambda x: list(map(Fraction, x)),
    "tensors": lambda x: list(torch.tensor(x).float()),
}


@pytest.mark.parametrize("make", CONTAINERS.values(), ids=list(CONTAINERS))
def test_any_container_of_times(make):
    sol = amil.solve(infusion(3, 7), states(1, 0), make([0, 10]), dt=5, breakpoints=make([3, 7]))
    assert_close(sol.ys[-1], 1, 1e-6)


@pytest.mark.parametrize("point", [3, np.float32(3), torch.tensor(3.0), {3}])
def test_one_breakpoint(point):
    sol = amil.solve(infusion(-1, 3), states(1, 0), [-1, 10], dt=5, breakpoints=point)
    assert_close(sol.ys[-1], 1, 1e-6)


@pytest.mark.parametrize("points", [iter([0.5]), "0.5", [0.5, None], [[0.5], [0.1, 0.2]], [1j]])
def test_what_is_no_list_of_times_is_refused(points):
    with pytest.raises(TypeError, match="breakpoints must"):
        amil.solve(gbm(), states(1, 1), [0, 1], breakpoints=points)


@pytest.mark.parametrize("points", [[0.7], torch.tensor([0.7])])
def test_logqp_takes_the_later_side(points):
    sde = amil.SDE(lambda t, y: 2 * (t > 0.7) + 0 * y, lambda t, y: 1 + 0 * y)
    sde.h = lambda t, y: 0 * y
    options = {"breakpoints": points}
    _, logqp = amil.sdeint(sde, states(1, 0), [0, 1], dt=0.1, logqp=True, options=options)
    assert_close(logqp, 0.6, 1e-6)


@both_engines
def test_own_times_on_a_lattice(engine):
    """The first path is one cell long, and so has no room for a stop."""
    ts, lattice = double([[0, 0, 0.5], [0.1, 1, 0.9]]), amil.BrownianLattice(0, 1, (3, 1), 10)
    gain = double(1.0).requires_grad_(engine == "eager")
    sde = amil.SDE(lambda t, y: gain * ((t > 0.3) & (t < 0.7)) + 0 * y, lambda t, y: 1 + 0 * y)
    options = {"dt": 0.5, "breakpoints": torch.tensor([0.3, 0.7]), "engine": engine}
    sol = amil.solve(sde, states(3, 0), ts, noise=lattice, **options)
    assert torch.equal(sol.ts, ts)
    assert_close(sol.ys[-1] - lattice.increment(*ts).dW, double([[0], [0.4], [0.2]]), 1e-6)


@pytest.mark.parametrize("engine", ["eager", "fused"])
def test_a_path_ignores_the_breakpoints_of_other_paths(engine):
    ts, solver = double([[0, 0], [0.25, 1]]), amil.FixedStep("euler", 0.1)
    y0 = states(2, 1).requires_grad_()
    both = amil.solve(gbm(), y0, ts, solver, seed=0, breakpoints=[0.4, 0.6], engine=engine).ys
    alone = amil.solve(gbm(), states(1, 1), ts[:, 0], solver, seed=0, engine="eager").ys
    assert_close(both[:, :1], alone)
    assert_close(torch.autograd.grad(both[-1].sum(), y0)[0], both[-1].detach())


def test_memory_is_linear_in_times_and_breakpoints():
    ts = torch.linspace(0, 1, 2001, dtype=F64)
    with torch.profiler.profile(profile_memory=True) as profile:
        amil.explain(gbm(), states(1, 1), ts, breakpoints=ts + 1e-4, engine="eager")
    assert max(x.cpu_memory_usage for x in profile.events()) < 100 * len(ts)
