"""What torchsde programs do, with the engine and the clock left at "auto"."""

import importlib.metadata
import inspect
import itertools
import math
import random

import numpy as np
import pytest
import torch
import torchsde
from helpers import (
    area_model,
    assert_close,
    assert_mean,
    double,
    gbm,
    growth_bounded,
    states,
    with_drift,
)
from torch import nn

import amil_torch as amil

SEEDED = {"dt": 2**-7, "options": {"seed": 1}}
ONE_MESH = {"dt": 2**-7, "options": {"seed": 1, "clock": "shared"}}


def f(t, y):
    return t.sin() - y**3


def g(t, y):
    return 0.3 * y.cos()


def plain(noise_type="diagonal", **methods):
    attributes = {name: staticmethod(method) for name, method in methods.items()}
    return type("Plain", (), {"noise_type": noise_type, "sde_type": "ito", **attributes})()


def interval(size, t1=1.0, dtype=torch.float64, **options):
    return torchsde.BrownianInterval(0.0, t1, size=size, dtype=dtype, entropy=7, **options)


@pytest.mark.parametrize("name", ["sdeint", "sdeint_adjoint"])
def test_signatures_are_torchsdes(name):
    ours, theirs = (inspect.signature(getattr(m, name)).parameters for m in (amil, torchsde))
    assert [(p.name, p.default) for p in ours.values()] == [
        (p.name, p.default) for p in theirs.values()
    ]


@pytest.mark.parametrize(
    ("methods", "names"),
    [
        ({"f_and_g": lambda t, y: (f(t, y), g(t, y))}, None),
        ({"f": f, "g_prod": lambda t, y, v: g(t, y) * v}, None),
        ({"f_and_g_prod": lambda t, y, v: (f(t, y), g(t, y) * v)}, None),
        ({"f": g, "mu": f, "sigma": g}, {"drift": "mu", "diffusion": "sigma"}),
    ],
)
def test_ways_to_give_the_coefficients(methods, names):
    y0 = states(5, 3, -1)
    expected = amil.sdeint(amil.SDE(f, g), y0, [0, 1], **SEEDED)
    assert_close(amil.sdeint(plain(**methods), y0, [0, 1], names=names, **SEEDED), expected)


def test_a_product_with_general_noise_takes_its_size_from_bm():
    matrix, y0, bm = torch.rand(2, 3).double(), states(4, 1, 2), interval((4, 3))
    sde = plain("general", f=f, g_prod=lambda t, y, v: y * (v @ matrix.T))
    expected = torchsde.sdeint(sde, y0, [0, 1], bm, "euler", dt=2**-5)
    assert_close(amil.sdeint(sde, y0, [0, 1], bm, "euler", dt=2**-5), expected)
    with pytest.raises(ValueError, match="number of noise channels"):
        amil.sdeint(sde, y0, [0, 1])


class Latent(torchsde.SDEIto):
    def __init__(self, noise_type="diagonal"):
        super().__init__(noise_type)
        self.theta = nn.Parameter(double([0.8, 1.5]))

    def f(self, t, y):
        return 20 * t - self.theta * y

    def h(self, t, y):
        return -y

    def g(self, t, y):
        scale = 1 + 0.1 * y.sin()
        return (
            scale
            if self.noise_type == "diagonal"
            else scale[:, :, None] * double([[1, 0.2], [0, 1]])
        )


class Stratonovich(torchsde.SDEStratonovich):
    f, g = staticmethod(f), staticmethod(g)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("dt", [2**-6, 0.01])
