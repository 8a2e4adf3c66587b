"""Decreasing ts: the drift acts with a negative dt, and the noise is fresh."""

import math

import pytest
import torch
import torchsde
from helpers import all_modes, assert_close, assert_mean, both_engines, double, states, with_drift

import amil_torch as amil

MEAN, VARIANCE = 2.0, 0.25


def law(t):
    """Of dx = -t x dt + √(2t) dW, which starts from N(MEAN, VARIANCE)."""
    decay = torch.exp(-(t**2) / 2)
    return MEAN * decay, 1 + (VARIANCE - 1) * decay**2


def denoising_drift(t, x):
    mean, variance = law(t)
    return -t * x + 2 * t * (x - mean) / variance


SAMPLER = amil.SDE(denoising_drift, lambda t, x: (2 * t).sqrt() * torch.ones_like(x))
FRONT_ENDS = {
    "eager": lambda *args: amil.solve(*args, dt=0.02, seed=1, engine="eager").ys,
    "fused": lambda *args: amil.solve(*args, dt=0.02, seed=1, engine="fused").ys,
    "tolerances": lambda *args: amil.solve(*args, rtol=1e-2, atol=1e-2, seed=1).ys,
    "sdeint": lambda *args: amil.sdeint(*args, dt=0.02, options={"seed": 1}),
}


@pytest.mark.parametrize("front_end", FRONT_ENDS)
def test_a_diffusion_sampler_has_the_laws_of_its_forward_process(front_end):
    ts = double([2, 1, 0])
    mean, variance = law(ts)
    noise = torch.randn(4000, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    ys = FRONT_ENDS[front_end](SAMPLER, mean[0] + variance[0].sqrt() * noise, ts)
    for k in (1, 2):
        assert_mean(ys[k], mean[k], bias=0.01)
        assert_mean((ys[k] - mean[k]) ** 2, variance[k], bias=0.01)


@pytest.mark.parametrize("size", [{"paths": 4000, "dt": 0.02}, {"rmse": 0.01}])
def test_estimates(size):
    sde = with_drift(lambda t, y: t * y)
    found = amil.estimate(sde, [1.0], [2, 1], lambda ys: ys[-1, :, 0], seed=0, **size)
    assert abs(found.mean - math.exp(-1.5)) < 0.02


@both_engines
def test_own_times_breakpoints_and_recorded_steps(engine):
    sde = with_drift(lambda t, y: (t > 0.3) * torch.ones_like(y), 0)
    ts = double([[1, 0.8], [0.5, 0.2], [0, -1]])
    options = {"breakpoints": [0.3], "record_steps": True, "engine": engine}
    found = amil.solve(sde, states(2, 0), ts, amil.FixedStep("euler", 0.25), **options)
    assert_close(found.ys[..., 0], ts.clamp(min=0.3) - ts[0])
    assert_close(found.steps.t[:2, 0], [1, 0.75])
    assert_close(found.steps.h.nansum(0), ts[-1] - ts[0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_model_never_sees_the_last_time(dtype):
    seen = []
    sde = with_drift(lambda t, y: seen.append(float(t)) or y)
    amil.solve(sde, states(2, 1, dtype=dtype), [1, 0], dt=0.1)
    assert min(seen) > 0
    assert max(seen) == 1


@all_modes
def test_the_time_of_an_event_and_its_gradient(mode):
    speed = double(2.0).requires_grad_()
    sde = with_drift(lambda t, y: speed * torch.ones_like(y), 0)
    # y = 3 + speed (t - 2) meets y = t at t = (2 speed - 3) / (speed - 1).
    found = amil.solve(sde, states(1, 3), [2, 0], dt=0.3, event=lambda t, y: y[:, 0] - t, **mode)
    assert_close(found.t_event, 1, 1e-7)
    assert_close(torch.autograd.grad(found.t_event.sum(), speed)[0], 1, 1e-6)


@both_engines
def test_jumps_have_the_users_time(engine):
    jumps = amil.Jumps(lambda t, y: t, lambda t, y, z: t * torch.ones_like(y))
    sde = amil.SDE(lambda t, y: 0 * y, lambda t, y: 0 * y, jumps=jumps)
    found = amil.solve(sde, states(2000, 0), [2, 1], dt=0.05, seed=0, engine=engine)
    assert_mean(found.n_jumps.double(), 3 / 2)
    assert_mean(found.ys[-1], 7 / 3)


def test_logqp_and_the_adjoint():
    sde = with_drift(lambda t, y: t * torch.ones_like(y), 0.5)
    sde.h = lambda t, y: torch.zeros_like(y)
    y0 = states(2, 0).requires_grad_()
    ys, logqp = amil.sdeint_adjoint(sde, y0, [2, 1], dt=0.01, logqp=True, options={"seed": 0})
    assert_close(logqp.detach(), 14 / 3, 0.01)
    assert_close(torch.autograd.grad(ys[-1].sum(), y0)[0], 1)


def test_a_failure_has_the_users_time():
    sde = with_drift(lambda t, y: (t - 0.6).sqrt() * y)
    with pytest.raises(amil.SolveError, match=r"from t = 0\.5\.") as caught:
        amil.solve(sde, states(2, 1), [1, 0], amil.FixedStep("euler", 0.25))
    assert caught.value.time == 0.5


def test_what_cannot_run_backwards_is_refused():
    y0 = states(2, 1)
    for noise in (amil.BrownianLattice(0, 1, (2, 1), 8), torchsde.BrownianInterval(0, 1, (2, 1))):
        with pytest.raises(ValueError, match="noise must be fresh"):
            amil.solve(SAMPLER, y0, [1, 0], noise=noise)
    with pytest.raises(ValueError, match="alike for all paths"):
        amil.solve(SAMPLER, y0, [[1, 0], [0, 1]])
    with pytest.raises(ValueError, match="runs forward"):
        amil.study(SAMPLER, y0[0], -1, ["euler"], [0.1])
