"""The default solver on ordinary models: it must be right, with no warning and no wasted steps."""

import math

import numpy as np
import pytest
import torch
from helpers import (
    all_modes,
    assert_close,
    assert_mean,
    double,
    gbm,
    paper,
    states,
    with_drift,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import amil_torch as amil

both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def last(f, g, y0, t_end, dt, paths, *kinds, dtype=torch.float64, engine="eager"):
    sde, y0 = amil.SDE(f, g, *kinds), states(paths, *y0, dtype=dtype)
    return amil.sdeint(sde, y0, [0, t_end], dt=dt, options={"seed": 0, "engine": engine})[
        -1
    ].double()


def constant(*sizes):
    return lambda t, y: y.new_tensor(sizes).expand_as(y)


@pytest.mark.parametrize(("unit", "origin"), [(1.0, 11.0), (1e-3, 0.0), (1e3, -500.0)])
def test_the_papers_cubic_in_other_coordinates(unit, origin):
    def x(y):
        return y / unit + origin

    f, g = lambda t, y: unit * (x(y) - 3 * x(y) ** 3), lambda t, y: unit * 0.2 * (1 - x(y) ** 2)
    assert_mean(x(last(f, g, [unit * (11 - origin)], 1, 2**-6, 4000)), 0.6175)


def test_a_thermal_oscillator_keeps_its_temperature():
    def f(t, y):
        return torch.stack([y[:, 1], -4 * y[:, 0] - 0.1 * y[:, 1]], 1)

    assert_mean(
        last(f, constant(0, 0.2**0.5), [0, 0], 60, 0.01, 2000, engine="fused")[:, 1] ** 2, 1
    )


def test_a_random_rotation_keeps_its_radius():
    def turned(y):
        return torch.stack([-y[:, 1], y[:, 0]], 1)

    f, g = lambda t, y: 5 * turned(y), lambda t, y: 0.3 * turned(y)[:, :, None]
    y = last(f, g, [1, 0], 20, 1e-3, 100, "scalar", "stratonovich", engine="fused")
    assert y.square().sum(1).mean().item() == pytest.approx(1, abs=0.005)


def test_lorenz():
    def f(t, y):
        a, b, c = y.unbind(1)
        return torch.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c], 1)

    assert_mean(last(f, constant(0.3), [1, 1, 1], 2, 0.01, 500)[:, 2], 24.60, bias=0.05)


@pytest.mark.parametrize("d", [1, 6])
def test_a_drift_that_is_singular_at_the_origin(d):
    def f(t, y):
        return y / y.square().sum(1, keepdim=True)

    y = last(f, constant(1), [0.1] + [0] * (d - 1), 1, 0.01, 20_000, engine="fused")
    assert_mean(y.square().sum(1), 0.01 + 2 + d)


def test_a_lennard_jones_pair_in_a_trap_in_si_units():
    length, time, dtype = 3e-10, 1e-12, torch.float32

    def f(t, y):
        r = y / length
        return length / time * (48 * r**-13 - 24 * r**-7 - r)

    g = constant(length * (2 / time) ** 0.5)
    y = last(f, g, [1.2 * length], 4 * time, 0.01 * time, 3000, dtype=dtype, engine="fused")
    assert_mean(y / length, 1.3987)


@both_dtypes
@pytest.mark.parametrize(("dt", "centre"), [(1e-2, 0.5), (5e-4, 0.5), (1e-2, 1e3)])
def test_a_stiff_decay_has_its_variance(dt, centre, dtype):
    y = last(lambda t, y: 1000 * (centre - y), constant(1), [centre], 0.01, dt, 20_000, dtype=dtype)
    assert_mean(2000 * (y - centre) ** 2, 1, bias=0.02)


@both_dtypes
def test_a_trapped_bead_in_si_units(dtype):
    mass, stiffness, damping, energy = 1e-18, 1e-6, 2e5, 4e-21

    def f(t, y):
        return torch.stack([y[:, 1] / mass, -stiffness * y[:, 0] - damping * y[:, 1]], 1)

    g = constant(0, (2 * damping * mass * energy) ** 0.5)
    y = last(f, g, [0, 0], 3e-5, 1e-5, 4000, dtype=dtype)
    assert_mean(stiffness / energy * y[:, 0] ** 2, 1, bias=0.02)


def test_a_measured_qubit_follows_its_master_equation_on_average():
    generator = double([[-8, 5], [-5, 0]])

    def g(t, y):
        x, z = y.unbind(1)
        return 4 * torch.stack([-x * z, 1 - z * z], 1)[:, :, None]

    y = last(lambda t, y: y @ generator.T, g, [0, 1], 0.2, 1e-3, 2000, "scalar")
    for samples, mean in zip(y.T, (0.2 * generator).matrix_exp()[:, 1], strict=True):
        assert_mean(samples, float(mean))