@pytest.mark.parametrize(
    ("sde", "method"),
    [
        (amil.SDE(f, g), "euler"),
        (amil.SDE(f, g), "milstein"),
        (Stratonovich("diagonal"), "milstein"),
    ],
)
def test_euler_and_milstein_equal_torchsdes_on_one_bm(sde, method, dt, dtype):
    y0, ts = states(6, 1, -0.5, dtype=dtype), torch.linspace(0, 1, 5, dtype=dtype)
    bm = interval((6, 2), dtype=dtype)
    ours = amil.sdeint(sde, y0, ts, bm, method, dt)
    tolerance = 1e-12 if dtype == torch.float64 else 1e-5
    # torchsde ends with a sliver of a step, and so with √rounding in its last state.
    assert_close(ours[:-1], torchsde.sdeint(sde, y0, ts, bm, method, dt)[:-1], tolerance)
    assert_close(ours, torchsde.sdeint(sde, y0, ts, bm, method, dt), 100 * tolerance)
    assert torch.equal(ours, amil.sdeint(sde, y0, ts, bm, method, dt))


def test_the_default_solver_follows_a_bm():
    bm = interval((50, 1))
    exact = (0.3 - 0.125 + 0.5 * bm(0, 1)).exp()
    assert_close(amil.sdeint(gbm(), states(50, 1), [0, 1], bm, dt=2**-8)[-1], exact, 5e-3)


def test_the_areas_of_a_bm_are_used():
    bm = interval((5, 2), levy_area_approximation="foster")
    dW, area = bm(0, 1, return_A=True)
    ys = amil.sdeint(area_model(), states(5, 0, 0), [0, 1], bm, "milstein", dt=1)
    assert_close(ys[-1, :, 1], dW.prod(1) / 2 + area[:, 0, 1])


@pytest.mark.parametrize(("noise_type", "channels"), [("diagonal", 3), ("general", 2)])
@pytest.mark.parametrize("solve", [amil.sdeint, amil.sdeint_adjoint])
def test_logqp_and_extra(solve, noise_type, channels):
    sde, arguments = (
        Latent(noise_type),
        (states(4, 1, 2), double([0, 0.25, 1]), interval((4, channels))),
    )
    options = {"method": "euler", "dt": 2**-5, "logqp": True, "extra": True}
    ours, theirs = solve(sde, *arguments, **options), torchsde.sdeint(sde, *arguments, **options)
    assert (ours[1].shape, ours[2], ours[0].is_contiguous()) == ((2, 4), (), True)
    for a, b in zip(ours[:2], theirs[:2], strict=True):
        assert_close(a, b)
        assert_close(
            *(torch.autograd.grad(x.sum(), sde.theta, retain_graph=True)[0] for x in (a, b))
        )


@pytest.mark.parametrize("engine", ["eager", "fused"])
def test_logqp_does_not_disturb_the_steps(engine):
    arguments, options = (
        (Latent(), states(4, 1, 2), [0, 1]),
        {"seed": 0, "engine": engine, "rho": 32},
    )
    ys, divergence = amil.sdeint(*arguments, method="amil", dt=2**-4, logqp=True, options=options)
    assert (divergence > 50).all()
    assert_close(ys, amil.sdeint(*arguments, method="amil", dt=2**-4, options=options))


KNOTS, LEVELS = double([0.0, 0.5]), double([0.0, 1.0])
USES_OF_TIME = {
    "float": (lambda t, y: float(t) + 0 * y, 0.5),
    "math": (lambda t, y: math.cos(t) + 0 * y, math.sin(1)),
    "if": (lambda t, y: 0 * y if t < 0.5 else 1 + 0 * y, 0.5),
    "expand": (lambda t, y: t.expand(2, 1) + 0 * y, 0.5),
    "repeat": (lambda t, y: t.repeat(2)[:, None] + 0 * y, 0.5),
    "full_like": (lambda t, y: torch.full_like(y, t), 0.5),
    "tensor": (lambda t, y: torch.tensor([t, t], dtype=y.dtype) + 0 * y, 0.5),
    "searchsorted": (
        lambda t, y: LEVELS[torch.searchsorted(KNOTS, t, right=True) - 1] + 0 * y,
        0.5,
    ),
    "bucket": (lambda t, y: LEVELS[torch.bucketize(t[None], KNOTS, right=True) - 1] + 0 * y, 0.5),
    "product": (lambda t, y: torch.ones_like(y) * t, 0.5),
    "not past the end": (lambda t, y: (t * (1 - t)).sqrt() + 0 * y, math.pi / 8),
}


