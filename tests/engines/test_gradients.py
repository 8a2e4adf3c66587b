"""Backpropagation, the eager adjoint and the fused backward pass."""

import math

import pytest
import torch
from helpers import (
    MODES,
    adaptive,
    all_modes,
    allowing,
    assert_close,
    double,
    gbm,
    growth_bounded,
    order,
    paper,
    rms,
    states,
    threads,
    with_drift,
)
from torch import nn
from torch.utils.checkpoint import checkpoint

import amil_torch as amil
from amil_torch.compiler.cpu import cache
from amil_torch.engines.fused import cpu as fused

DIFFUSIONS = {
    "diagonal": lambda y: y**2 + 1,
    "additive": lambda y: torch.ones_like(y)[:, :, None] * double([1, -2]),
    "scalar": lambda y: y.flip(1).sin()[:, :, None],
    "general": lambda y: torch.stack([y**2, y.flip(1)], 2),
}


def model(noise_type, rate, sigma, sde_type="ito"):
    return amil.SDE(
        lambda t, y: t.cos() * y.flip(1) - rate * y**3,
        lambda t, y: sigma * DIFFUSIONS[noise_type](y),
        noise_type,
        sde_type,
    )


def leaves(*values):
    return [
        torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_() for value in values
    ]


def gradients(ys, inputs):
    weights = torch.linspace(-1, 2, ys.numel(), dtype=ys.dtype).view(ys.shape)
    found = torch.autograd.grad((weights * ys.nan_to_num()).sum(), inputs)
    return torch.cat([x.flatten() for x in found])


@pytest.mark.parametrize("engine", ["eager", "fused"])
@pytest.mark.parametrize("noise_type", DIFFUSIONS)
@pytest.mark.parametrize("scheme", ["euler", "milstein", "ssbm", "pmil", "tmil", "tsrk1"])
def test_gradcheck(scheme, noise_type, engine):
    def ys(y0, rate, sigma):
        sde = model(noise_type, rate, sigma)
        if (scheme, noise_type) == ("tsrk1", "general"):
            sde.g = lambda t, y: sigma * torch.stack([y**2, 3 * y**2], 2)
        with allowing("assumes states"):
            solver = amil.FixedStep(scheme, 0.05)
            return amil.solve(sde, y0, [0, 0.07, 0.15], solver, seed=1, engine=engine).ys

    inputs = leaves([[0.3, -0.8], [2.0, 1.1]], 1.3, 0.2)
    assert torch.autograd.gradcheck(ys, inputs, fast_mode=True)


@pytest.mark.parametrize("engine", ["eager", "fused"])
@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
def test_second_derivatives(engine, sde_type):
    def ys(y0, rate, sigma):
        sde, solver = model("general", rate, rate * sigma, sde_type), amil.FixedStep("ssbm", 0.1)
        return amil.solve(sde, y0, [0, 0.2], solver, seed=1, engine=engine).ys

    assert torch.autograd.gradgradcheck(ys, leaves([[3.0, -0.8], [1, 1]], 1.3, 0.2), fast_mode=True)


def test_pathwise_derivatives_of_geometric_brownian_motion_converge_at_order_one():
    noise = amil.BrownianLattice(0, 1, (500, 1), cells=512)
    W, steps = noise.increment(0, 1).dW, [2**-4, 2**-5, 2**-6, 2**-7]
    end = 2 * (0.3 - 0.125 + 0.5 * W).exp()
    exact, errors = torch.cat([end / 2, end, end * (W - 0.5)], 1), []
    for h in steps:
        y0, mu, sigma = leaves(states(500, 2), states(500, 0.3), states(500, 0.5))
        ys = amil.solve(gbm(mu, sigma), y0, [0, 1], growth_bounded(h), noise, engine="fused").ys
        errors.append(rms(torch.cat(torch.autograd.grad(ys[-1].sum(), [y0, mu, sigma]), 1) - exact))
    assert order(steps, errors) == pytest.approx(1, abs=0.12)
    assert errors[-1] < 0.03


