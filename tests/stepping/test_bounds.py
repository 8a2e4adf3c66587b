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
from scipy import optimize, stats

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


@pytest.mark.slow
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


def gap(width, f=0.0, g=1.0):
    f, g = (x if callable(x) else lambda t, y, x=x: torch.full_like(y, x) for x in (f, g))
    return amil.SDE(f, g, bounds=amil.Bounds(0, width, reflect=True))


def assert_law(samples, cdf):
    assert stats.kstest(samples.flatten().numpy(), cdf).pvalue > 1e-3


@pytest.mark.parametrize("deviations", [0.4, 1.5, 5, 1e4])
@pytest.mark.parametrize("method", ["euler", "ssbm", None])
def test_a_colloid_settles_in_a_slit_at_any_step(method, deviations):
    """Metres and seconds. The noise of one step spans the slit `deviations` times."""
    width, g = 2e-6, 1e-6
    dt = (deviations * width / g) ** 2
    options = {"solver": amil.FixedStep(method, dt)} if method else {"dt": dt}
    y = end(gap(width, -(g**2) / width, g), states(3000, width), max(dt, 8), **options)
    assert_law(y / width, stats.truncexpon(2, scale=0.5).cdf)


@pytest.mark.parametrize("cells", [None, 1])
def test_a_path_between_walls_forgets_its_start_at_the_right_rate(cells):
    noise = cells and amil.BrownianLattice(0, 0.2, (5000, 1), cells)
    y = end(gap(1), states(5000, 0.1), 0.2, dt=0.2, noise=noise)
    assert_mean((math.pi * y).cos(), math.cos(0.1 * math.pi) * math.exp(-0.1 * math.pi**2))


def test_noise_that_varies_across_a_narrow_gap_is_resolved_or_warns():
    sde, y0 = gap(0.1, g=lambda t, y: 1 + 10 * y), states(2000, 0.05)
    assert_law(end(sde, y0, 0.01, dt=0.01), lambda x: 2 - 2 / (1 + 10 * x))  # The density is 1/g².
    with pytest.warns(amil.AmilWarning, match="spans the gap"):
        end(sde, y0, 0.01, dt=0.01, noise=amil.BrownianLattice(0, 0.01, (2000, 1), 1))


@pytest.mark.slow
def test_taylors_dispersion_in_a_shear_flow():
    sde = amil.SDE(
        lambda t, y: torch.stack([y[:, 1] - 0.5, 0 * y[:, 1]], 1),
        lambda t, y: double([0, 1]).expand_as(y),
        bounds=amil.Bounds([-math.inf, 0], [math.inf, 1], reflect=True),
    )
    x = end(sde, states(2000, 0, 0.5), 4, solver=amil.FixedStep("euler", 4))[:, 0]
    assert_mean(x * x, 4 / 30, bias=0.012)  # The start takes a little off.


@pytest.mark.slow
def test_gradients_through_a_fold_agree_with_differences():
    def loss(p, **options):
        sde = gap(0.01, lambda t, y: 100 * (p - 1.5) + 0 * y, lambda t, y: p + 0 * y)
        return end(
            sde, states(20, 0.002), 0.2, solver=amil.FixedStep("euler", 0.1), **options
        ).sum()

    p = double(1.0).requires_grad_()
    expected = (loss(1 + 1e-8) - loss(1 - 1e-8)) / 2e-8
    for mode in MODES.values():
        assert_close(torch.autograd.grad(loss(p, **mode), p)[0], expected, 1e-5)


def test_tolerances_heed_walls():
    """Two queues share their noise, so they stay equal. Long steps would push them apart."""
    sde = amil.SDE(
        lambda t, y: 0 * y,
        lambda t, y: torch.ones_like(y)[..., None],
        "scalar",
        bounds=amil.Bounds(0, reflect=True),
    )
    y = end(sde, states(500, 0, 0), rtol=1e-3, atol=1e-3)
    assert_mean(y[:, 0], math.sqrt(2 / math.pi))
    assert (y[:, 0] - y[:, 1]).abs().mean() < 0.03


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_extinct_epidemic_is_exactly_zero(dtype):
    changes = torch.tensor([[-1, 0], [1, -1]], dtype=dtype)

    def rates(y):
        return torch.stack([0.5 * y[:, 0] * y[:, 1] / 1e4, 0.25 * y[:, 1]], 1)

    sde = amil.SDE(
        lambda t, y: rates(y) @ changes.T,
        lambda t, y: changes * rates(y).sqrt()[:, None],
        "general",
        bounds=POSITIVE,
    )
    y0 = states(1000, 1e4, 1, dtype=dtype)
    extinct = amil.solve(sde, y0, [0, 4, 12], dt=0.2, seed=0, engine="eager").ys[..., 1] == 0
    assert_mean(extinct[2].double(), math.exp(-2 / 3 / -math.expm1(-3)), bias=0.01)
    assert extinct[2, extinct[1]].all()


