"""What cannot fit in memory is refused at once, by name. The memory here is 64 MiB."""

import numpy as np
import pytest
import torch
import torchsde
from helpers import area_model, assert_close, gbm, states

import amil_torch as amil
from amil_torch import devices
from amil_torch.noise.philox import normal_blocks, round_keys


@pytest.fixture(autouse=True)
def _little_memory(monkeypatch):
    monkeypatch.setattr(devices, "_container_limit", lambda: 2**26)


def channels(m, noise_type="general"):
    return amil.SDE(lambda t, y: -y, lambda t, y: y.sin()[:, :, None].expand(-1, -1, m), noise_type)


def solve(sde, y0, ts=(0, 1), **options):
    return amil.solve(sde, y0, ts, **options)


MIXING = amil.SDE(lambda t, y: -y, lambda t, y: y.roll(1, 1))
WITH_AREAS = amil.FixedStep("milstein", 0.1, "foster")
MANY = states(1, 1).expand(10**7, 1)
TOO_LARGE = {
    "state at the output times": lambda: solve(gbm(), MANY),
    "and breakpoints": lambda: solve(gbm(), states(10**4, 1), breakpoints=np.arange(999) / 999),
    "ts, with 1,000,000,000,000 times": lambda: solve(gbm(), states(1, 1), range(10**12)),
    r"matrix g, of shape \(100, 1, 1000000000\)": lambda: solve(channels(10**9), states(100, 1)),
    "mixes coordinates": lambda: solve(MIXING, torch.ones(100, 400), solver=WITH_AREAS),
    "Complex diagonal": lambda: solve(gbm(), torch.ones(1, 10**5, dtype=torch.complex64)),
    "iterated integrals": lambda: solve(channels(3000), states(2, 1)),
    "record_steps": lambda: solve(gbm(), states(100, 1), dt=1e-6, record_steps=True),
    "Backpropagation": lambda: solve(
        gbm(), states(100, 1).requires_grad_(), dt=1e-6, gradient="backprop"
    ),
    r"areas of shape \(9, 5000": lambda: amil.BrownianLattice(0, 1, (9, 5000), 4).increment(0, 1),
    r"areas of shape \(1, 9000": lambda: amil.levy_area("kpw").sample(torch.ones(1, 9000), 0.1),
    "copy of dW": lambda: amil.BrownianLattice.from_increments(MANY[:, None], 0, 1),
    "matrix g.*chunk_size": lambda: amil.estimate(channels(10**6), [1.0], [0, 1], abs, rmse=0.1),
    "The state.*10000000000": lambda: amil.study(gbm(), [1.0], 1, "euler", [0.1], paths=10**10),
}


@pytest.mark.parametrize("cause", TOO_LARGE)
def test_the_refusal_names_the_cause(cause):
    with pytest.raises(ValueError, match=cause) as refusal:
        TOO_LARGE[cause]()
    assert "GiB" in str(refusal.value)


def test_the_allocators_refusal_within_the_model_is_explained():
    sde = amil.SDE(lambda t, y: -y, lambda t, y: y.new_empty((*y.shape, 2**55)), "general")
    with pytest.raises(ValueError, match=r"Calling the model.*more memory"):
        solve(sde, states(2, 1))


def test_a_kernel_needs_no_room_for_all_areas():
    y0, options = states(200_000, 0, 0), {"solver": amil.FixedStep("milstein", 1), "seed": 0}
    with pytest.raises(ValueError, match="iterated integrals"):
        solve(area_model(), y0, engine="eager", **options)
    assert_close(solve(area_model(), y0, engine="fused", **options).ys[-1, :, 1].var(), 0.5, 0.02)


def test_a_torchsde_bm_with_very_many_steps():
    """It stops at an event long before the 10¹¹ steps of its span."""
    sde = amil.SDE(lambda t, y: 1 + 0 * y, lambda t, y: 0 * y)
    bm = torchsde.BrownianInterval(0.0, 1e11, (1, 1), dtype=torch.float64)
    options = {"solver": amil.FixedStep("euler", 1), "event": lambda t, y: 2.5 - y[:, 0]}
    assert_close(solve(sde, states(1, 0), [0, 1e11], noise=bm, **options).t_event, 2.5, 1e-6)


def test_millions_of_channels_do_not_repeat_their_noise():
    zero, block = torch.zeros(1, dtype=torch.int64), torch.tensor([5, 5 + 2**20, 5 + 2**28])
    numbers = normal_blocks(round_keys(0, zero.device), zero, zero, 0, block, torch.float64)
    assert len(numbers.unique()) == 12


class OnMps(torch.Tensor):
    device = torch.device("mps")


@pytest.mark.parametrize(
    "call",
    [
        lambda y: amil.solve(gbm(), y, [0, 1]),
        lambda y: amil.solve(gbm(), y, [0, 1], rtol=1e-3),
        lambda y: amil.sdeint(gbm(), y, [0, 1]),
        lambda y: amil.sdeint_adjoint(gbm(), y, [0, 1], method="euler"),
        lambda y: amil.prepare(gbm(), y, [0, 1]),
        lambda y: amil.explain(gbm(), y, [0, 1]),
        lambda y: amil.estimate(gbm(), y[0], [0, 1], abs, paths=2),
        lambda y: amil.study(gbm(), y[0], 1, "euler", [0.1]),
        lambda y: amil.BrownianLattice.from_increments(y[None], 0, 1),
    ],
)
def test_mps_is_refused_by_every_front_end(call):
    with pytest.raises(ValueError, match=r"mps, which has no float64.*\.cpu\(\)"):
        call(torch.ones(2, 1).as_subclass(OnMps))