@pytest.mark.parametrize(
    ("noise_type", "sde_type", "backstop", "lattice"),
    [
        ("general", "ito", "ssbm", False),
        ("general", "stratonovich", "ssbm", True),
        ("diagonal", "ito", "pmil", False),
        ("scalar", "ito", "tmil", False),
        ("additive", "ito", "ssbm", True),
    ],
)
def test_the_three_modes_agree(noise_type, sde_type, backstop, lattice):
    y0, rate, sigma = inputs = leaves(5 * torch.randn(19, 2), 2 + torch.rand(19, 1), 0.2)
    noise = amil.BrownianLattice(0, 1, (19, 2), cells=2000) if lattice else None
    found = []
    for mode in MODES.values():
        sde, solver = model(noise_type, rate, sigma, sde_type), adaptive(2**-6, backstop)
        with allowing("assumes states"):
            sol = amil.solve(sde, y0, [0, 0.13, 0.5, 1], solver, noise, seed=2, **mode)
        assert sol.n_backstop.sum() > 19
        found.append(gradients(sol.ys, inputs))
    assert_close(found[1], found[0], 1e-9)
    assert_close(found[2], found[0], 1e-9)


def test_the_fused_pass_with_checkpoints_and_any_number_of_threads(monkeypatch):
    y0, rate, sigma = inputs = leaves(3 * torch.randn(300, 2), 2.0, 0.2)

    def found(count):
        with threads(count):
            sde = model("diagonal", rate, sigma)
            return gradients(
                amil.solve(sde, y0, [0, 0.4, 1], growth_bounded(2**-7), seed=0, engine="fused").ys,
                inputs,
            )

    in_one_segment = found(1)
    monkeypatch.setattr(fused, "_RECORDS_IN_CACHE", 1)
    assert torch.equal(found(1), in_one_segment)
    assert torch.equal(found(3), in_one_segment)


def test_training_takes_the_fused_engine_and_compiles_once():
    net = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1))
    optimiser, losses = torch.optim.Adam(net.parameters(), 0.05), []
    for i in range(15):
        sol = amil.solve(
            with_drift(lambda t, y: net(y) - y**3), torch.zeros(200, 1), [0, 1], seed=i
        )
        losses.append((sol.ys[-1] - 1).square().mean())
        optimiser.zero_grad()
        losses[-1].backward()
        optimiser.step()
        if i == 0:
            kernels = set(cache._cache)
        assert sol.engine == "fused"
        assert set(cache._cache) == kernels
    assert losses[-1] < losses[0] / 5


@all_modes
def test_a_tensor_and_one_computed_from_it_are_counted_once(mode):
    (w,) = leaves(0.7)
    context = w**2
    sde = with_drift(lambda t, y: (context + w) * torch.ones_like(y), 0)
    ys = amil.solve(sde, w * states(3, 1), [0, 1], amil.FixedStep("euler", 0.1), **mode).ys
    assert_close(torch.autograd.grad(ys[-1].mean(), w)[0], 1 + 2 * 0.7 + 1)


@all_modes
def test_no_nan_from_zero_states_or_from_the_branch_not_taken(mode):
    y0, rate = inputs = leaves([[0.0, 0.0], [800, 0], [0.5, 0.1]], 1.0)
    sde = amil.SDE(lambda t, y: -rate * y.sinh(), lambda t, y: 0.1 * y)
    with allowing("assumes states"):
        ys = amil.solve(sde, y0, [0, 0.3], adaptive(2**-5, "pmil"), seed=0, **mode).ys
    assert gradients(ys, inputs).isfinite().all()


@all_modes
@pytest.mark.parametrize("bad_start", [0.02, -1])
def test_a_failed_path_leaves_the_others_gradients_alone(mode, bad_start):
    def found(y0):
        y0, rate = inputs = leaves(y0, 0.5)
        sde = amil.SDE(lambda t, y: -rate * torch.ones_like(y), lambda t, y: 0.1 * rate * y.sqrt())
        sol = amil.solve(sde, y0, [0, 0.5], growth_bounded(0.02), seed=0, on_failure="mask", **mode)
        by_y0, by_rate = torch.autograd.grad(sol.ys[-1, :2].sum(), inputs)
        return sol.status, by_y0, by_rate

    status, by_y0, by_rate = found([[1.0], [2], [bad_start]])
    _, expected_y0, expected_rate = found([[1.0], [2]])
    assert status.tolist() == [0, 0, amil.Status.LEFT_DOMAIN]
    assert_close(by_y0, torch.cat([expected_y0, double([[0]])]))
    assert_close(by_rate, expected_rate)


@pytest.mark.parametrize(
    ("g", "noise_type"),
    [
        (lambda y: y.clamp(min=0).sqrt(), "diagonal"),
        (lambda y: y.relu() ** 0.5, "diagonal"),
        (lambda y: (y * y.norm(dim=1, keepdim=True) + 0.1)[:, :, None], "scalar"),
    ],
)
def test_no_nan_from_roots_and_norms_at_zero(g, noise_type):
    found, (y0, sigma) = [], leaves(states(30, 0, 0), 0.8)
    sde = amil.SDE(lambda t, y: 0.1 - y, lambda t, y: sigma * g(y), noise_type)
    for mode in MODES.values():
        ys = amil.solve(sde, y0, [0, 0.2], growth_bounded(0.02), seed=0, **mode).ys
        found.append(gradients(ys, [sigma]))
    assert found[0].isfinite().all()
    assert_close(found[1], found[0], 1e-9)
    assert_close(found[2], found[0], 1e-9)