def test_robertsons_stiff_kinetics():
    def f(t, y):
        a, b, c = y.unbind(1)
        first, second = 0.04 * a - 1e4 * b * c, 3e7 * b * b
        return torch.stack([-first, first - second, second], 1)

    y = last(f, constant(0), [1, 0, 0], 4, 0.01, 1, engine="fused")
    assert y[0].tolist() == pytest.approx([0.905519, 2.24048e-5, 0.0944589], rel=1e-4)


def test_a_tank_that_drains_by_a_square_root():
    y = last(lambda t, y: 1 - 10 * y.sqrt(), constant(0), [1], 1, 0.05, 1)
    assert float(y) == pytest.approx(0.01, rel=1e-4)


def test_a_numpy_model():
    def f(t, y):
        return torch.from_numpy(-200 * np.sinh(y.detach().numpy()))

    assert_mean(last(f, constant(1), [3], 0.03, 0.01, 2000) ** 2 * 400, 1, bias=0.02)


@pytest.mark.parametrize(
    ("pull", "y0"),
    [
        (lambda y: y.mean(0) - y, [1]),
        (lambda y: y.mean(0) - y, [1, 2, 3]),
        (lambda y: (0.01 * (y.T - y)).sin().mean(1, keepdim=True) * 100, [1]),
        (lambda y: torch.from_numpy(y.detach().numpy().mean(0) - y.detach().numpy()), [1, 0]),
    ],
    ids=["mean", "wider", "kuramoto", "numpy"],
)
def test_a_stiff_mean_field(pull, y0):
    y = last(lambda t, y: 300 * pull(y), constant(600**0.5), y0, 0.01, 0.01, 300)
    assert_mean((y - y.mean(0)) ** 2, 1)


def test_a_mean_field_in_which_only_the_mean_is_stiff():
    y = last(lambda t, y: -300 * y.mean(0) - y, constant(0), [1], 0.01, 0.01, 1000)
    assert_close(y, math.exp(-3.01), 3e-3)


def test_a_wide_diffusion_sampler():
    def rate(t):
        return 20 - 19.9 * t

    f, g = lambda t, y: -0.5 * rate(t) * y, lambda t, y: rate(t).sqrt().expand_as(y)
    assert_mean(last(f, g, [math.sin(i) for i in range(784)], 1, 0.01, 32) ** 2, 1)


@pytest.mark.parametrize(("speed", "noise"), [(0.1, 0.0), (-0.7, 0.0), (0.0, 0.08)])
def test_moves_that_rounding_would_swallow_warn(speed, noise):
    f, g = torch.tensor([[1, speed], [1, noise]])
    sde = amil.SDE(lambda t, y: f.expand_as(y), lambda t, y: g.expand_as(y))
    with pytest.warns(amil.AmilWarning, match="Coordinate 1 is about 1e.04.*float64"):
        amil.solve(sde, torch.tensor([[0, 1e4]] * 2), [0, 1], seed=0, engine="fused")


def test_a_state_at_rest_is_no_rounding_problem():
    sde = amil.SDE(lambda t, y: 30 * (0.7 - 0.1 * y), constant(0))
    assert_close(
        amil.solve(sde, torch.tensor([[7.000001]]), [0, 0.5], dt=0.01, engine="eager").ys, 7, 1e-6
    )


@settings(max_examples=4)
@given(st.integers(0, 2**31), st.sampled_from([4, 1, 2, 3, 7]))
def test_origins_and_units_change_neither_the_law_nor_the_steps(seed, d):
    torch.manual_seed(seed)
    mixing, x0 = 3 * torch.randn(d, d).double(), 3 * torch.randn(d).double()
    units = 10 ** (12 * torch.rand(d).double() - 6)

    def solved(unit, origin):
        def f(t, y):
            x = (y - origin) / unit
            return unit * (x @ mixing - 4 * x**3)

        sde = amil.SDE(f, lambda t, y: unit * (1 + 0.5 * ((y - origin) / unit).sin()))
        y0 = (origin + unit * x0).expand(200, d)
        sol = amil.solve(sde, y0, [0, 0.2], dt=0.05, seed=0, engine="eager")
        return (sol.ys[-1] - origin) / unit, float(sol.n_steps.double().mean())

    (x, steps), (moved, moved_steps) = solved(1, 0), solved(units, 100 * units * torch.randn(d))
    assert moved_steps == pytest.approx(steps, rel=0.03)
    for difference in torch.cat([x - moved, x**2 - moved**2], 1).T:
        assert_mean(difference, 0, bias=0.005)


