"""Jumps: their law, their order of convergence, their gradients and their failures."""

import math
import pickle

import pytest
import torch
import torchsde
from helpers import MODES, assert_close, assert_mean, both_engines, double, states
from scipy import integrate, stats

import amil_torch as amil

EULER = amil.FixedStep("euler", 0.1)


def nothing(t, y):
    return 0 * y


def one(t, y, z):
    return torch.ones_like(y)


def counter(rate, effect=one, **features):
    return amil.SDE(nothing, nothing, jumps=amil.Jumps(rate, effect), **features)


def solve(sde, y0, t=1, **options):
    defaults = {"seed": 0, "engine": "eager"} | ({} if "dt" in options else {"solver": EULER})
    return amil.solve(sde, y0, [0, t], **defaults | options)


def merton(rate=1.0, mean=-0.1, spread=0.3):
    drift = -rate * math.expm1(mean + spread**2 / 2)
    jumps = amil.Jumps(rate, lambda t, y, z: y * (mean + spread * z).expm1())
    return amil.SDE(lambda t, y: drift * y, lambda t, y: 0.2 * y, jumps=jumps)


def mertons_call():
    """At the money: Black and Scholes's price, given the number of jumps."""
    total = 0.0
    for n in range(20):
        forward, width = math.exp(-0.055 * n - math.expm1(-0.055)), math.sqrt(0.04 + 0.09 * n)
        d = math.log(forward) / width + width / 2
        total += stats.poisson.pmf(n, 1) * (forward * stats.norm.cdf(d) - stats.norm.cdf(d - width))
    return total


def test_mertons_call():
    sol = solve(merton(), states(30_000, 1), dt=0.1)
    gain = sol.ys[-1] - 1
    assert_mean(gain, 0)
    assert_mean(gain.relu() - gain / 2, mertons_call())
    assert_mean((sol.n_jumps == 0).double(), math.exp(-1))


def test_multilevel_reaches_its_error_with_jumps():
    found = amil.estimate(
        merton(), [1.0], [0, 1], lambda ys: (1 - ys[-1]).relu(), rmse=1e-3, seed=0, solver=EULER
    )
    assert found.mean.item() == pytest.approx(mertons_call(), abs=3e-3)
    assert found.levels[1].variance < found.levels[0].variance / 100  # The levels share the jumps.


def test_jumps_that_raise_their_own_rate():
    sde = amil.SDE(lambda t, y: 2 * (1 - y), nothing, jumps=amil.Jumps(lambda t, y: y[:, 0], one))
    assert_mean(solve(sde, states(20_000, 1), dt=0.1).ys[-1], 2 - math.exp(-1))


def test_strong_order_one_on_the_papers_cubic():
    cubic = amil.problems.get("cubic_multiplicative")
    jumps = amil.Jumps(4, lambda t, y, z: 0.3 * y * z.tanh())
    sde = amil.SDE(cubic.sde.f, cubic.sde.g, cubic.sde.noise_type, jumps=jumps)
    steps, reference = [2**-6, 2**-7, 2**-8, 2**-9], "milstein"
    found = amil.study(sde, double([2]), 1, ["amil"], steps, paths=200, reference=reference)
    assert found.orders["amil"] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        (0, 0),
        (torch.tensor(3.0), 3),
        (lambda t, y: 6 * t, 3),
        (lambda t, y: 4.0 * (t > 0.5), 2),
        (lambda t, y: 1 + y[:, 0], math.e - 1),
    ],
)
def test_each_form_of_rate(rate, expected):
    sol = solve(counter(rate), states(4000, 0, dtype=torch.float32), breakpoints=[0.5])
    assert torch.equal(sol.ys[-1, :, 0].long(), sol.n_jumps)
    assert_mean(sol.n_jumps.double(), expected)


def test_each_path_has_its_own_rate_and_its_own_times():
    rates, ends = double([1, 4]).repeat(2000), double([1, 0.5]).repeat(2000)
    sol = amil.solve(counter(rates), states(4000, 0), torch.stack([0 * ends, ends]), EULER, seed=0)
    assert_mean(sol.ys[-1, ::2], 1)
    assert_mean(sol.ys[-1, 1::2], 2)


def test_several_kinds_with_their_own_marks_in_a_shaped_state():
    def counted(t, y, z):
        assert z.shape == (len(y), 0)
        return double([[1, 0], [0, 0]]).expand_as(y)

    marked = amil.Jumps(3, lambda t, y, z: torch.cat([0 * z[:, :1], z], 1).view_as(y), marks=3)
    sde = amil.SDE(nothing, nothing, jumps=[amil.Jumps(2, counted, marks=0), marked])
    sol = solve(sde, torch.zeros(5000, 2, 2, dtype=torch.float64))
    assert_close(sol.ys[-1].flatten(1).T.cov(), double([2, 3, 3, 3]).diag(), 0.15)
    assert_mean(sol.n_jumps.double(), 5)


