"""Strong and weak accuracy, against closed forms and fine references."""

import math

import pytest
import torch
from helpers import (
    adaptive,
    allowing,
    area_model,
    assert_close,
    assert_mean,
    both_engines,
    double,
    gbm,
    growth_bounded,
    order,
    paper,
    rms,
    states,
    with_drift,
)

import amil_torch as amil

STEPS = [2**-4, 2**-5, 2**-6, 2**-7]


def strong_order(sde, y0, exact, noise, solver=growth_bounded, engine="fused"):
    ends = (amil.solve(sde, y0, [0, 1], solver(h), noise, engine=engine).ys[-1] for h in STEPS)
    return order(STEPS, [rms(end - exact) for end in ends])


@both_engines
@pytest.mark.parametrize("h", [1, 0.3, 2**-4])
def test_milstein_is_exact_for_an_iterated_integral(engine, h):
    noise = amil.BrownianLattice(0, 1, (50, 2), cells=64, seed=3)
    whole = noise.increment(0, 1)
    expected = whole.dW[:, 0] * whole.dW[:, 1] / 2 + whole.area[:, 0, 1]
    for solver in (amil.FixedStep("milstein", h), growth_bounded(h)):
        sol = amil.solve(area_model(), states(50, 0, 0), [0, 1], solver, noise, engine=engine)
        assert_close(sol.ys[-1, :, 1], expected, 1e-13)


def test_the_area_is_that_of_the_path():
    dW = torch.randn(256, 5, 2, dtype=torch.float64) / 16
    noise = amil.BrownianLattice.from_increments(dW, 0, 1)
    midpoint_sum = ((dW[..., 0].cumsum(0) - dW[..., 0] / 2) * dW[..., 1]).sum(0)
    sol = amil.solve(area_model(), states(5, 0, 0), [0, 1], amil.FixedStep("milstein", 1), noise)
    assert_close(sol.ys[-1, :, 1], midpoint_sum, 1e-13)


@both_engines
@pytest.mark.parametrize(("sde_type", "rate"), [("ito", 0.3 - 0.125), ("stratonovich", 0.3)])
def test_order_one_on_geometric_brownian_motion(engine, sde_type, rate):
    noise = amil.BrownianLattice(0, 1, (500, 1), cells=512)
    exact = (rate + 0.5 * noise.increment(0, 1).dW).exp()
    found = strong_order(gbm(sde_type=sde_type), states(500, 1), exact, noise, engine=engine)
    assert found == pytest.approx(1, abs=0.12)


@both_engines
def test_order_one_on_the_rotation(engine):
    turn = double([[0, -1], [1, 0]])
    sde = amil.SDE(lambda t, y: -y / 2, lambda t, y: (y @ turn.T)[:, :, None], "scalar")
    noise = amil.BrownianLattice(0, 1, (500, 1), cells=512)
    angle = noise.increment(0, 1).dW
    exact = torch.cat([angle.cos(), angle.sin()], 1)
    found = strong_order(sde, states(500, 1, 0), exact, noise, engine=engine)
    assert found == pytest.approx(1, abs=0.12)


def test_order_one_on_the_noncommutative_problem():
    sde, y0 = paper("planar_noncommutative", 300)
    noise = amil.BrownianLattice(0, 1, (300, 2), cells=2**12)
    exact = amil.solve(sde, y0, [0, 1], amil.FixedStep("ssbm", 2**-12), noise).ys[-1]
    assert 0.9 < strong_order(sde, y0, exact, noise, adaptive) < 1.3


