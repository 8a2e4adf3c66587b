"""A prepared solve keeps its set-up, and never returns the result of a model that has changed."""

import concurrent.futures
import math
import os

import numpy as np
import pytest
import torch
from helpers import assert_close, double, states

import amil_torch as amil

EULER, STEPS = amil.FixedStep("euler", 0.125), 8


class Decay(torch.nn.Module):
    """Its drift is linear with the rate `rate()`, which comes from many kinds of places."""

    noise_type, sde_type = "diagonal", "ito"

    def __init__(self):
        super().__init__()
        self.log_rate = torch.nn.Parameter(double(0.1))
        self.coupling = double([[0, 0], [0, 0.3]])
        self.factor, self.table = 1.1, np.full(1000, 0.7)
        self.law = torch.distributions.Normal(double(0.2), double(1))

    def rate(self):
        outside = float(os.environ.get("DECAY", 1.3))
        return self.log_rate.exp() * self.factor * float(self.table[-1]) * self.law.mean * outside

    def f(self, t, y):
        return y @ self.coupling - self.rate() * y

    def g(self, t, y):
        return 0 * y

    def end(self, y0):
        one = torch.eye(2, dtype=y0.dtype)
        step = one + (self.coupling - self.rate() * one) / STEPS
        return y0 @ step.matrix_power(STEPS)


CHANGES = {
    "an optimiser's step": lambda sde, _: sde.log_rate.add_(1),
    "a write to .data": lambda sde, _: sde.log_rate.data.add_(1),
    "a zero that was compiled away": lambda sde, _: sde.coupling.numpy().fill(0.4),
    "a number": lambda sde, _: setattr(sde, "factor", 3.0),
    "the end of an array": lambda sde, _: sde.table.put(-1, 2.5),
    "a distribution": lambda sde, _: setattr(sde, "law", type(sde.law)(double(3), double(1))),
    "the environment": lambda _, patch: patch.setenv("DECAY", "4"),
}


@pytest.mark.parametrize("change", CHANGES)
@torch.no_grad()
def test_it_follows_a_change_to_the_model(change, monkeypatch):
    sde, y0 = Decay(), states(3, 1, 2)
    run = amil.prepare(sde, y0, [0, 1], EULER)
    before = run().ys[-1]
    assert_close(run().ys[-1], sde.end(y0))
    CHANGES[change](sde, monkeypatch)
    for _ in range(2):
        after = run()
        assert_close(after.ys[-1], sde.end(y0))
        assert after.engine == "fused" and not torch.allclose(after.ys[-1], before)


def test_it_follows_the_times_the_batch_and_the_need_for_gradients():
    sde, ts = Decay(), [0, 0.5]
    run = amil.prepare(sde, states(3, 1, 2), ts, EULER)
    with torch.no_grad():
        run()
        ts[-1] = 1
        for y0 in states(3, 1, 2), states(3, -1, 5), states(5, 2, 0):
            assert_close(run(y0).ys[-1], sde.end(y0))
        assert run(states(0, 1, 2)).ys.shape == (2, 0, 2)
    for _ in range(2):
        ends = run(y0).ys[-1].sum(), sde.end(y0).sum()
        assert_close(*(torch.autograd.grad(end, sde.log_rate)[0] for end in ends))


def test_a_repeated_call_runs_the_model_once_and_gives_the_paths_of_solve(capsys):
    def f(t, y):
        print("f")
        return 1 - y

    jumps = amil.Jumps(3.0, lambda t, y, z: 0.1 * z**2)
    sde = amil.SDE(f, lambda t, y: 0.3 * y, jumps=jumps)
    run = amil.prepare(sde, states(4, 1), [0, 1], EULER, seed=7)
    first = run().ys
    capsys.readouterr()
    calls = [{"y0": states(4, 1 + k), "seed": k, "first_path": 10 * k} for k in range(4)]
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda call: run(**call), calls))
    assert capsys.readouterr().out.count("f") == len(calls)
    for call, sol in zip(calls, found, strict=True):
        assert_close(sol.ys, amil.solve(sde, ts=[0, 1], solver=EULER, **call).ys)
    assert torch.equal(run().ys, first) and not torch.equal(run(seed=None).ys, first)


def test_each_call_is_checked_like_a_solve():
    sde = amil.SDE(lambda t, y: y.sqrt(), lambda t, y: 0 * y)
    run = amil.prepare(sde, states(2, 1), [0, 1], EULER)
    expected = run().ys
    with pytest.raises(ValueError, match="finite"):
        run(states(2, math.nan))
    with pytest.raises(amil.SolveError, match="domain"):
        run(states(2, -1))
    assert torch.equal(run().ys, expected)


def test_complex_states_in_reverse_time():
    run = amil.prepare(
        amil.SDE(lambda t, z: 1j * z, lambda t, z: 0 * z), states(1, 1) + 0j, [1, 0], EULER
    )
    for z0 in 1, 2j:
        end = run(states(1, 0) + complex(z0)).ys[-1].item()
        assert end == pytest.approx(z0 * (1 - 1j / STEPS) ** STEPS)


def test_a_model_that_cannot_compile_is_solved_all_the_same():
    sde = amil.SDE(lambda t, y: math.cos(t) + 0 * y, lambda t, y: 0 * y)
    run = amil.prepare(sde, states(1, 0), [0, 1], EULER)
    exact = sum(math.cos(k / STEPS) for k in range(STEPS)) / STEPS
    assert [float(run(states(1, x)).ys[-1]) for x in (0, 1)] == pytest.approx([exact, 1 + exact])