def test_solvers_clocks_and_batches_share_the_times_and_the_marks():
    sde, y0 = counter(3, lambda t, y, z: torch.cat([z, t + 0 * z], 1)), states(5, 0, 0)
    expected = solve(sde, y0).ys[-1]
    for options in ({"dt": 0.3}, {"solver": amil.FixedStep("ssbm", 1)}, {"clock": "shared"}):
        assert_close(solve(sde, y0, **options).ys[-1], expected, 1e-8)
    assert_close(solve(sde, y0[3:], first_path=3).ys[-1], expected[3:])


def test_a_stratonovich_model_on_a_bm_has_its_closed_form():
    class Model:
        noise_type, sde_type, jumps = "diagonal", "stratonovich", amil.Jumps(1, lambda t, y, z: y)
        f, g = staticmethod(nothing), staticmethod(lambda t, y: 0.3 * y)

    bm = torchsde.BrownianInterval(0.0, 1.0, size=(8, 1), dtype=torch.float64, entropy=0)
    y = amil.sdeint(Model(), states(8, 1), [0, 1], bm, dt=0.05)[-1]
    doublings = (y / (0.3 * bm(0, 1)).exp()).log2()
    assert_close(doublings, doublings.round(), 0.01)
    assert doublings.max() > 0.5


def test_no_jump_comes_once_its_rate_is_zero():
    """On a coarse lattice, several deaths fall into one cell."""
    deaths = [amil.Jumps(lambda t, y: 3 * y[:, 0], lambda t, y, z: -one(t, y, z))] * 2
    sde = amil.SDE(nothing, nothing, bounds=amil.Bounds(0), jumps=deaths)
    lattice = amil.BrownianLattice(0, 3, (200, 1), cells=30)
    with pytest.warns(amil.AmilWarning, match="too fast for the cells"):
        sol = amil.solve(sde, states(200, 3), [0, 3], EULER, lattice, engine="eager")
    assert (sol.n_jumps == 3).all()


def tree(span, paths, cells):
    lattice = amil.BrownianLattice(0, span, (paths, 1), cells)
    lattice.depth = 12
    return lattice


def steps_of(kind, dt, span, paths):
    return {
        "dt": {"dt": dt},
        "fixed": {"solver": amil.FixedStep("euler", dt)},
        "tree": {"dt": dt, "noise": tree(span, paths, round(span / dt))},
        "tolerances": {"solver": None, "rtol": 1e-3, "atol": 1e-3},
    }[kind]


def slow(*values):
    return [pytest.param(x, marks=pytest.mark.slow) for x in values]


@pytest.mark.parametrize("steps", ["dt", "fixed", *slow("tree", "tolerances")])
def test_a_bond_breaks_once_as_its_load_rises(steps):
    """Bell's rate, in piconewtons and seconds. It grows by e^19 in a step, and a break unloads."""
    rate, start = lambda t, y: 1e-9 * (y[:, 0] / 4).exp(), states(500, 0)
    breaks = amil.Jumps(rate, lambda t, y, z: -y)
    sde = amil.SDE(lambda t, y: 1000 + 0 * y, nothing, jumps=breaks)
    sol = solve(sde, start, 0.15, **steps_of(steps, 0.075, 0.15, 500))
    assert (sol.n_jumps == 1).all()
    load = 150 - sol.ys[-1]  # At the break. Its law is Gumbel's.
    assert_mean(load, 4 * (math.log(250 / 1e-9) - 0.5772), bias=0.4)


@pytest.mark.parametrize("steps", ["fixed", *slow("tolerances")])
@pytest.mark.parametrize(
    "rate",
    [
        lambda t, y: 2 / (t + 1e-3),
        lambda t, y: 300 * (-100 * t).exp(),
        lambda t, y: 5 * (1 - (32 * math.pi * t).cos()),
        lambda t, y: 40 * (-(((t - 0.6) / 0.03) ** 2)).exp(),
    ],
    ids=["aftershocks", "fluorescence", "a beat at every step", "a flash"],
)
def test_a_rate_that_changes_fast_in_time(rate, steps):
    expected, _ = integrate.quad(
        lambda t: rate(double(t), None), 0, 1, points=[0.01, 0.6], limit=99
    )
    sol = solve(counter(rate), states(500, 0), **steps_of(steps, 0.25, 1, 500))
    assert_mean(sol.n_jumps.double(), expected, bias=0.01 * expected)


