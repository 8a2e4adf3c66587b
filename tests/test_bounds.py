"""Bounds that a model respects, walls, and the warning of a gradient that a clamp ruins."""

import math
import pickle

import pytest
import torch
import torchsde
from helpers import (
    MODES,
    all_modes,
    assert_close,
    assert_mean,
    double,
    growth_bounded,
    states,
)
from scipy import stats

import amil_torch as amil

POSITIVE = amil.Bounds(0)


def heston(kappa, theta, sigma, rho, clamp=False):
    """Its state is the logarithm of the price, and the variance."""
    mixing = double([[1, 0], [sigma * rho, sigma * math.sqrt(1 - rho**2)]])
    kappa, theta = double(kappa), torch.as_tensor(theta, dtype=torch.float64)
    return amil.SDE(
        lambda t, y: torch.stack([-y[:, 1] / 2, kappa * (theta - y[:, 1])], 1),
        lambda t, y: (y.clamp(min=0) if clamp else y)[:, 1, None, None].sqrt() * mixing,
        "general",
        bounds=None if clamp else amil.Bounds([-math.inf, 0]),
    )


def call_derivative(paths, clamp=False, **options):
    theta = double(0.04).requires_grad_()
    sol = amil.solve(heston(1, theta, 0.5, -0.7, clamp), states(paths, 0, 0.04), [0, 1], **options)
    return torch.autograd.grad(sol.ys[-1, :, 0].expm1().relu().mean(), theta)[0].item()


def network(changes, propensities):
    """A chemical Langevin equation. `changes` has a column for each reaction."""
    changes = double(changes)
    return amil.SDE(
        lambda t, y: propensities(y) @ changes.T,
        lambda t, y: changes * propensities(y).sqrt()[:, None],
        "general",
        bounds=POSITIVE,
    )


def brownian(bounds, drift=0.0):
    return amil.SDE(lambda t, y: drift + 0 * y, lambda t, y: torch.ones_like(y), bounds=bounds)


def end(sde, y0, t=1, **options):
    return amil.solve(sde, y0, [0, t], **{"seed": 0, "engine": "eager"} | options).ys[-1]


class Cir:
    """A plain model, which checks what it is shown. The Feller condition is broken."""

    noise_type, sde_type, bounds = "diagonal", "ito", POSITIVE

    def __init__(self, level=0.04):
        self.level = level

    def f(self, t, y):
        assert (y >= 0).all()
        return 2 * (self.level - y)

    def g(self, t, y):
        assert (y >= 0).all()
        return y.sqrt()

    def h(self, t, y):
        return self.f(t, y) - y.sqrt()


@pytest.mark.parametrize(("dt", "bias"), [(1 / 8, 0.35), (1 / 32, 0.12)])
def test_hestons_call(dt, bias):
    y0 = states(20_000, math.log(100), 0.04)
    gain = end(heston(0.5, 0.04, 1, -0.9), y0, 10, dt=dt, engine="fused")[:, 0].exp() - 100
    assert_mean(gain.relu() - 0.3 * gain, 13.0847, bias)  # The gain's mean is 0.


def test_the_derivative_of_hestons_call():
    for seed in range(5):
        found = call_derivative(20_000, dt=1 / 32, seed=seed, engine="fused")
        assert found == pytest.approx(0.4173, rel=0.05)


@all_modes
def test_a_gradient_that_a_clamp_ruins_gets_a_warning(mode):
    with pytest.warns(amil.AmilWarning, match="dominated by a few paths.*Bounds"):
        call_derivative(3000, clamp=True, solver=amil.FixedStep("euler", 1 / 64), seed=0, **mode)


def test_the_warning_goes_by_the_gradient_and_not_by_the_solver():
    with pytest.warns(amil.AmilWarning, match="dominated by a few paths"):
        call_derivative(3000, clamp=True, solver=growth_bounded(1 / 64), seed=0, engine="eager")
    y0 = states(1000, 1).requires_grad_()
    for g in (lambda t, y: 2 * y, lambda t, y: (0.01 + y * y).sqrt() / 2):
        end(amil.SDE(lambda t, y: 0 * y, g), y0, dt=0.125).sum().backward()


