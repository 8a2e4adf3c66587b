"""Bad input, failing paths and doubtful results are all reported."""

import math

import pytest
import torch
import torchsde
from helpers import (
    adaptive,
    assert_close,
    both_engines,
    double,
    gbm,
    growth_bounded,
    paper,
    states,
    with_drift,
)

import amil_torch as amil

GOOD = {"sde": gbm(), "y0": states(3, 1), "ts": [0, 1]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y0": [[1.0]]}, "y0 must be a tensor"),
        ({"y0": torch.ones(3)}, r"y0 must have shape \(batch, d\)"),
        ({"y0": torch.ones(3, 1).long()}, "y0.float"),
        ({"y0": torch.ones(3, 1).half()}, "float32 or float64"),
        ({"y0": double([[1], [math.nan]])}, "y0 must be finite, but row 1"),
        ({"ts": [0, 1, 1]}, r"ts\[2\]"),
        ({"ts": [1, 0, 0.5]}, r"strictly decreasing.*ts\[2\] = 0.5 follows 0"),
        ({"ts": [0, math.inf]}, "ts must be finite"),
        ({"ts": []}, "ts must have shape"),
        ({"ts": "01"}, "ts must be"),
        ({"ts": double([0, 1]).requires_grad_()}, "ts.detach"),
        ({"ts": [0, 1e10], "dt": 1e-3}, r"limit is 2\^40"),
        ({"ts": [1e15, 1e15 + 1]}, "Shift ts"),
        ({"y0": torch.ones(1, 1).expand(10**12, 1)}, "GiB"),
        ({"ts": torch.arange(10**6), "y0": torch.ones(10**6, 1)}, "fewer times"),
        ({"solver": "euler"}, "solver must be"),
        ({"engine": "jit"}, "engine must be one of"),
        ({"seed": 0.5}, "seed must be an integer"),
        ({"first_path": -1}, "first_path must be at least 0"),
        ({"sde": object()}, "noise_type"),
        ({"sde": with_drift(lambda t, y: y[:, 0])}, r"f must return the shape of y0, \(3, 1\)"),
        ({"sde": with_drift(lambda t, y: 1.0)}, "f must return a real tensor"),
        ({"sde": amil.SDE(lambda t, y: y, lambda t, y: y, "general")}, r"\(3, 1, m\)"),
        ({"event": lambda t, y: y[:, 0] > 0}, "event must return numbers"),
        ({"noise": torch.ones(3, 1)}, "from_increments"),
        ({"noise": torchsde.BrownianInterval(0, 1, size=(4, 1))}, r"size=\(3, 1\)"),
        ({"noise": torchsde.BrownianInterval(0, 0.5, size=(3, 1))}, "t1=1"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        amil.solve(**GOOD | change)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: amil.PathBounded(0), "h_max must be finite and greater than 0"),
        (lambda: amil.GrowthBounded(math.nan), "h_max"),
        (lambda: amil.GrowthBounded(0.1, rho=1), "rho must be finite and greater than 1"),
        (lambda: amil.PathBounded(0.1, kappa=0), "kappa"),
        (lambda: amil.PathBounded(0.1, scale=-1), "scale"),
        (lambda: amil.FixedStep("euler", -1), "dt"),
        (lambda: amil.scheme("pmil", q=1), "q, the degree"),
        (lambda: amil.sdeint(**GOOD, dt=0), "dt"),
        (lambda: amil.sdeint(**GOOD, dt_min=1), "dt_min must be below"),
        (lambda: amil.sdeint(**GOOD, method="rk4"), "amil, corrected, euler.*srk"),
        (lambda: amil.sdeint(**GOOD, logqp=True), "prior drift"),
        (lambda: amil.problems.get("lorenz"), "cubic_additive"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@both_engines
def test_leaving_the_domain(engine):
    sde = amil.SDE(lambda t, y: -torch.ones_like(y), lambda t, y: 0.01 * y.sqrt())
    options = {"ts": [0, 0.25, 1], "solver": growth_bounded(0.01), "seed": 0, "engine": engine}
    y0 = double([[5], [0.505], [7]])
    with pytest.raises(amil.SolveError, match=r"Path 11 .* t = 0\.5.*domain.*Bounds") as caught:
        amil.solve(sde, y0, first_path=10, **options)
    assert (caught.value.path, caught.value.time) == (11, pytest.approx(0.51, abs=0.015))
    assert -0.02 < caught.value.state < 0

    masked = amil.solve(sde, y0, on_failure="mask", **options)
    assert masked.status.tolist() == [0, amil.Status.LEFT_DOMAIN, 0]
    assert masked.ys[:, 1, 0].isnan().tolist() == [False, False, True]
    assert torch.equal(
        masked.ys[:, ::2], amil.solve(sde, double([[5], [6], [7]]), **options).ys[:, ::2]
    )


@pytest.mark.parametrize(
    ("engine", "clock"), [("fused", "path"), ("eager", "path"), ("eager", "shared")]
)
def test_true_blow_up(engine, clock):
    arguments = (
        with_drift(lambda t, y: y * y, 0),
        double([[1], [-1]]),
        [0, 2],
        growth_bounded(2**-7),
    )
    with pytest.raises(amil.SolveError, match=r"Path 0 .*did not converge.*blow up") as caught:
        amil.solve(*arguments, engine=engine, clock=clock)
    assert caught.value.time == pytest.approx(1, abs=0.03)
    masked = amil.solve(*arguments, engine=engine, clock=clock, on_failure="mask")
    assert masked.status.tolist() == [amil.Status.NOT_CONVERGED, 0]
    assert_close(masked.ys[-1, 1], -1 / 3, 0.01)


def test_one_failure_in_a_model_that_runs_python_spares_the_other_rows():
    sde = with_drift(lambda t, y: y * y + 0 * float(t), 0)
    sol = amil.solve(sde, double([[1], [-1]]), [0, 2], growth_bounded(2**-7), on_failure="mask")
    assert_close(sol.ys[-1, :, 0], [math.nan, -1 / 3], 0.01)


@both_engines
def test_an_explicit_scheme_overflows(engine):
    with pytest.raises(amil.SolveError, match="overflowed"):
        amil.solve(
            *paper("cubic_multiplicative", 5),
            [0, 1],
            amil.FixedStep("milstein", 2**-6),
            engine=engine,
        )


@both_engines
@pytest.mark.parametrize("end", [0.05, 1])
def test_a_step_too_large_for_a_stiff_problem(engine, end):
    sde = with_drift(lambda t, y: -1000 * y, 1)
    with pytest.warns(amil.AmilWarning) as caught:
        amil.solve(sde, states(50, 0), [0, end], growth_bounded(0.01), engine=engine)
    assert "rate of about 1e+03" in str(caught[0].message)
    assert "dt (h_max) <= 0.0001" in str(caught[0].message)


def test_the_advised_step_gives_the_right_variance():
    ys = amil.sdeint(with_drift(lambda t, y: -1000 * y, 1), states(20_000, 0), [0, 0.05], dt=1e-4)
    assert ys[-1].var() == pytest.approx(5e-4, rel=0.1)


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, y: y * double([-1, -150]),
        lambda t, y: torch.where(t > 0.8, -150 * y, -y),
        lambda t, y: -y * torch.arange(100).eq(17).mul(150).add(1)[:, None],
        lambda t, y: torch.stack([y[:, 1], -1e4 * y[:, 0] - 100 * y[:, 1]], 1),
    ],
    ids=["one coordinate", "late", "one path", "oscillating"],
)
def test_stiffness_is_found_wherever_it_is(drift):
    with pytest.warns(amil.AmilWarning, match="stiff"):
        amil.solve(with_drift(drift, 0.01), states(100, 0.01, 0.001), [0, 2], growth_bounded(0.01))