EAGER_MODES = pytest.mark.parametrize("gradient", ["backprop", "adjoint"])
# Each is NaN, or has an infinite slope, once `left`, the time to a path's own end, is negative.
PAST_THE_END = {
    "a root": lambda k, y, left: k * y * left.sqrt(),
    "a parameter times NaN": lambda k, y, left: k * left.log() - y,
    "a root at zero": lambda k, y, left: (k * y * left.clamp(min=0)).sqrt(),
    "a bridge": lambda k, y, left: (k - y) / left.clamp(min=0),
    "a layer": lambda k, y, left: (torch.cat([y, left.log()], 1) @ k.expand(2, 1)).tanh(),
    "a power": lambda k, y, left: y * left**k,
}


@EAGER_MODES
@pytest.mark.parametrize("name", PAST_THE_END)
def test_no_nan_from_a_path_that_is_past_its_own_end(name, gradient):
    (k,), ends, drift = leaves(0.5), double([0.25, 0.75]), PAST_THE_END[name]
    sde = amil.SDE(lambda t, y: drift(k, y, ends[:, None] - float(t)), lambda t, y: 0 * y)
    ts, solver = torch.stack([0 * ends, ends]), amil.FixedStep("euler", 0.125)
    found = amil.solve(sde, states(2, 1), ts, solver, gradient=gradient).ys[-1].sum()
    expected = 0
    for end in ends:
        y = states(1, 1)
        for t in torch.arange(0, end, 0.125):
            y = y + 0.125 * drift(k, y, (end - t).view(1, 1))
        expected = expected + y.sum()
    assert_close(*(torch.autograd.grad(x, k)[0] for x in (found, expected)))


# With k = 0.5 and steps of 1/8, the last start fails.
FAILING = {
    "a tank that drains to exactly zero": (lambda k, y: -8 * k * y.sqrt(), [9, 16, 0.25]),
    "a tumour of negative size": (lambda k, y: -k * y * y.log() - 1, [2, 3, 0.3]),
    "a thermal runaway": (lambda k, y: k * (k * y).exp(), [0.1, 0.2, 9]),
    "a start at a pole": (lambda k, y: k / y, [1, 2, 0]),
    "a slope that is infinite long before": (
        lambda k, y: (k * (y - 9).abs()).sqrt() + (y > 8) * (k * y).exp(),
        [1, 2, 9],
    ),
}


@EAGER_MODES
@pytest.mark.parametrize("name", FAILING)
@pytest.mark.filterwarnings("ignore::amil_torch.AmilWarning")
def test_no_nan_from_any_step_of_a_path_that_fails(name, gradient):
    drift, starts = FAILING[name]
    y0, k = inputs = leaves([[x] for x in starts], 0.5)
    sde = amil.SDE(lambda t, y: drift(k, y) - 0.1 * (y == 0), lambda t, y: 0 * y)
    options = {"on_failure": "mask", "engine": "eager", "gradient": gradient}
    sol, y = amil.solve(sde, y0, [0, 0.75], amil.FixedStep("euler", 0.125), **options), y0[:2]
    for _ in range(6):
        y = y + 0.125 * drift(k, y)
    assert (sol.status > 0).tolist() == [False, False, True]
    found, expected = (torch.autograd.grad(x.sum(), inputs) for x in (sol.ys[-1, :2], y))
    assert_close(found[0], expected[0])
    assert_close(found[1], expected[1])


@EAGER_MODES
def test_no_nan_from_a_path_whose_own_parameter_is_nan(gradient):
    (k,), rates = leaves(0.5), double([[1], [torch.nan]])
    sde = amil.SDE(lambda t, y: -k * rates * y, lambda t, y: 0 * y)
    options = {"on_failure": "mask", "engine": "eager", "gradient": gradient}
    ys = amil.solve(sde, states(2, 1), [0, 1], amil.FixedStep("euler", 0.25), **options).ys
    assert_close(torch.autograd.grad(ys[-1, 0].sum(), k)[0], -((1 - 0.5 / 4) ** 3))