def coupled_diagonal(sde_type="ito"):
    return amil.SDE(lambda t, y: -0.2 * y, lambda t, y: y.flip(1).sin(), sde_type=sde_type)


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
def test_diagonal_noise_that_mixes_coordinates_needs_its_areas(sde_type):
    y0, noise = states(500, 0.5, -0.3), amil.BrownianLattice(0, 1, (500, 2), cells=2**12)
    # Here the Itô correction vanishes, since g_i does not depend on y_i.
    matrix = amil.SDE(lambda t, y: -0.2 * y, lambda t, y: y.flip(1).sin().diag_embed(), "general")
    exact = amil.solve(matrix, y0, [0, 1], amil.FixedStep("milstein", 2**-12), noise).ys[-1]
    sde = coupled_diagonal(sde_type)
    assert strong_order(sde, y0, exact, noise) > 0.88
    assert strong_order(sde, y0, exact, noise, lambda h: adaptive(h, levy_area="zero")) < 0.7


def test_many_mixed_diagonal_channels_fall_to_half_order_with_one_warning():
    sde, y0 = coupled_diagonal(), torch.rand(20, 12, dtype=torch.float64)
    noise = amil.BrownianLattice(0, 1, (20, 12), cells=8)

    def end(solver, sde=sde):
        return amil.solve(sde, y0, [0, 0.125], solver, noise, engine="eager").ys[-1]

    def solver(levy_area):
        return adaptive(0.125, levy_area=levy_area, scale=100)

    with pytest.warns(amil.AmilWarning, match="mrongowius-roessler.*zero") as caught:
        cheap = end(solver("auto"))
    assert len(caught) == 1
    assert_close(cheap, end(amil.FixedStep("euler", 0.125)))
    assert_close(cheap, end(solver("zero")))
    matrix = amil.SDE(sde.f, lambda t, y: sde.g(t, y).diag_embed(), "general")
    assert_close(end(solver("mrongowius-roessler")), end(solver("auto"), matrix))


@both_engines
def test_stratonovich_correction_of_many_mixed_channels_is_right_on_average(engine):
    sde = amil.SDE(
        lambda t, y: 0 * y, lambda t, y: 0.6 * y + 0.2 * y.roll(1, 1), sde_type="stratonovich"
    )
    solver = adaptive(2**-6, levy_area="zero", scale=100)
    sol = amil.solve(sde, torch.ones(2000, 10).double(), [0, 1], solver, seed=0, engine=engine)
    assert_mean(sol.ys[-1].mean(1), math.exp(0.6 * 0.8 / 2), bias=2e-3)


def test_additive_noise_that_is_not_is_still_solved_at_order_one():
    sde = amil.SDE(lambda t, y: 0.3 * y, lambda t, y: 0.5 * y[:, :, None], "additive")
    ends = [
        amil.solve(m, states(9, 1), [0, 1], growth_bounded(0.1), seed=1).ys for m in (sde, gbm())
    ]
    assert_close(*ends)


@both_engines
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_cubic_that_breaks_ordinary_solvers(engine, dtype):
    sde, y0 = paper("cubic_multiplicative", 1000)
    ys = amil.sdeint(sde, y0.to(dtype), [0, 1], dt=2**-6, options={"engine": engine, "seed": 0})
    fine = amil.solve(sde, y0.repeat(20, 1), [0, 1], amil.FixedStep("ssbm", 2**-11), seed=1)
    assert ys.isfinite().all()
    assert_mean(ys[-1], fine.ys[-1].mean().item(), bias=0.005)


@pytest.mark.parametrize("start", [1e-6, 100, 1e6])
def test_the_default_solver_has_no_scale(start):
    sol = amil.solve(gbm(0.05, 0.2), states(20_000, start), [0, 1], seed=0)
    end = sol.ys[-1] / start
    assert_mean(end, math.exp(0.05))
    assert_mean((end - math.exp(0.05)) ** 2, math.exp(0.1) * math.expm1(0.04))
    assert (sol.n_steps == 1000).all()
    assert not sol.n_backstop.any()


@pytest.mark.parametrize("clock", ["path", "shared"])
def test_time_dependent_coefficients(clock):
    sde = amil.SDE(lambda t, y: t.cos() * y, lambda t, y: t * y)
    sol = amil.solve(sde, states(4000, 2), [0, 1], adaptive(2**-6, rho=64), seed=0, clock=clock)
    logarithm = (sol.ys[-1] / 2).log()
    assert_mean(logarithm, math.sin(1) - 1 / 6, bias=0.005)
    assert_mean((logarithm - logarithm.mean()) ** 2, 1 / 3, bias=0.005)
    assert (sol.n_steps.unique().numel() == 1) == (clock == "shared")