@pytest.mark.parametrize("noise_type", ["diagonal", "general"])
def test_an_allele_is_fixed_or_lost_for_good_beside_a_stiff_coordinate(noise_type):
    def g(t, y):
        diagonal = torch.stack([(y[:, 0] * (1 - y[:, 0])).sqrt(), 1 + 0 * y[:, 1]], 1)
        return diagonal if noise_type == "diagonal" else diagonal.diag_embed()

    sde = amil.SDE(
        lambda t, y: torch.stack([-y[:, 0] * (1 - y[:, 0]), -200 * y[:, 1]], 1),
        g,
        noise_type,
        bounds=amil.Bounds([0, -math.inf], [1, math.inf]),
    )
    y0 = torch.cat([states(50, 0, 0), states(50, 1, 0)])
    with pytest.warns(amil.AmilWarning, match="too long"):
        y = end(sde, y0, solver=amil.FixedStep("ssbm", 0.1))
    assert torch.equal(y[:, 0], y0[:, 0])


def test_float32_warns_of_states_that_it_cannot_tell_from_the_bound():
    with pytest.warns(amil.AmilWarning, match="counts as on them"):
        end(Cir(), states(1, 1e-9, dtype=torch.float32), 0.1, dt=0.1)


@pytest.mark.parametrize(
    ("noise_type", "tolerances"),
    [("general", False), pytest.param("diagonal", True, marks=pytest.mark.slow)],
)
def test_no_unit_is_special(noise_type, tolerances):
    def scaled(second, metre):
        def f(t, y):
            return torch.stack([0.5 * y[:, 0], metre - y[:, 1]], 1) / second

        def g(t, y):
            diagonal = torch.stack([(metre * y[:, 0]).sqrt(), metre + 0 * y[:, 1]], 1) / second**0.5
            return diagonal if noise_type == "diagonal" else diagonal.diag_embed()

        kick = amil.Jumps(
            lambda t, y: (4 * y[:, 1] / metre).exp() / second, lambda t, y, z: -0.5 * y
        )
        bounds = amil.Bounds(0, [math.inf, 0.5 * metre], reflect=[False, True])
        options = {"solver": amil.FixedStep("euler", 0.1 * second)}
        options = {"rtol": 0.03, "atol": 0.03 * metre} if tolerances else options
        sde = amil.SDE(f, g, noise_type, bounds=bounds, jumps=kick)
        return end(sde, metre * states(20, 0.05, 0.25), 0.2 * second, **options) / metre

    expected = scaled(1, 1)
    assert (expected == 0).any()
    for second, metre in (2.0**-40, 2.0**40), (2.0**40, 2.0**-40):
        torch.testing.assert_close(scaled(second, metre), expected, rtol=1e-9, atol=0)


def test_logqp_has_no_unit():
    sde = amil.SDE(lambda t, y: 2e-9 + 0 * y, lambda t, y: 1e-9 + 0 * y)
    sde.h = lambda t, y: 0 * y
    assert_close(amil.sdeint(sde, states(1, 0), [0, 1], dt=0.5, logqp=True)[1], 2)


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
            bounds=amil.Bounds([0, -1], [math.inf, 0.5], reflect=[False, True]),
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
    model.bounds, model.jumps, model.f = "loose", [1, 2], lambda t, y: -torch.ones_like(y)
    model.g = lambda t, y: 0 * y
    assert_close(amil.sdeint(model, states(1, 0), [0, 1], dt=0.5)[-1], -1)
    for limits in (0, 1), [(0, None)], torch.ones(2), {"x": (0, 1)}, optimize.Bounds(0, 1):
        model.bounds = limits
        with pytest.warns(amil.AmilWarning, match="bounds must be.*does not use it"):
            assert_close(amil.sdeint(model, states(1, 0), [0, 1], dt=0.5)[-1], -1)
    model.bounds, model.jumps = None, (2.0, lambda t, y, z: y)
    with pytest.warns(amil.AmilWarning, match="jumps must be.*does not use it"):
        amil.sdeint(model, states(1, 0), [0, 1], dt=0.5)


@pytest.mark.parametrize(
    ("model", "name", "value"),
    [
        (Cir(), "bounds", [POSITIVE]),
        (Cir(), "bounds", {"variance": POSITIVE}),
        (Cir(), "bounds", amil.Bounds),
        (Cir(), "jumps", {"crash": amil.Jumps(1, lambda t, y, z: y)}),
        (Cir(), "jumps", [[amil.Jumps(1, lambda t, y, z: y)]]),
        (brownian(None), "bounds", (0, 1)),
        (brownian(None), "jumps", 3),
    ],
)
def test_attributes_that_were_meant_for_the_solver_are_refused(model, name, value):
    setattr(model, name, value)
    with pytest.raises(TypeError, match=f"{name} must be"):
        end(model, states(1, 0))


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