@pytest.mark.parametrize("name", USES_OF_TIME)
def test_scalar_uses_of_time(name):
    drift, integral = USES_OF_TIME[name]
    y0 = double([[0.0, 0.0], [2, 2]])  # As many rows as columns, and a mesh for each row.
    ys = amil.sdeint(with_drift(drift, 0), y0, [0, 1], method="amil", dt=2**-8, options={"rho": 8})
    assert_close(ys[-1] - y0, integral, 3e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("end", [1.0, 0.3])
def test_a_bridge_is_never_evaluated_at_its_singularity(dtype, end):
    ts = torch.tensor([0, end / 2, end], dtype=dtype)
    ys = amil.sdeint(
        with_drift(lambda t, y: -y / (end - t), 1), torch.zeros(4000, 1, dtype=dtype), ts
    )
    assert_mean(ys[1] ** 2, end / 4, bias=1e-3)
    assert ys[2].square().mean() < 3e-3


def test_a_use_of_time_or_of_other_rows_that_starts_late():
    class Model:
        noise_type, sde_type = "diagonal", "ito"

        def f(self, t, y):
            return torch.ones_like(y) if y.max() < 0.5 else 2 * t + 0 * y.mean(0) + 0 * y

        def g(self, t, y):
            return torch.zeros_like(y)

    assert_close(amil.sdeint(Model(), states(2, 0, 0), [0, 1])[-1], 0.5 + 0.75, 2e-3)


def by_autograd(t, y):
    with torch.enable_grad():
        y = y.detach().requires_grad_()
        return -torch.autograd.grad((y**4 / 4).sum(), y)[0]


@pytest.mark.parametrize("late", [lambda t, y: torch.from_numpy(-(y.numpy() ** 3)), by_autograd])
def test_a_model_that_leaves_torch_only_late(late):
    sde = amil.SDE(*(lambda t, y, x=x: x * (-(y**3) if t < 0.3 else late(t, y)) for x in (1, 0.2)))
    expected = amil.SDE(lambda t, y: -(y**3), lambda t, y: -0.2 * y**3)
    a, b = (amil.sdeint(m, states(4, 2, 1), [0, 0.41, 1], **ONE_MESH) for m in (sde, expected))
    assert_close(a, b, 1e-8)


def test_a_hard_coded_batch_a_context_and_a_constant_g():
    context, constant = torch.randn(6, 2).double(), torch.zeros(6, 2, 3)
    sde = plain(
        "general", f=lambda t, y: (context - y).view(6, 1, 2).view(6, -1), g=lambda t, y: constant
    )
    sol = amil.solve(sde, states(6, 0, 0), [0, 1])
    assert sol.engine == "fused"
    assert_close(sol.ys[-1], context * (1 - math.exp(-1)), 1e-3)


def overwriting(t, y):
    return y.pow_(3).neg_()


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, y: torch.from_numpy(-(y.numpy() ** 3)),
        lambda t, y: torch.tensor([[-(x**3) for x in row] for row in y.tolist()], dtype=y.dtype),
        by_autograd,
        lambda t, y: -torch.func.vmap(torch.func.grad(lambda x: (x**4).sum() / 4))(y),
        overwriting,
    ],
)
@pytest.mark.parametrize("context", [torch.enable_grad, torch.no_grad, torch.inference_mode])
@pytest.mark.filterwarnings("ignore:The model writes to y in place")
def test_drifts_that_leave_torch_or_use_autograd(drift, context):
    y0 = double([[1e4, 0.5], [-30, 2], [0, 0]])
    # kappa selects GrowthBounded, which leaves the large start to the backstop's Newton iteration.
    settings = ONE_MESH | {"options": ONE_MESH["options"] | {"kappa": 1}}
    expected = amil.sdeint(amil.SDE(lambda t, y: -(y**3), g), y0, [0, 0.5], **settings)
    with context():
        assert_close(amil.sdeint(amil.SDE(drift, g), y0 + 0, [0, 0.5], **settings), expected, 1e-8)