@pytest.mark.parametrize(
    ("bound", "sign", "dtype"),
    [(0, 1, torch.float64), (-1000, -1, torch.float64), (0.7, 1, torch.float32)],
)
def test_the_moments_of_cir_at_any_bound(bound, sign, dtype):
    sde = amil.SDE(
        lambda t, y: 2 * (bound + sign * 0.04 - y),
        lambda t, y: (sign * (y - bound)).sqrt(),
        bounds=amil.Bounds(bound) if sign > 0 else amil.Bounds(upper=bound),
    )
    y = end(sde, states(20_000, bound + sign * 0.2, dtype=dtype), 0.5, dt=0.05)
    x, decay = sign * (y.double() - bound), math.exp(-1)
    mean, variance = 0.04 + 0.16 * decay, 0.1 * (decay - decay**2) + 0.01 * (1 - decay) ** 2
    assert x.min() >= 0
    assert_mean(x, mean)
    assert_mean((x - mean) ** 2, variance)


def test_the_stationary_law_of_wright_and_fisher():
    sde = amil.SDE(
        lambda t, y: 0.4 * (1 - y) - 0.7 * y,
        lambda t, y: (y * (1 - y)).sqrt(),
        bounds=amil.Bounds(0, 1),
    )
    y = end(sde, states(3000, 0.4), 2, dt=0.05)
    assert 0 <= y.min() < y.max() <= 1
    for x in (0.05, 0.3, 0.7, 0.95):
        assert_mean((y < x).double(), stats.beta(0.8, 1.4).cdf(x))


@pytest.mark.parametrize("start", [0, 0.1])
def test_bessels_singularity_repels(start):
    sde = amil.SDE(lambda t, y: 1 / y, lambda t, y: torch.ones_like(y), bounds=POSITIVE)
    y = end(sde, states(1000, start), 0.05, dt=0.02)
    assert y.min() > 0
    assert_mean(y * y, start**2 + 0.15)


@pytest.mark.parametrize(
    ("changes", "rates", "start", "mean"),
    [
        ([[-1, 1], [1, -1]], [2, 1], [2, 1], 1 + math.exp(-3)),
        ([[-1, 0, 0], [1, -1, 0], [0, 1, -1], [0, 0, 1]], [1, 1, 1], [10, 0, 0, 0], 10 / math.e),
    ],
    ids=["exchange", "cascade"],
)
def test_reactions_conserve_their_molecules(changes, rates, start, mean):
    sde = network(changes, lambda y: y[:, : len(rates)] * double(rates))
    y = end(sde, states(2000, *start), dt=0.05)
    assert y.min() >= 0
    assert_close(y.sum(1), sum(start), 1e-7)
    assert_mean(y[:, 0], mean)


def test_a_population_dies_out_for_good():
    sde = network([[1, -1]], lambda y: y.expand(-1, 2))
    ys = amil.solve(sde, states(4000, 1), [0, 1, 2], dt=0.05, seed=0, engine="eager").ys[..., 0]
    assert_mean((ys[2] == 0).double(), math.exp(-1 / 2), bias=0.01)  # Feller's branching diffusion.
    assert_mean(ys[2], 1)
    assert not ys[2, ys[1] == 0].any()


def test_a_stiff_model_with_a_bound():
    sde = amil.SDE(lambda t, y: 200 * (1 - y), lambda t, y: 25 * y.sqrt(), bounds=POSITIVE)
    y = end(sde, states(5000, 0), 0.03, dt=0.1)
    assert_mean(y, 1)
    assert_mean((y - 1) ** 2, 625 / 400, bias=0.05)


def test_a_drift_holds_a_state_against_its_bound():
    sde = amil.SDE(lambda t, y: -y.sqrt(), lambda t, y: 0 * y, bounds=POSITIVE)  # A tank drains.
    ys = amil.solve(sde, states(1, 1), [0, 1, 3], dt=0.1, engine="eager").ys
    assert_close(ys.flatten(), [1, 0.25, 0], 1e-3)


def test_stratonovichs_drift_at_a_bound():
    sde = amil.SDE(lambda t, y: 0 * y, lambda t, y: y.sqrt(), "diagonal", "stratonovich", POSITIVE)
    assert_mean(end(sde, states(4000, 0), dt=0.1), 0.25)


def test_brownian_motion_between_walls_is_uniform():
    sde, y0 = brownian(amil.Bounds(0, 1, reflect=True)), states(4000, *[0.5] * 40)
    y = end(sde, y0, 0.3, solver=amil.FixedStep("euler", 0.01))
    assert 0 <= y.min() < y.max() <= 1
    assert y.var().item() == pytest.approx(1 / 12, rel=0.01)


def test_a_wall_beside_a_natural_bound_in_a_shaped_state():
    wall = torch.tensor([[True], [False]])
    sde = amil.SDE(
        lambda t, y: 0 * y,
        lambda t, y: torch.where(wall, 1, y.sqrt()),
        bounds=amil.Bounds(0, reflect=wall),
    )
    y = end(sde, torch.full((2000, 2, 3), 1e-3), dt=0.1)
    assert_mean(y[:, 0], math.sqrt(2 / math.pi))
    assert (y[:, 1] == 0).double().mean() > 0.99