@EAGER_MODES
def test_no_nan_from_a_path_that_an_event_has_stopped(gradient):
    """Fuel burns at k√(left), and each rocket is followed until its own cut-off."""
    (k,), cut = leaves(0.5), double([0.3, 2])
    sde = amil.SDE(lambda t, y: k * (cut[:, None] - float(t)).sqrt() + 0 * y, lambda t, y: 0 * y)
    options = {"event": lambda t, y: double([0.01, 9]) - y[:, 0], "gradient": gradient}
    ys = amil.solve(sde, states(2, 0), [0, 1], amil.FixedStep("euler", 0.25), **options).ys
    assert_close(torch.autograd.grad(ys[-1, 1].sum(), k)[0], ys[-1, 1, 0].detach() / 0.5)


def test_a_checkpoint_around_a_solve_with_a_parameter():
    def end(k):
        sde = amil.SDE(lambda t, y: -k * y.sqrt(), lambda t, y: 0.1 * k * y)
        solver = amil.FixedStep("milstein", 0.1)
        return amil.solve(sde, states(2, 1), [0, 0.3], solver, seed=0, engine="eager").ys.sum()

    (k,) = leaves(0.5)
    ends = checkpoint(end, k, use_reentrant=False), end(k)
    assert_close(*(torch.autograd.grad(x, k)[0] for x in ends))


def test_vectorised_and_second_derivatives_beside_a_failed_path():
    def derivatives(*starts):
        def ends(k):
            sde = amil.SDE(lambda t, y: -k * y.sqrt() / (1 + k * y**2), lambda t, y: 0.1 * k * y)
            options = {"seed": 0, "engine": "eager", "on_failure": "mask"}
            y0, solver = double(starts)[:, None], amil.FixedStep("milstein", 0.1)
            return amil.solve(sde, y0, [0, 0.3], solver, **options).ys[-1, :2, 0]

        first = torch.autograd.functional.jacobian(ends, double(0.5), vectorize=True)
        second = torch.autograd.functional.hessian(lambda k: ends(k).sum(), double(0.5))
        return torch.stack([*first, second])

    assert_close(derivatives(1, 2, 1e-3), derivatives(1, 2))


@EAGER_MODES
def test_a_failed_path_does_not_hide_a_running_paths_nan(gradient):
    (k,) = leaves(0.5)
    sde = amil.SDE(lambda t, y: (k * y).sqrt(), lambda t, y: 0 * y)
    options = {"on_failure": "mask", "engine": "eager", "gradient": gradient}
    y0, solver = double([[0], [-1], [1]]), amil.FixedStep("euler", 0.25)
    ys = amil.solve(sde, y0, [0, 0.5], solver, **options).ys
    assert torch.autograd.grad(ys[-1, 0].sum(), k)[0].isnan()


def test_gradients_of_stopped_paths_agree():
    y0, rate = inputs = leaves(torch.rand(20, 1), 1.0)
    sde = amil.SDE(lambda t, y: -rate * (1 + y), lambda t, y: 0.3 * rate * y.sqrt())
    options = {"seed": 0, "event": lambda t, y: y[:, 0] - 0.05}
    ts = torch.linspace(0, 0.5, 8)
    with pytest.warns(amil.AmilWarning, match="Noise crosses"):
        found = [
            gradients(amil.solve(sde, y0, ts, growth_bounded(0.02), **options, **m).ys, inputs)
            for m in MODES.values()
        ]
    assert found[0].isfinite().all()
    assert_close(found[1], found[0], 1e-9)
    assert_close(found[2], found[0], 1e-9)


@pytest.mark.parametrize("gradient", ["backprop", "adjoint"])
def test_gradcheck_through_coupled_rows(gradient):
    def ys(y0, pull):
        sde = with_drift(lambda t, y: pull * (y.mean(0) - y) - y**3)
        return amil.solve(
            sde, y0, [0, 0.3], amil.FixedStep("ssbm", 0.1), seed=0, gradient=gradient
        ).ys

    assert torch.autograd.gradcheck(ys, leaves(3 * torch.randn(4, 2), 30.0), fast_mode=True)


@all_modes
def test_a_scheme_can_be_trained(mode):
    class Scaled(amil.Scheme):
        def __init__(self):
            super().__init__()
            self.factor = nn.Parameter(double(1.0))

        def forward(self, sde, t, y, inc):
            return y + self.factor * inc.h * sde.drift(t, y)

    scheme = Scaled()
    ys = amil.solve(gbm(1, 0), states(2, 1), [0, 1], amil.FixedStep(scheme, 0.25), **mode).ys
    assert_close(torch.autograd.grad(ys[-1, 0, 0], scheme.factor)[0], 1.25**3)


