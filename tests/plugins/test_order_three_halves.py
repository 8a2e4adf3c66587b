"""The scheme `sri`, and the space-time areas that it takes from each source of noise."""

import pytest
import torch
import torchsde
from helpers import area_model, assert_close, assert_mean, double, gbm, order, rms, states

import amil_torch as amil

# The position is the integral of W. Its variance at t = 1 is 1/3, and 1/4 without the area.
INTEGRATED = amil.SDE(
    lambda t, y: y.flip(1) * double([1, 0]),
    lambda t, y: double([[0], [1]]).expand(len(y), 2, 1),
    "additive",
)
MODELS = {
    "diagonal": lambda t, y: 0.4 * (y + t).cos(),
    "scalar": lambda t, y: 0.4 * (y.flip(1) + t).cos()[:, :, None],
    "additive": lambda t, y: (1 + t).sqrt() * double([[1, 0.5, 0], [0, 1, 2]]).expand(len(y), 2, 3),
}


def sri(h):
    return amil.FixedStep("sri", h)


@pytest.mark.parametrize("engine", ["eager", "fused"])
def test_strong_order_against_a_closed_form(engine):
    """Y = sinh(t + W) has a nonlinear drift and diffusion."""
    sde = amil.SDE(lambda t, y: y / 2 + (1 + y * y).sqrt(), lambda t, y: (1 + y * y).sqrt())
    noise, steps = amil.BrownianLattice(0, 1, (400, 1), 64), [2**-k for k in range(3, 7)]
    exact = 1 + noise.increment(0, 1).dW
    ends = [amil.solve(sde, states(400, 0), [0, 1], sri(h), noise, engine=engine) for h in steps]
    errors = [rms(sol.ys[-1].asinh() - exact) for sol in ends]
    assert order(steps, errors) == pytest.approx(1.5, abs=0.15)


@pytest.mark.parametrize("noise_type", MODELS)
def test_it_approaches_torchsdes_solution_at_its_order(noise_type):
    sde = amil.SDE(lambda t, y: t - y.flip(1).sin(), MODELS[noise_type], noise_type)
    y0, steps = states(200, 0.3, -1), [2**-3, 2**-5]
    size = len(y0), sde.g(double(0), y0).shape[-1]
    bm = torchsde.BrownianInterval(
        0, 1, size, y0.dtype, entropy=0, levy_area_approximation="space-time"
    )
    truth = torchsde.sdeint(sde, y0, [0, 1], bm, "srk", 2**-8)[-1]
    errors = [rms(amil.sdeint(sde, y0, [0, 1], bm, "sri", h)[-1] - truth) for h in steps]
    assert order(steps, errors) > 1.35


@pytest.mark.parametrize("cells", [None, 1, 3])
def test_one_step_has_the_exact_law_of_integrated_brownian_motion(cells):
    noise = cells and amil.BrownianLattice(0, 1, (20_000, 1), cells)
    x, w = amil.solve(INTEGRATED, states(20_000, 0, 0), [0, 1], sri(1), noise, seed=0).ys[-1].T
    assert_mean(x * x, 1 / 3)
    assert_mean(x * w, 1 / 2)


def test_all_meshes_on_a_lattice_see_one_integral():
    dW, y0 = torch.randn(6, 5, 1, dtype=torch.float64), states(5, 0, 0)
    for noise in (
        amil.BrownianLattice(0, 1, (5, 1), 6),
        amil.BrownianLattice.from_increments(dW, 0, 1),
    ):
        ends = [amil.solve(INTEGRATED, y0, [0, 1], sri(1 / n), noise).ys[-1] for n in (1, 2, 6)]
        assert_close(torch.stack(ends), ends[0])
    assert_close(
        ends[0][:, :1], torch.trapezoid(torch.cat([0 * dW[:1], dW.cumsum(0)]), dx=1 / 6, dim=0)
    )


def test_the_levels_of_an_estimate_share_the_integral():
    options = {
        "solver": amil.AdaptiveMilstein(amil.RateBounded(1, rho=2), scheme="sri"),
        "engine": "eager",
    }
    found = amil.estimate(
        INTEGRATED, [0, 0], [0, 1], lambda ys: ys[-1, :, 0] ** 2, rmse=5e-3, seed=0, **options
    )
    assert float(found.mean) == pytest.approx(1 / 3, abs=0.015)
    assert all(level.variance < 1e-20 for level in found.levels[1:])


def test_gradients_approach_those_of_the_closed_form():
    mu, sigma = (double(x).requires_grad_() for x in (0.3, 0.5))
    noise = amil.BrownianLattice(0, 1, (8, 1), 256)
    exact = (mu - sigma**2 / 2 + sigma * noise.increment(0, 1).dW).exp().sum()
    expected = torch.stack(torch.autograd.grad(exact, (mu, sigma)))
    for options in {"engine": "fused"}, {"engine": "eager", "gradient": "adjoint"}:
        end = amil.solve(gbm(mu, sigma), states(8, 1), [0, 1], sri(1 / 32), noise, **options).ys[-1]
        assert_close(torch.stack(torch.autograd.grad(end.sum(), (mu, sigma))), expected, 5e-3)


def test_what_it_cannot_serve_is_refused():
    with pytest.raises(ValueError, match="sri needs scalar or additive"):
        amil.solve(area_model(), states(2, 0, 0), [0, 1], sri(0.1))
    bm = torchsde.BrownianInterval(0, 1, (2, 1), torch.float64)
    with pytest.raises(ValueError, match="space-time"):
        amil.sdeint(gbm(), states(2, 1), [0, 1], bm, "sri", 0.1)