@pytest.mark.slow
@pytest.mark.parametrize("steps", ["dt", "tolerances"])
def test_two_particles_react_while_the_noise_holds_them_in_contact(steps):
    """The time that Brownian motion spends above zero has the arcsine law."""
    reaction = amil.Jumps(
        lambda t, y: 8 * (y[:, 0] > y[:, 1]) * (1 - y[:, 2]),
        lambda t, y, z: double([0, 0, 1]).expand_as(y),
    )
    sde = amil.SDE(nothing, lambda t, y: double([1, 1, 0]).expand_as(y), jumps=reaction)
    sol = solve(sde, states(10_000, 0, 0, 0), **steps_of(steps, 1, 1, 0), engine="fused")
    assert_mean(1 - sol.ys[-1, :, 2], stats.arcsine.expect(lambda x: math.exp(-8 * x)))


def test_a_steep_rate_on_a_shared_clock():
    sde = counter(lambda t, y: 300 * math.exp(-100 * float(t)))
    assert_mean(solve(sde, states(20, 0), dt=0.5).n_jumps.double(), 3)


def test_fast_jumps_are_right_on_a_tree_and_on_fine_cells_and_warn_on_coarse_ones():
    sde, y0 = counter(40), states(50, 0)
    expected = solve(sde, y0, 0.25).n_jumps
    for noise in tree(0.25, 50, 5), amil.BrownianLattice(0, 0.25, (50, 1), 5000):
        assert (solve(sde, y0, 0.25, noise=noise).n_jumps != expected).sum() <= 1
    with pytest.warns(amil.AmilWarning, match="too fast for the cells"):
        solve(sde, y0, 0.25, noise=amil.BrownianLattice(0, 0.25, (50, 1), 5))


def test_gradients_flow_through_effects_and_the_engines_agree():
    size, y0 = inputs = double(0.5).requires_grad_(), states(20, 1).requires_grad_()
    sde = counter(lambda t, y: 1 + 2 * t, lambda t, y, z: size * y)
    counts = solve(sde, y0).n_jumps.double()
    for mode in MODES.values():
        by_size, by_y0 = torch.autograd.grad(solve(sde, y0, **mode).ys[-1].sum(), inputs)
        assert_close(by_size, (counts * 1.5 ** (counts - 1)).sum())
        assert_close(by_y0[:, 0], 1.5**counts)


@pytest.mark.parametrize("gradient", ["backprop", "adjoint"])
def test_a_rate_that_needs_a_gradient_gets_a_warning(gradient):
    rate = double(2.0).requires_grad_()
    with pytest.warns(amil.AmilWarning, match="no pathwise derivative"):
        sol = solve(counter(rate), states(5, 0).requires_grad_(), gradient=gradient)
    sol.ys.sum().backward()
    assert not rate.grad


@both_engines
def test_failures_name_the_path(engine):
    sde = counter(
        lambda t, y: y[:, 0] ** 2, lambda t, y, z: y, bounds=amil.Bounds(-9, reflect=True)
    )
    for start, cause in ((-8, "out of the bounds"), (8, "exploded")):
        with pytest.raises(amil.SolveError, match=f"Path 1 failed.*{cause}"):
            solve(sde, double([[0], [start]]), engine=engine)
    masked = solve(sde, double([[0], [-8], [8]]), engine=engine, on_failure="mask")
    assert masked.status.tolist() == [0, amil.Status.JUMPED_OUT, amil.Status.BAD_RATE]


def test_a_model_with_jumps_survives_a_pickle():
    sde, y0 = counter(3, bounds=amil.Bounds(0)), states(9, 0)
    assert torch.equal(solve(pickle.loads(pickle.dumps(sde)), y0).ys, solve(sde, y0).ys)


@pytest.mark.parametrize(
    ("rate", "effect", "message"),
    [
        (-1, one, "at least 0"),
        (math.inf, one, "rate"),
        (double([1, math.nan]), one, "finite"),
        (double([1, 2]), one, r"shape \(3,\)"),
        (lambda t, y: y[:, 0] - 1, one, "row 0 of y0 it is -1"),
        (1, lambda t, y, z: y[:, 0], r"effect must return the shape of y0, \(3, 2\)"),
    ],
)
def test_bad_jumps(rate, effect, message):
    with pytest.raises(ValueError, match=message):
        solve(counter(rate, effect), states(3, 0, 0))


def test_a_plain_model_has_no_jumps_and_no_rules(monkeypatch):
    monkeypatch.delattr("amil_torch.stepping.rule.Rule.__init__")
    assert not solve(amil.SDE(nothing, nothing), states(3, 1).requires_grad_()).n_jumps.any()