@pytest.mark.parametrize("solver", [adaptive, growth_bounded])
@pytest.mark.parametrize("name", amil.problems.names()[:5])
def test_no_false_alarm_on_the_papers_problems(name, solver):
    for h in (2**-4, 2**-5, 2**-8) if name == "planar_noncommutative" else (2**-6, 2**-8):
        assert not amil.solve(*paper(name, 1000), [0, 1], solver(h), engine="fused").status.any()


@both_engines
@pytest.mark.parametrize("sigma", [1e-4, 1])
def test_no_false_alarm_or_failure_on_jumps(engine, sigma):
    sde = with_drift(lambda t, y: -y.sign() + 0.5 * (40 * t).sin().sign(), sigma)
    sol = amil.solve(
        sde, states(50, 0.1), torch.linspace(0, 1, 10), growth_bounded(0.01), engine=engine
    )
    assert sol.n_backstop.all()
    assert sol.ys[-1].abs().mean() < sigma + 0.02


@pytest.mark.parametrize("solver", [None, growth_bounded(2**-7)])
def test_no_false_alarm_on_a_fall_from_afar(solver):
    sde, step = amil.SDE(lambda t, y: -(y**3), lambda t, y: 0.3 * y.cos()), {"dt": 2**-7}
    far, near = (
        amil.solve(sde, states(2000, x), [0, 0.5], solver, seed=0, **{} if solver else step).ys[-1]
        for x in (1e4, 30)
    )
    assert abs(far.mean() - near.mean()) < 0.02