@both_dtypes
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_no_choice_of_units_hides_a_fast_mode(unit, dtype):
    rates = torch.tensor([[-100, 0, 0], [50, -400, 0], [0, 50, -100]], dtype=dtype)
    units = torch.tensor([unit, 1, 1 / unit], dtype=dtype) ** 0.7
    sde = amil.SDE(lambda t, y: (y / units) @ rates.T * units, lambda t, y: units.expand_as(y))
    sol = amil.solve(sde, 0 * units.expand(20, 3), [0, 0.05], dt=0.01, seed=0, engine="eager")
    assert sol.n_steps.tolist() == pytest.approx([0.05 * 400 / 0.25] * 20, rel=0.08)


def wide_linear():
    matrix = 10 * (torch.randn(784, 784, dtype=torch.float64) / 29 - torch.eye(784))
    return with_drift(lambda t, y: y @ matrix.T), states(4, *[1] * 784)


@pytest.mark.parametrize(
    "problem",
    [
        lambda: (gbm(0.05, 0.4), states(200, 100)),
        lambda: (with_drift(lambda t, y: -y.sign()), states(200, 0.1)),
        wide_linear,
    ],
    ids=["geometric", "jump", "wide"],
)
def test_an_easy_model_takes_full_steps(problem):
    sol = amil.solve(*problem(), [0, 1], dt=0.01, seed=0, engine="eager")
    assert sol.n_steps.max() <= 120 and sol.n_backstop.sum() <= 0.01 * sol.n_steps.sum()


def test_the_default_is_the_rate_bounded_corrected_solver():
    arguments = *paper("cubic_multiplicative", 4), [0, 0.125]
    solver = amil.AdaptiveMilstein(amil.RateBounded(1e-3, 1024, 0.25), scheme="corrected")
    ys = amil.solve(*arguments, solver, seed=0).ys
    assert torch.equal(amil.solve(*arguments, seed=0).ys, ys)
    assert torch.equal(amil.sdeint(*arguments, options={"seed": 0}), ys)


@pytest.mark.parametrize(
    ("arguments", "controller", "scheme"),
    [
        ({"options": {"theta": 0.1, "rho": 64}}, amil.RateBounded(0.01, 64, 0.1), "corrected"),
        ({"dt_min": 0.01 / 16}, amil.RateBounded(0.01, 16), "corrected"),
        ({"options": {"kappa": 2}}, amil.GrowthBounded(0.01, kappa=2), "milstein"),
        ({"method": "amil"}, amil.PathBounded(0.01), "milstein"),
    ],
)
def test_sdeints_options_choose_the_solver(arguments, controller, scheme):
    problem = *paper("cubic_multiplicative", 4), [0, 0.05]
    arguments = arguments | {"options": {"seed": 0, **arguments.get("options", {})}}
    expected = amil.solve(*problem, amil.AdaptiveMilstein(controller, scheme=scheme), seed=0).ys
    assert torch.equal(amil.sdeint(*problem, dt=0.01, **arguments), expected)


def repelled(strength):
    """A Bessel process, on which the guard and the backstop both take steps."""
    return amil.SDE(lambda t, y: strength / y, lambda t, y: torch.ones_like(y))


@pytest.mark.parametrize(
    ("sde", "y0"), [(repelled(1.0), states(50, 0.05)), paper("planar_noncommutative", 20)]
)
def test_both_engines_agree(sde, y0):
    eager, fused = (
        amil.solve(sde, y0, [0, 0.03, 0.1], dt=0.02, seed=0, engine=engine)
        for engine in ("eager", "fused")
    )
    assert torch.equal(eager.n_steps, fused.n_steps) and len(eager.n_steps.unique()) > 1
    assert torch.equal(eager.n_backstop, fused.n_backstop)
    assert_close(eager.ys, fused.ys, 1e-7)


@pytest.mark.parametrize(("speed", "dt", "noise"), [(0.5, 0.05, 0.01), (0.3, 0.01, 0.002)])
def test_an_eccentric_orbit_keeps_its_energy(speed, dt, noise):
    """The rate is steady at the far end of the orbit, and then grows manyfold bit by bit."""

    def gravity(t, y):
        return torch.cat([y[:, 2:], -y[:, :2] / y[:, :2].norm(dim=1, keepdim=True) ** 3], 1)

    sde = amil.SDE(gravity, lambda t, y: double([0, 0, noise, noise]).expand_as(y))
    sol = amil.solve(sde, double([[1, 0, 0, speed]] * 500), [0, 6], dt=dt, seed=1, engine="fused")
    energy = sol.ys[-1, :, 2:].square().sum(1) / 2 - 1 / sol.ys[-1, :, :2].norm(dim=1)
    assert float(energy.mean()) == pytest.approx(speed**2 / 2 - 1, rel=0.02)
    assert not sol.n_backstop.any()