def test_a_drift_that_uses_autograd_is_compiled():
    sol = amil.solve(amil.SDE(by_autograd, g), states(3, 50), [0, 1], seed=0, engine="fused")
    assert_close(
        sol.ys, amil.solve(amil.SDE(lambda t, y: -(y**3), g), states(3, 50), [0, 1], seed=0).ys
    )


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
def test_a_diffusion_in_numpy_keeps_its_derivative(sde_type):
    def in_numpy(t, y):
        return torch.from_numpy(0.3 * np.cos(y.detach().numpy()))

    a, b = (
        amil.sdeint(amil.SDE(f, x, sde_type=sde_type), states(4, 1, 0), [0, 1], **ONE_MESH)
        for x in (g, in_numpy)
    )
    assert_close(a, b, 1e-8)


@pytest.mark.parametrize("engine", ["eager", "fused"])
def test_tensors_made_in_inference_mode(engine):
    options = {"dt": 2**-6, "options": {"seed": 0, "engine": engine}}
    expected = amil.sdeint(gbm(0.3, double([0.5])), states(3, 1), [0, 1], **options)
    with torch.inference_mode():
        ys = amil.sdeint(gbm(0.3, double([0.5])), states(3, 1), double([0, 1]), **options)
    assert_close(ys, expected, 1e-8)
    assert not expected.requires_grad


CALLS = 0
GENERATOR = np.random.default_rng(0)


def counted_in_a_global(t, y):
    global CALLS
    CALLS += 1
    return -y


def test_drifts_that_count_their_calls_see_every_step():
    class Counting(nn.Module):
        noise_type, sde_type, g = "diagonal", "ito", staticmethod(g)

        def __init__(self):
            super().__init__()
            self.calls = 0

        def f(self, t, y):
            self.calls += 1
            return -y

    module, seen, tensor, counter = Counting(), [], torch.zeros(()), itertools.count()
    for sde, count in [
        (module, lambda: module.calls),
        (with_drift(lambda t, y: seen.append(t) or -y), lambda: len(seen)),
        (with_drift(lambda t, y: (tensor.add_(1), -y)[1]), lambda: tensor),
        (with_drift(lambda t, y: (next(counter), -y)[1]), lambda: next(counter)),
        (with_drift(counted_in_a_global), lambda: CALLS),
    ]:
        amil.sdeint(sde, states(200, 0.5), [0, 0.3])
        assert count() >= 300
    assert all(t.shape == () and 0 <= t < 0.3 for t in seen)


@pytest.mark.parametrize(
    "draw",
    [
        torch.randn_like,
        lambda y: random.gauss(0, 1),
        lambda y: np.random.randn(),
        lambda y: GENERATOR.normal(),
    ],
)
def test_random_numbers_in_the_drift_are_not_frozen(draw):
    random.seed(0)
    np.random.seed(0)
    ts = np.arange(301) * 1.1e-3  # Every other step is cut short, and takes the backstop.
    sde = with_drift(lambda t, y: draw(y) + 0 * y, 0)
    ys = amil.sdeint(sde, states(2, 0), ts, method="amil")
    assert 0.7e-3 < ys[:, 0, 0].diff().std() < 1.3e-3
    # The default takes the mean of two calls in each step.
    assert 0.5e-3 < amil.sdeint(sde, states(2, 0), ts[:100])[:, 0, 0].diff().std() < 0.9e-3


