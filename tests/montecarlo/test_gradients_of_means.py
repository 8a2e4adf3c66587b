"""`estimate(..., wrt=...)`, against closed forms."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import assert_close, both_engines, double, with_drift

import amil_torch as amil
from amil_torch.compiler.cpu.builder import KernelBuilder


def zero(t, y):
    return 0 * y


def last(ys):
    return ys[-1, :, 0]


def density(x):
    return math.exp(-x * x / 2) / math.sqrt(2 * math.pi)


def assert_right(found, *truths, bias=0.0, precision=0.07):
    for gradient, stderr, truth in zip(found.gradients, found.gradient_stderr, truths, strict=True):
        truth = double(truth)
        assert gradient.shape == stderr.shape == truth.shape
        assert ((gradient - truth).abs() <= 4 * stderr + bias * truth.abs() + 1e-9).all()
        assert (stderr <= precision * truth.abs().max()).all()


def stock(sigma):
    return amil.SDE(zero, lambda t, s: sigma * s)


def threshold_of_a_neuron(volts):
    """The mean time to reach it at 2 V/s is volts/2. A second coordinate is the clock."""
    sde = amil.SDE(lambda t, v: double([2, 1]) + 0 * v, lambda t, v: double([0.03, 0]) + 0 * v)
    return (sde, [0.0, 0], [0, 0.05], lambda ys: ys[-1, :, 1]), {
        "event": lambda t, v: volts - v[:, 0]
    }


def thermostat(kelvin):
    """The temperature stays at its set point, on average."""
    sde = with_drift(lambda t, x: 0.01 * (kelvin - x).sign(), 0.05)
    return (sde, [293.0], [0, 600], last), {"dt": 0.5}


def default_of_a_firm(drift):
    """At a drift of 0 the chance to end below -1 changes by minus the density there."""
    return (with_drift(lambda t, x: drift + 0 * x, 1), [0.0], [0, 1], lambda ys: last(ys) < -1), {}


def mutations(rate):
    """At a rate of 0, which has only one side. They come by the year, over 1e5 years."""
    sde = amil.SDE(zero, zero, jumps=amil.Jumps(rate, lambda t, y, z: 1 + 0 * y))
    return (sde, [0.0], [0, 1e5], lambda ys: last(ys) > 0), {"dt": 1e4}


def tilted_washboard(force):
    """Lifson and Jackson: without a tilt the mobility is 1/I0(2)²."""
    sde = with_drift(lambda t, x: force + 2 * x.sin(), 2**0.5)
    return (sde, [math.pi], [0, 5, 105], lambda ys: (ys[2] - ys[1])[:, 0] / 100), {"dt": 0.05}


def detector_limit(metres):
    """Only the statistic reads it."""
    arguments = with_drift(zero, 1e-9), [0.0], [0, 1], lambda ys: last(ys) < metres
    return arguments, {}


def distant_flood(metres):
    """Other damage hides it, but the chance of a flood multiplies as the dyke is lowered."""
    sde = with_drift(zero, 1)

    def damage(ys):
        return (last(ys) > metres).double() + 0.5 * ys[-1, :, 1]

    return (sde, [98.5, 0], [0, 1], damage), {}


JUMPY = [
    (distant_flood, 100.0, -density(1.5)),
    (threshold_of_a_neuron, 0.015, 0.5),
    (thermostat, 293.0, 1),
    (default_of_a_firm, 0.0, -density(1)),
    (mutations, 0.0, 1e5),
    (tilted_washboard, 0.0, 0.19244),
    (detector_limit, 5e-10, 1e9 * density(0.5)),
]


@pytest.mark.parametrize(
    ("case", "value", "truth"),
    [pytest.param(*x, marks=[pytest.mark.slow] * (x[0] is not detector_limit)) for x in JUMPY],
)
def test_auto_is_right_where_the_paths_gradients_are_not(case, value, truth):
    parameter = double(value).requires_grad_()
    arguments, options = case(parameter)
    found = amil.estimate(
        *arguments, paths=40_000, seed=0, wrt=[parameter], **{"dt": 0.02} | options
    )
    assert_right(found, truth, bias=0.02)
    assert "gradient: by differences, because" in repr(found)
    assert torch.autograd.grad(found.mean, parameter)[0] == found.gradients[0]
    assert parameter.item() == value and parameter.grad is None


def greeks(ys):
    return torch.stack([(last(ys) - 1).relu(), last(ys) ** 2], 1)


GREEKS = [density(0.1), 0.4 * math.exp(0.04)], [[0.5398], [2 * math.exp(0.04)]]


@pytest.mark.parametrize("gradient", ["auto", "pathwise", "differences"])
@pytest.mark.parametrize(
    "size",
    [
        {"paths": 20_000},
        pytest.param({"rmse": 2e-3}, marks=pytest.mark.slow),
        {"paths": 4096, "sampling": "sobol"},
    ],
)
def test_several_numbers_by_several_tensors(gradient, size):
    sigma, y0 = double(0.2), double([1])
    options = {"dt": 0.125, "seed": 0, "wrt": [sigma, y0], "gradient": gradient}
    found = amil.estimate(stock(sigma), y0, [0, 1], greeks, **size, **options)
    assert_right(found, *GREEKS, bias=0.004)
    assert ("differences" in repr(found)) == (gradient == "differences")
    assert not sigma.requires_grad and not found.mean.requires_grad


@pytest.mark.parametrize("gradient", ["pathwise", "differences"])
def test_the_eager_engine_and_an_executor_change_nothing(gradient):
    sigma = double(0.2).requires_grad_()
    arguments = stock(sigma), [1.0], [0, 1], greeks
    options = {"paths": 64, "dt": 0.5, "seed": 0, "wrt": sigma, "gradient": gradient}
    here, eager = (amil.estimate(*arguments, engine=x, **options) for x in ("fused", "eager"))
    with ThreadPoolExecutor(2) as executor:
        there = amil.estimate(*arguments, executor=executor, **options)
    assert torch.equal(here.gradients[0], there.gradients[0])
    assert torch.equal(here.gradient_stderr[0], there.gradient_stderr[0])
    assert_close(here.gradients[0], eager.gradients[0], 1e-7)


GLOBAL_RATE = double(1.0)


def decay(t, y):
    return -GLOBAL_RATE * y


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"gradient": "auto"}, {"gradient": "differences", "sampling": "sobol"}]
)
def test_dask_with_a_model_that_is_pickled_by_its_name(options, tmp_path):
    distributed = pytest.importorskip("distributed")
    arguments = amil.SDE(decay, zero), [1.0], [0, 1], last
    local = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", local_directory=tmp_path, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        found = amil.estimate(
            *arguments, paths=64, dt=0.02, wrt=[GLOBAL_RATE], executor=client, **options
        )
    assert_right(found, -math.exp(-1), bias=1e-3)


@pytest.mark.parametrize("gradient", ["pathwise", "differences"])
def test_tensors_that_the_model_reads_only_through_others(gradient):
    logs = double([0.3, -1]).requires_grad_()
    rate, y0 = logs[0].exp(), logs.exp()[1:]
    found = amil.estimate(
        with_drift(lambda t, y: -rate * y, 0),
        y0,
        [0, 1],
        last,
        64,
        dt=0.02,
        wrt=[logs],
        gradient=gradient,
    )
    end = math.exp(-1 - math.exp(0.3))
    assert_right(found, [-math.exp(0.3) * end, end], bias=1e-3)
    (3 * found.mean).backward()
    assert_close(logs.grad, 3 * found.gradients[0])


def test_float32_at_the_edge_of_its_bounds():
    sde = amil.SDE(lambda t, y: 0.5 - y, lambda t, y: 0.1 * y.sqrt(), bounds=amil.Bounds(0))
    y0 = torch.zeros(1)
    found = amil.estimate(
        sde, y0, [0, 1], last, 4000, seed=0, dt=0.02, wrt=[y0], gradient="differences"
    )
    assert found.gradients[0].dtype == torch.float32
    assert_right(found, [math.exp(-1)], bias=0.01)


def test_a_wall():
    """The mean of a reflected Brownian motion from 1 rises with its wall by the chance to touch."""
    wall = double(0.0)
    sde = amil.SDE(zero, lambda t, y: 1 + 0 * y, bounds=amil.Bounds(wall, reflect=True))
    found = amil.estimate(sde, [1.0], [0, 1], last, 10_000, seed=0, dt=0.1, wrt=[wall])
    assert_right(found, math.erfc(2**-0.5), bias=0.01)


@pytest.mark.parametrize("gradient", ["pathwise", "differences"])
def test_a_complex_statistic(gradient):
    frequency, y0 = double(2.0).requires_grad_(), torch.ones(1, dtype=torch.complex128)
    sde = with_drift(lambda t, z: 1j * frequency * z, 0)
    found = amil.estimate(sde, y0, [0, 1], last, 32, dt=0.01, wrt=[frequency], gradient=gradient)
    assert_close(found.gradients[0], complex(-math.sin(2), math.cos(2)), 1e-3)
    assert_close(torch.autograd.grad(found.mean.imag, frequency)[0], math.cos(2), 1e-3)


def test_a_network_is_pathwise_and_warns_if_that_is_wrong():
    net = torch.nn.Sequential(
        torch.nn.Linear(1, 24), torch.nn.ReLU(), torch.nn.Linear(24, 1)
    ).double()
    arguments, options = (
        (with_drift(lambda t, y: net(y)), [0.0], [0, 1]),
        {"paths": 2048, "dt": 0.1, "seed": 0},
    )
    found = amil.estimate(*arguments, last, wrt=net.parameters(), **options)
    plain = amil.solve(arguments[0], torch.zeros(2048, 1).double(), [0, 1], dt=0.1, seed=0)
    expected = torch.autograd.grad(last(plain.ys).mean(), list(net.parameters()))
    assert "which a difference confirmed" in repr(found)
    torch.testing.assert_close(found.gradients, expected)
    with pytest.warns(amil.AmilWarning, match=r'gradient may be far off.*gradient="differences"'):
        amil.estimate(
            *arguments, lambda ys: last(ys) > found.mean.item(), wrt=net.parameters(), **options
        )


def test_nudges_compile_nothing(monkeypatch):
    def estimate(rates):
        sde = with_drift(lambda t, y: -rates * y)
        amil.estimate(sde, [1.0, 1], [0, 1], last, 64, dt=0.1, wrt=[rates], gradient="differences")

    estimate(double([1, 2]))
    monkeypatch.delattr(KernelBuilder, "compile")
    estimate(double([0, 0]))


def test_an_interrupt_leaves_the_tensors_alone():
    sigma, calls = double(0.2), []

    def statistic(ys):
        calls.append(sigma._version)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return last(ys)

    with pytest.raises(KeyboardInterrupt):
        amil.estimate(
            stock(sigma), [1.0], [0, 1], statistic, 64, dt=0.5, wrt=[sigma], gradient="differences"
        )
    assert sigma.item() == 0.2 and sigma._version == 0 and not sigma.requires_grad


SIGMA = double(0.2).requires_grad_()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"wrt": [SIGMA, double(1.0)]}, ValueError, r"Nothing reads wrt\[1\]"),
        ({"wrt": [0.2]}, TypeError, r"wrt\[0\] must be a floating-point tensor"),
        ({"wrt": []}, ValueError, "at least one"),
        ({"wrt": [SIGMA, SIGMA]}, ValueError, "twice"),
        ({"wrt": [SIGMA], "gradient": "adjoint"}, ValueError, "gradient must be one of"),
        ({"sampling": "halton"}, ValueError, "sampling must be one of"),
        ({"sampling": "sobol", "paths": None, "rmse": 0.1}, ValueError, "needs a number of paths"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        amil.estimate(stock(SIGMA), [1.0], [0, 1], last, **{"paths": 8} | options)


@both_engines
def test_sobol_paths_are_brownian_at_any_time_and_with_adaptive_steps(engine):
    """The coordinates are W, one that makes the steps depend on W, and ∫W dV."""

    def g(t, y):
        one, none = torch.ones_like(y[:, 0]), torch.zeros_like(y[:, 0])
        return torch.stack([one, none, none, none, none, y[:, 0]], 1).view(-1, 3, 2)

    sde = amil.SDE(lambda t, y: -double([0, 9, 0]) * y * y[:, :1].abs(), g, "general")

    def moments(ys):
        w = ys[1:, :, 0]
        return torch.stack([w[0] ** 2, w[0] * w[1], w[1] ** 4, ys[-1, :, 2] ** 2], 1)

    options = {"paths": 2**13, "dt": 0.11, "seed": 0, "engine": engine, "sampling": "sobol"}
    found = amil.estimate(sde, [0.0, 1, 0], [0, 0.37, 1], moments, **options)
    assert ((found.mean - double([0.37, 0.37, 3, 0.5])).abs() < 4 * found.stderr).all()
    assert (found.stderr < double([0.004, 0.004, 0.06, 0.015])).all()


def test_sobol_does_not_depend_on_chunks_and_beats_random_numbers():
    arguments = stock(0.2), [1.0], [0, 1], lambda ys: (last(ys) - 1).relu()
    options = {"paths": 8190, "dt": 0.03, "seed": 0}
    whole, parts = (
        amil.estimate(*arguments, sampling="sobol", chunk_size=x, **options) for x in (None, 700)
    )
    assert whole.paths == 8192 and abs(whole.mean - math.erf(0.1 / 2**0.5)) < 4 * whole.stderr
    assert_close(parts.mean, whole.mean), assert_close(parts.stderr, whole.stderr)
    assert whole.stderr < amil.estimate(*arguments, **options).stderr / 20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("statistic", "options", "truth"),
    [
        (lambda ys: (last(ys) - 1).relu(), {"gradient": "pathwise"}, density(0.1)),
        (lambda ys: last(ys) > 1, {"gradient": "differences"}, -0.5 * density(0.1)),
        (lambda ys: (last(ys) - 1).relu(), {"sampling": "sobol"}, math.erf(0.1 / 2**0.5)),
    ],
)
def test_two_standard_errors_cover_the_truth_nineteen_times_in_twenty(statistic, options, truth):
    sigma, covered = double(0.2), 0
    options |= {} if "sampling" in options else {"wrt": [sigma]}
    for seed in range(100):
        found = amil.estimate(
            stock(sigma), [1.0], [0, 1], statistic, 4096, seed=seed, dt=1 / 32, **options
        )
        value, stderr = (*found.gradients, *found.gradient_stderr) or (found.mean, found.stderr)
        covered += bool(abs(value - truth) <= 2 * stderr)
    print("covered", covered)
    assert 89 <= covered <= 99