def test_engines_and_gradients_agree_with_differences():
    def loss(p, **options):
        sde = amil.SDE(
            lambda t, y: p * (0.2 + t) - y,
            lambda t, y: p * torch.stack([y[:, 0].sqrt(), 1 + 0 * y[:, 1]], 1),
            bounds=amil.Bounds(0, [math.inf, 0.5], reflect=[False, True]),
        )
        solver = amil.FixedStep("euler", 0.1)
        return end(sde, states(20, 0.05, 0.1), 0.5, solver=solver, **options).square().sum()

    p = double(1.0).requires_grad_()
    expected = (loss(1 + 1e-7) - loss(1 - 1e-7)) / 2e-7
    for mode in [*MODES.values(), {"clock": "shared"}]:
        value = loss(p, **mode)
        assert_close(value, loss(1.0))
        assert_close(torch.autograd.grad(value, p)[0], expected, 1e-5)


@all_modes
def test_the_gradient_of_a_network(mode):
    def loss(p, **options):
        sde, solver = network([[-1, 1], [1, -1]], lambda y: p * y), amil.FixedStep("euler", 0.1)
        return end(sde, states(50, 1, 0), 0.4, solver=solver, **options).square().sum()

    p = double(1.0).requires_grad_()
    expected = (loss(1 + 1e-7) - loss(1 - 1e-7)) / 2e-7
    assert_close(torch.autograd.grad(loss(p, **mode), p)[0], expected, 1e-5)


def test_multilevel_reaches_its_error_at_a_wall():
    sde, solver = brownian(amil.Bounds(0, reflect=True)), amil.FixedStep("euler", 0.25)
    options = {"rmse": 0.01, "seed": 0, "solver": solver, "engine": "eager"}
    found = amil.estimate(sde, [0.0], [0, 1], lambda ys: ys[-1], **options)
    assert found.mean.item() == pytest.approx(math.sqrt(2 / math.pi), abs=0.03)


@pytest.mark.parametrize("method", [None, "amil", "euler", "milstein", "tsrk1", "ssbm"])
def test_no_method_shows_the_model_a_state_outside(method):
    ys = amil.sdeint(Cir(), states(1000, 0.2), [0, 0.25], method=method, dt=0.05)
    assert ys.min() >= 0
    assert_mean(ys[-1], 0.04 + 0.16 * math.exp(-0.5))


def test_a_plain_model_with_a_bm_logqp_and_the_adjoint():
    level, y0 = double(0.04).requires_grad_(), states(100, 0.2)
    bm = torchsde.BrownianInterval(0.0, 0.5, size=(100, 1), dtype=y0.dtype, entropy=0)

    def run(front_end, level, **options):
        return front_end(Cir(level), y0, [0, 0.5], bm, dt=0.1, logqp=True, **options)

    ys, divergence = run(amil.sdeint_adjoint, level, adjoint_params=[level])
    above, below = (run(amil.sdeint, 0.04 + x)[0].sum() for x in (1e-8, -1e-8))
    assert_close(torch.autograd.grad(ys.sum(), level)[0], (above - below) / 2e-8, 1e-4)
    assert_close(divergence.amax(), 0.25)  # The control is 1, except on the bound.


def test_attributes_of_other_types_are_left_alone():
    model = Cir(-1)
    model.bounds, model.jumps, model.f = (0, 1), [1, 2], lambda t, y: -torch.ones_like(y)
    model.g = lambda t, y: 0 * y
    assert_close(amil.sdeint(model, states(1, 0), [0, 1], dt=0.5)[-1], -1)


def test_bounds_survive_a_pickle():
    copy = pickle.loads(pickle.dumps(Cir().bounds))
    assert (copy.lower, copy.upper, copy.reflect) == (0, math.inf, False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1, 1), "lower must be below upper"),
        (([0, 2], [1, 1]), "lower must be below upper"),
        ((math.nan,), "lower must be below upper"),
        (([0, None],), "Write math.inf"),
        (([0, 0, 0],), r"does not fit states of shape \(2,\)"),
        ((torch.zeros(2, requires_grad=True),), "No gradient flows"),
        ((0, 1), r"coordinate 1 of row 0 is 2, outside \[0, 1\]"),
    ],
)
def test_bad_bounds(arguments, message):
    with pytest.raises(ValueError, match=message):
        end(brownian(amil.Bounds(*arguments)), states(3, 1, 2))


def test_bounds_of_the_wrong_type():
    with pytest.raises(TypeError, match=r"Bounds\(lower=0\)"):
        brownian((0, 1))