def test_a_mean_field_that_starts_from_equal_rows():
    sde = with_drift(lambda t, y: t * (y.mean(0) - y), 1)
    sol = amil.solve(sde, states(5000, 0), [0, 1], growth_bounded(2**-8), seed=0)
    assert sol.clock == "shared"
    assert_mean(sol.ys[-1] ** 2, 0.5381, bias=0.005)  # Dawson's integral at 1.


@pytest.mark.parametrize("batch", [5, 300])
def test_the_backstop_solves_coupled_rows_together(batch):
    def drift(t, y):
        return 500 * (y.mean(0) - y) - y**3

    y0 = torch.randn(batch, 2).double() * torch.logspace(-1, 4, batch)[:, None]
    z = amil.sdeint(with_drift(drift, 0), y0, [0, 0.01], method="ssbm", dt=0.01)[-1]
    assert_close(z - 0.01 * drift(0, z), y0, 1e-9)


def test_batch_norm():
    norm, y0, bm = nn.BatchNorm1d(2).double(), torch.randn(8, 2).double(), interval((8, 2))
    sde = amil.SDE(lambda t, y: -norm(y).tanh(), g)
    expected = torchsde.sdeint(sde, y0, [0, 0.3, 1], bm, "milstein", dt=2**-9)
    assert_close(amil.sdeint(sde, y0, [0, 0.3, 1], bm, dt=2**-8), expected, 0.02)
    assert amil.solve(sde, y0, [0, 0.01]).clock == "shared"
    norm.eval()
    assert amil.solve(sde, y0, [0, 0.01]).clock == "path"


@pytest.mark.filterwarnings("ignore:.*torch.jit.script.*")
def test_a_scripted_model():
    class Scripted(nn.Module):
        def __init__(self):
            super().__init__()
            self.noise_type, self.sde_type = "diagonal", "ito"

        @torch.jit.export
        def f(self, t, y):
            return t.sin() - y**3

        @torch.jit.export
        def g(self, t, y):
            return 0.3 * y.cos()

    ys = amil.sdeint(torch.jit.script(Scripted()), states(3, 1), [0, 1], **ONE_MESH)
    assert_close(ys, amil.sdeint(amil.SDE(f, g), states(3, 1), [0, 1], **ONE_MESH))


@pytest.mark.parametrize(
    ("sde", "options"),
    [
        (amil.SDE(f, g), {"method": "srk", "adaptive": True, "atol": 1e-2}),
        (amil.SDE(f, g), {"adaptive": True, "rtol": 1e-2, "atol": 1e-2}),
        (amil.SDE(f, g), {"adaptive": True, "method": "milstein", "atol": 1e-2}),
    ],
)
@pytest.mark.parametrize("name", ["sdeint", "sdeint_adjoint"])
def test_what_only_torchsde_has_goes_to_torchsde(name, sde, options):
    def ys(module):
        bm = interval((3, 1), levy_area_approximation="space-time")
        return getattr(module, name)(sde, states(3, 1), [0, 1], bm, dt=0.125, **options)

    assert torch.equal(ys(amil), ys(torchsde))