def neuron(x, w):
    return 100 * (x - x**3 / 3 - w), x + 1.03


def brusselator(x, w):
    return 1 + x * x * w - 6 * x, 5 * x - x * x * w


@pytest.mark.parametrize(
    ("field", "noise", "start", "end"),
    [(neuron, 0.1, [-1, -0.6], 4), (brusselator, 0.3, [1, 1], 15)],
)
def test_an_excitable_system_fires_at_any_dt(field, noise, start, end):
    """Its rate leaps within a step, in a mode that grows. There an implicit step has no root."""
    g, y0 = double([0, noise]), double([start] * 2000)

    def f(t, y):
        return torch.stack(field(*y.unbind(1)), 1)

    sde = amil.SDE(f, lambda t, y: g.expand_as(y))
    ours = amil.solve(sde, y0, [0, end], dt=1, seed=0, engine="fused").ys[-1, :, 1]
    fine = amil.solve(sde, y0, [0, end], amil.FixedStep("euler", 2e-4), seed=1).ys[-1, :, 1]
    assert_mean(ours - fine, 0)


@pytest.mark.parametrize("clock", ["path", "shared"])
def test_both_clocks_follow_a_large_start(clock):
    sde, y0 = amil.SDE(lambda t, y: -(y**3), lambda t, y: 0 * y), double([[0.5], [5], [30]])
    sol = amil.solve(sde, y0, [0, 1], dt=0.05, clock=clock)
    assert_close(sol.ys[-1], (y0**-2 + 2) ** -0.5, 1e-3)
    assert len(sol.n_steps.unique()) == (3 if clock == "path" else 1)


@all_modes
def test_gradients_are_those_of_a_plain_loop_on_the_same_mesh(mode):
    rate, sigma, y0 = (double(x).requires_grad_() for x in (3.0, 0.3, [[4.0]]))
    sde = amil.SDE(lambda t, y: y - rate * y**3, lambda t, y: sigma * y * y)
    lattice = amil.BrownianLattice(0, 0.25, (1, 1), 1024, seed=0)
    sol = amil.solve(sde, y0, [0, 0.25], noise=lattice, dt=2**-5, record_steps=True, **mode)
    assert len(sol.steps.h.unique()) > 3 and not sol.n_backstop.any()

    y = y0
    for t, h in zip(sol.steps.t[:, 0].tolist(), sol.steps.h[:, 0].tolist(), strict=True):
        dW, f, g = lattice.increment(t, t + h).dW, sde.f(t, y), sde.g(t, y)
        p = y + h * f + g * dW + sigma * y * g * (dW**2 - h)
        mean_g = sum(sde.g(t, y + h * f + sign * h**0.5 * g) for sign in (1, -1)) / 2
        second = sde.f(t, p - h * f / 3)
        third = sde.f(t, y + h * (second - f / 3))
        y = p + h * (2 * second + third - 3 * f) / 4 + (mean_g - g) * dW / 2
    ours, plain = (torch.autograd.grad(x.sum(), (rate, sigma, y0)) for x in (sol.ys[-1], y))
    torch.testing.assert_close(ours, plain)


@all_modes
def test_a_prediction_outside_the_domain_spoils_no_gradient(mode):
    """The drift is NaN below 0, where a step without noise overshoots to from the first start."""
    rate, y0 = double(1.0).requires_grad_(), double([[0.1], [5.0]]).requires_grad_()
    sde = amil.SDE(lambda t, y: -rate * y.sqrt(), lambda t, y: 0 * y)
    solver = amil.AdaptiveMilstein(amil.RateBounded(0.5, theta=2), scheme="corrected")
    solver.controller.tolerated_error = math.inf
    sol = amil.solve(sde, y0, [0, 0.5], solver, **mode)
    assert sol.n_backstop.tolist() == [1, 0]

    implicit = ((rate**2 / 16 + y0[0]).sqrt() - rate / 4) ** 2
    first = -rate * y0[1].sqrt()
    second = -rate * (y0[1] + first / 3).sqrt()
    third = -rate * (y0[1] + second / 2 - first / 6).sqrt()
    explicit = y0[1] + (first + 2 * second + third) / 8
    ends = sol.ys[-1].sum(), (implicit + explicit).sum()
    torch.testing.assert_close(*(torch.autograd.grad(x, (rate, y0)) for x in ends))


def test_the_guard_is_rare_beside_a_singularity():
    sol = amil.solve(repelled(2.0), states(2000, 0.02), [0, 0.05], dt=0.01, seed=0, engine="fused")
    assert_mean(sol.ys[-1] ** 2, 0.02**2 + 5 * 0.05, bias=0.003)
    assert 0 < sol.n_backstop.sum() < 0.01 * sol.n_steps.sum() and (sol.ys < 0).sum() < 25