@both_engines
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("d", [1, 3, 12])
def test_ssbm_converges_from_huge_states(engine, dtype, d):
    def drift(t, y):
        return y.roll(1, 1) - 3 * y**3

    y0 = (torch.logspace(-6, 6, 25)[:, None] * torch.randn(25, d)).to(dtype)
    solver = amil.FixedStep("ssbm", 0.01)
    z = amil.solve(with_drift(drift, 0), y0, [0, 0.01], solver, engine=engine).ys[-1].double()
    residual = z - y0 - 0.01 * drift(0, z)
    assert (residual.abs() <= 100 * torch.finfo(dtype).eps * y0.abs().amax(1, True)).all()


@both_engines
def test_ssbm_damps_where_plain_newton_cycles(engine):
    sde, y0 = with_drift(lambda t, y: -1e4 * y.atan(), 0), double([[3.0], [-40], [90]])
    z = amil.solve(sde, y0, [0, 0.1], amil.FixedStep("ssbm", 0.1), engine=engine).ys[-1]
    assert_close(z + 1e3 * z.atan(), y0)


@both_engines
def test_ssbm_pivots(engine):
    matrix = double([[10, 30, 0], [-50, 10, 2], [1, 7, -400]])
    y0, sde = torch.randn(5, 3).double(), with_drift(lambda t, y: y @ matrix.T, 0)
    z = amil.solve(sde, y0, [0, 0.1], amil.FixedStep("ssbm", 0.1), engine=engine).ys[-1]
    assert_close(z, y0 @ (torch.eye(3) - 0.1 * matrix).inverse().T)


@both_engines
def test_ssbm_stops_at_a_jump_of_the_drift(engine):
    sde, y0 = with_drift(lambda t, y: -y.sign(), 0), double([[0.03], [-0.08], [0.5]])
    z = amil.solve(sde, y0, [0, 0.1], amil.FixedStep("ssbm", 0.1), engine=engine).ys[-1]
    assert_close(z[:, 0], [0, 0, 0.4], 1e-7)


def test_ssbm_solves_a_large_stiff_system_without_a_matrix():
    def heat(t, y):
        return 400 * (y.roll(1, 1) - 2 * y + y.roll(-1, 1)) - y**3

    y0 = 5 * torch.randn(3, 500, dtype=torch.float64)
    z = amil.solve(with_drift(heat, 0), y0, [0, 0.05], amil.FixedStep("ssbm", 0.05)).ys[-1]
    assert_close(z - 0.05 * heat(0, z), y0, 1e-9)


@both_engines
def test_a_square_root_at_zero_has_no_milstein_term(engine):
    sde = amil.SDE(lambda t, y: 1 - y, lambda t, y: 2 * y.clamp(min=0).sqrt())
    sol = amil.solve(sde, states(2000, 0), [0, 1], growth_bounded(2**-7), seed=0, engine=engine)
    assert_mean(sol.ys[-1], 1 - math.exp(-1), bias=0.003)


@pytest.mark.parametrize("name", ["planar_diagonal", "planar_commutative"])
@pytest.mark.parametrize("scheme", ["tmil", "tsrk1", "pmil"])
def test_comparison_schemes_have_order_one(name, scheme):
    sde, y0 = amil.problems.get(name).sde, states(300, 0.7, 0.5)
    sde.sigma = 0.6
    noise = amil.BrownianLattice(0, 1, (300, 2), cells=2**12)
    exact = amil.solve(sde, y0, [0, 1], amil.FixedStep("ssbm", 2**-12), noise).ys[-1]
    with allowing("too large for it"):  # At the coarsest step, the largest path is visibly tamed.
        assert strong_order(sde, y0, exact, noise, lambda h: amil.FixedStep(scheme, h / 2)) > 0.85