def test_dt_min_sets_the_smallest_step():
    arguments = amil.SDE(f, g), states(3, 9), [0, 1]
    by_rho = amil.sdeint(*arguments, method="amil", dt=2**-6, options={"seed": 0, "rho": 16})
    by_dt_min = amil.sdeint(
        *arguments, method="amil", dt=2**-6, dt_min=2**-10, adaptive=True, options={"seed": 0}
    )
    assert torch.equal(by_rho, by_dt_min)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"rtol": 1e-5}, "rtol"),
        ({"method": "euler", "dt_min": 1e-4}, "dt_min"),
        ({"method": "euler", "options": {"rho": 2}}, "rho"),
        ({"options": {"grad_free": True}}, "grad_free"),
        ({"step_size": 0.1}, "step_size"),
        ({"adjoint_method": "euler"}, "adjoint_method"),
        ({"bm": interval((2, 1)), "options": {"seed": 1}}, "seed"),
        ({"method": "srk", "adaptive": True, "options": {"engine": "fused"}}, "engine"),
    ],
)
def test_an_argument_without_effect_warns(options, name):
    with pytest.warns(amil.AmilWarning, match=f"{name}.* no effect") as caught:
        amil.sdeint_adjoint(gbm(), states(2, 1), [0, 0.01], **options)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "ts",
    [
        [0, 1],
        (0.0, 0.5, 1),
        np.linspace(0, 1, 4),
        np.arange(2)[::-1][::-1],
        torch.arange(2),
        range(2),
        [-3, -2],
        torch.linspace(0, 1, 11),
        [torch.tensor(0.0), torch.tensor(1.0)],
        np.linspace(0, 1, 100_001),
    ],
    ids=lambda ts: f"{type(ts).__name__}{len(ts)}",
)
def test_forms_of_ts(ts):
    y0 = states(3, 1, 2).T.contiguous().T
    ys = amil.sdeint(gbm(-1, 0), y0, ts, dt=torch.tensor(0.1 if len(ts) > 99 else 1e-3))
    assert (ys.shape, ys.dtype, ys.is_contiguous()) == ((len(ts), 3, 2), torch.float64, True)
    assert_close(ys[-1], y0 * math.exp(-1), 1e-3)
    assert torch.equal(y0, states(3, 1, 2))


def test_rounded_times_leave_no_slivers_of_steps():
    sol = amil.solve(gbm(), states(2, 0.01), torch.linspace(0, 1, 101), growth_bounded(1e-3))
    assert (sol.n_steps.tolist(), sol.n_backstop.tolist()) == ([1000] * 2, [0] * 2)


def test_one_time_and_no_rows():
    y0 = states(3, 1, 2)
    ys = amil.sdeint(gbm(), y0, [0.5])
    assert torch.equal(ys, y0[None])
    assert ys.data_ptr() != y0.data_ptr()
    assert amil.sdeint(gbm(), y0[:0], [0, 1, 2]).shape == (3, 0, 2)
    assert amil.sdeint(Latent(), y0[:0], [0, 1, 2], logqp=True)[1].shape == (2, 0)


@pytest.mark.parametrize("engine", ["eager", "fused"])
def test_a_late_start_in_float32(engine):
    sde, ts = with_drift(lambda t, y: -y + 0 / (1e6 + 1 - t), 0), torch.tensor([1e6, 1e6 + 1])
    sol = amil.solve(sde, torch.ones(2, 1), ts, engine=engine)
    assert sol.n_steps.tolist() == [1000] * 2
    assert_close(sol.ys[-1], math.exp(-1), 1e-3)


def test_a_million_steps():
    sol = amil.solve(gbm(-1, 0), states(2, 1), [0, 1], growth_bounded(1e-6))
    assert sol.n_steps.tolist() == [10**6] * 2
    assert_close(sol.ys[-1], math.exp(-1), 1e-6)


def test_lazy_modules_used_and_unused():
    def run(sde):
        return amil.sdeint(sde, states(3, 1, 2), [0, 1], dt=0.1, options={"seed": 0})

    net = torch.nn.LazyLinear(2, dtype=torch.float64)
    sde = with_drift(lambda t, y: net(y))
    sde.readout = torch.nn.LazyLinear(1)
    assert_close(run(sde), run(with_drift(lambda t, y: y @ net.weight.T + net.bias)))


def test_settings_types_and_version_survive_the_change_of_import():
    from amil_torch.settings import NOISE_TYPES
    from amil_torch.types import Scalar

    assert NOISE_TYPES is amil.settings.NOISE_TYPES is torchsde.settings.NOISE_TYPES
    assert Scalar is amil.types.Scalar is torchsde.types.Scalar
    assert amil.__version__ == importlib.metadata.version("amil-torch")