def test_a_custom_backward_and_a_detach_are_honoured():
    class Doubled(torch.autograd.Function):
        forward = staticmethod(lambda ctx, y: y.clone())
        backward = staticmethod(lambda ctx, gradient: 2 * gradient)

    for drift, expected in [
        (lambda t, y: Doubled.apply(y), 1.002**1000),
        (lambda t, y: y.detach(), 1),
    ]:
        (y0,) = leaves(states(2, 1))
        ys = amil.sdeint(with_drift(drift, 0), y0, [0, 1], method="euler")
        assert_close(torch.autograd.grad(ys[-1].sum(), y0)[0], expected)


class Late:
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self):
        self.early, self.source = leaves(1.0, 2.0)
        self.late = self.source * 3

    def f(self, t, y):
        return (self.early if t < 0.5 else self.late) * torch.ones_like(y)

    def g(self, t, y):
        return torch.rand_like(y)


@pytest.mark.parametrize("listed", [lambda sde: None, lambda sde: (x for x in [sde.late])])
def test_sdeint_adjoint_finds_every_tensor(listed):
    sde = Late()
    ys = amil.sdeint_adjoint(
        sde, states(3, 0), [0, 1], dt=2**-4, method="milstein", adjoint_params=listed(sde)
    )
    ys[-1].mean().backward()
    assert_close(sde.early.grad, 0.5)
    assert_close(sde.source.grad, 1.5)


def test_the_adjoint_notices_a_model_that_changed():
    sde, y0 = paper("cubic_multiplicative", 3)
    ys = amil.solve(sde, y0.requires_grad_(), [0, 1], growth_bounded(2**-5), **MODES["adjoint"]).ys
    sde.sigma = 0.4
    with pytest.raises(amil.SolveError, match="model has changed"):
        ys.sum().backward()


def test_the_adjoint_notices_a_parameter_swapped_for_an_equal_one():
    sde, y0 = paper("cubic_multiplicative", 3)
    sde.sigma, twin = leaves(double(0.2), double(0.2))
    ys = amil.solve(sde, y0, [0, 1], growth_bounded(2**-5), **MODES["adjoint"]).ys
    sde.sigma = twin  # As torch.func.functional_call does when it returns.
    with pytest.raises(amil.SolveError, match="model has changed"):
        ys.sum().backward()


@all_modes
def test_hooks_on_parameters_see_the_whole_gradient_once(mode):
    (source,) = leaves(double(1))
    rate, seen = 2 * source, []
    rate.retain_grad()
    source.register_hook(lambda gradient: seen.append(gradient) or 0.5 * gradient)
    sde = amil.SDE(lambda t, y: rate + source + 0 * y, lambda t, y: 0 * y)
    amil.solve(sde, states(1, 0), [0, 1], growth_bounded(2**-5), **mode).ys[-1].sum().backward()
    assert_close(torch.stack([rate.grad, *seen, source.grad]), double([1, 3, 1.5]))


def test_a_hook_inside_the_model_is_not_compiled_away():
    (rate,) = leaves(double(1))

    def f(t, y):
        value = rate + 0 * y
        if value.requires_grad:
            value.register_hook(lambda gradient: 0.5 * gradient)
        return value

    amil.solve(with_drift(f), states(1, 0), [0, 1]).ys[-1].sum().backward()
    assert_close(rate.grad, 0.5)


def test_the_adjoint_keeps_the_square_root_of_the_steps():
    def kept(steps):
        (y0,) = leaves(states(1, 1))
        ys = amil.solve(
            gbm(), y0, [0, 1], amil.FixedStep("euler", 1 / steps), **MODES["adjoint"]
        ).ys
        history = ys.grad_fn.history
        return len(history.checkpoints) + 8 * history.stride

    assert kept(4096) <= math.sqrt(16) * kept(256)


def test_the_adjoint_replays_a_model_that_draws_random_numbers_beyond_the_first_probe():
    def slope(gradient):
        torch.manual_seed(0)
        rate = double(0.5).requires_grad_()
        sde = amil.SDE(lambda t, y: -rate * y * torch.rand_like(y), lambda t, y: 0.1 * y)
        solver = amil.FixedStep("euler", 0.1)
        ys = amil.solve(sde, states(3, 1), [0, 2], solver, seed=0, gradient=gradient).ys
        return torch.autograd.grad(ys[-1].sum(), rate)[0], ys

    found, ys = slope("adjoint")
    # Each step multiplies y by about 1 - rate·u·h, with u uniform.
    assert found.item() == pytest.approx(-ys[-1].sum().item(), rel=0.25)