def test_living_on_the_backstop_names_the_setting():
    with pytest.warns(amil.AmilWarning, match=r"backstop took 100%.*scale=1e\+02 or kappa=4"):
        amil.solve(gbm(0, 0.001), states(5, 100), [0, 1], adaptive(0.01))
    assert not amil.solve(
        gbm(0, 0.001), states(5, 100), [0, 1], adaptive(0.01, scale=200)
    ).n_backstop.any()
    cut = amil.solve(gbm(), states(5, 1), torch.linspace(0, 0.01, 50), adaptive(0.01))
    assert torch.equal(cut.n_backstop, cut.n_steps)


@pytest.mark.parametrize("scheme", ["pmil", "tmil", "tsrk1"])
def test_schemes_warn_of_a_state_too_large_for_them(scheme):
    sde, y0 = paper("cubic_multiplicative", 3)
    for solver in (amil.FixedStep(scheme, 2**-10), adaptive(2**-8, scheme)):
        with pytest.warns(amil.AmilWarning, match=f"{scheme} assumes states of size about 1"):
            amil.solve(sde, y0, [0, 1], solver)
        assert amil.solve(sde, y0 / 10, [0, 0.1], solver).ys.isfinite().all()


@pytest.mark.parametrize("scheme", ["pmil", "tmil", "tsrk1"])
def test_schemes_warn_of_a_path_that_outgrows_them(scheme):
    sde, solver = amil.SDE(lambda t, y: y, lambda t, y: 0 * y), amil.FixedStep(scheme, 2**-8)
    assert_close(amil.solve(sde, states(1, 1), [0, 0.5], solver).ys[-1], states(1, 1.6487), 0.01)
    with pytest.warns(amil.AmilWarning, match=f"{scheme} assumes states of size about 1"):
        assert amil.solve(sde, states(1, 1), [0, 6], solver).ys[-1] < 0.7 * math.exp(6)


def test_tsrk1_refuses_noncommutative_noise_only():
    solver = amil.FixedStep("tsrk1", 0.01)
    with pytest.raises(ValueError, match="commutative"):
        amil.solve(paper("planar_noncommutative", 1)[0], states(3, 0, 0), [0, 0.1], solver)
    matrix = double([[1, 2], [3, 4]]) / 10  # It commutes with its square, by its values alone.
    square = matrix @ matrix
    sde = amil.SDE(
        lambda t, y: -y, lambda t, y: torch.stack([y @ matrix, y @ square], 2), "general"
    )
    assert amil.solve(sde, states(3, 1, 1), [0, 0.1], solver).ys.isfinite().all()
