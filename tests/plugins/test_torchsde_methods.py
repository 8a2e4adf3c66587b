"""torchsde's methods as plugins, against torchsde on one Brownian object, and closed forms."""

import collections

import pytest
import torch
import torchsde
from torch import nn

import amil_torch as amil
from amil_torch.errors import NotFusable

STRATONOVICH = ["midpoint", "heun", "euler_heun", "reversible_heun"]
METHODS = ["srk", *STRATONOVICH]
NOISES = {"diagonal": 3, "mixing": 3, "scalar": 1, "additive": 2, "general": 2}
TS = torch.tensor([0, 0.25, 1], dtype=torch.float64)
slow = pytest.mark.slow


class Model(nn.Module):
    def __init__(self, method, noise="diagonal"):
        super().__init__()
        self.sde_type = "ito" if method == "srk" else "stratonovich"
        self.noise, self.noise_type = noise, noise.replace("mixing", "diagonal")
        self.a = nn.Parameter(torch.tensor([0.3, -0.5, 0.4], dtype=torch.float64))

    def f(self, t, y):
        return self.a * y.roll(1, 1) - t * y

    def h(self, t, y):
        return -y

    def g(self, t, y):
        seen = {"mixing": y.flip(1), "additive": torch.ones_like(y)}.get(self.noise, y)
        g = 0.4 + self.a * (seen + t).sin() / 2
        if self.noise_type == "diagonal":
            return g
        return torch.stack([g, g.roll(1, 1) * t][: NOISES[self.noise]], 2)


def start(dtype=torch.float64):
    return torch.linspace(-1, 1, 15, dtype=dtype).view(5, 3)


def interval(m=3, kind="space-time", end=1.0):
    return torchsde.BrownianInterval(
        0.0, end, size=(5, m), dtype=torch.float64, entropy=3, levy_area_approximation=kind
    )


def with_gradients(sdeint, sde, bm, method, **settings):
    y0 = start().requires_grad_()
    ys = sdeint(sde, y0, TS, bm, method, dt=0.0625, **settings)
    return ys, *torch.autograd.grad(ys.sin().sum(), [y0, sde.a])


def assert_same(ours, theirs):
    torch.testing.assert_close(ours, theirs, rtol=1e-10, atol=1e-11)


def cases():
    quick = {("srk", "additive"), ("reversible_heun", "general")}
    for method in METHODS:
        for noise in NOISES.keys() - ({"general"} if method == "srk" else set()):
            yield pytest.param(method, noise, "eager")
            if (method, noise) in quick or noise == "mixing":
                yield pytest.param(method, noise, "fused", marks=[slow] * (noise == "mixing"))


@pytest.mark.parametrize(("method", "noise", "engine"), sorted(cases(), key=lambda x: x.values))
def test_states_and_gradients_equal_torchsdes(method, noise, engine):
    sde, m = Model(method, noise), NOISES[noise]
    theirs = with_gradients(torchsde.sdeint, sde, interval(m), method)
    for sdeint in (amil.sdeint, amil.sdeint_adjoint):
        ours = with_gradients(sdeint, sde, interval(m), method, options={"engine": engine})
        assert_same(ours, theirs)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("sde_type", "rate"), [("ito", -0.32), ("stratonovich", 0)])
def test_either_form_of_geometric_brownian_motion(method, sde_type, rate):
    sde = amil.SDE(lambda t, y: 0 * y, lambda t, y: 0.8 * y, sde_type=sde_type)
    bm = interval()
    ys = amil.sdeint(sde, start(), TS, bm, method, 2**-8, options={"engine": "eager"})
    torch.testing.assert_close(ys[-1], start() * (rate + 0.8 * bm(0, 1)).exp(), rtol=0.05, atol=0)


@pytest.mark.parametrize("method", STRATONOVICH)
def test_an_ito_model_whose_diagonal_noise_mixes_is_converted_rightly(method):
    def g(t, y):
        return torch.as_tensor(0.5 * y.sum(1, keepdim=True).expand_as(y)) + 0 * float(t)

    sde, bm = amil.SDE(lambda t, y: 0 * y, g), interval()
    total = amil.sdeint(sde, start() + 2, TS, bm, method, 2**-7)[-1].sum(1)
    exact = (start() + 2).sum(1) * (0.5 * bm(0, 1).sum(1) - 0.375).exp()
    torch.testing.assert_close(total, exact, rtol=0.1, atol=0)


@pytest.mark.parametrize("method", METHODS)
def test_a_model_that_switches_at_an_output_time_equals_torchsdes(method):
    sde = Model(method)
    sde.f = lambda t, y: sde.a * y * (1 if t < 0.25 else -2)
    ours, theirs = (with_gradients(x.sdeint, sde, interval(), method) for x in (amil, torchsde))
    assert_same(ours, theirs)


@pytest.mark.parametrize("method", METHODS)
def test_a_breakpoint_is_respected(method):
    sde = amil.SDE(lambda t, y: (t >= 0.3) + 0 * y, lambda t, y: 0 * y)
    settings = {"breakpoints": [0.3], "engine": "eager"}
    ys = amil.solve(sde, start(), TS, amil.FixedStep(method, 0.125), **settings).ys
    assert_same(ys[-1], start() + 0.7)


@pytest.mark.parametrize("method", STRATONOVICH)
@pytest.mark.parametrize("separate_too", [False, True])
def test_a_step_calls_the_model_as_seldom_as_torchsdes(method, separate_too):
    calls = collections.Counter()

    class Joint:
        sde_type, noise_type = "stratonovich", "diagonal"

        def f_and_g(self, t, y):
            calls[float(t), y.requires_grad] += 1
            return -y, 0.2 * y.flip(1).cos()

    if separate_too:
        Joint.f = lambda self, t, y: self.f_and_g(t, y)[0]
        Joint.g = lambda self, t, y: self.f_and_g(t, y)[1]
    amil.sdeint(Joint(), start(), TS, method=method, dt=0.0625)
    late = {key: n for key, n in calls.items() if 0.6 < key[0] <= 0.85}  # Four steps, no probe.
    assert sum(late.values()) == (4 if method == "reversible_heun" else 8)
    assert not any(differentiated for _, differentiated in late)


class Product(Model):
    def f_and_g_prod(self, t, y, v):
        return self.f(t, y), self.g(t, y) * v

    def g_prod(self, t, y, v):
        return self.g(t, y) * v


@pytest.mark.filterwarnings("ignore:Should have")
@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("reversible_heun", lambda: {"extra": True}),
        ("reversible_heun", lambda: {"extra_solver_state": (start(), start(), 2 * start())}),
        ("heun", lambda: {"extra": True}),
        ("heun", lambda: {"adaptive": True, "atol": 0.1}),
        ("midpoint", lambda: {"bm": interval(4), "logqp": True}),
        ("srk", lambda: {"bm": interval(4), "logqp": True}),
        ("reversible_heun", lambda: {"bm": interval(4), "logqp": True}),
        ("midpoint", lambda: {"names": {"drift": "h"}}),
        ("midpoint", lambda: {"sde": Product("midpoint")}),
        ("srk", lambda: {"sde": Product("srk")}),
        ("midpoint", lambda: {"y0": start().where(start() < 1, torch.nan)}),
        ("midpoint", lambda: {"bm": interval(end=0.5)}),
        ("heun", lambda: {"bm": torchsde.ReverseBrownian(interval()), "ts": -TS.flip(0)}),
        ("heun", lambda: {"bm": torchsde.BrownianTree(0.0, 0 * start(), 1.0, entropy=1)}),
        ("log_ode", lambda: {"bm": interval(kind="foster")}),
    ],
)
def test_torchsdes_other_arguments_keep_their_results(method, settings):
    def result(library):
        usual = {"sde": Model(method), "y0": start(), "ts": TS, "bm": interval()}
        return library.sdeint(**usual | settings(), method=method, dt=0.125)

    torch.testing.assert_close(result(amil), result(torchsde), equal_nan=True)


def test_the_reversible_adjoint_is_accepted_without_a_warning():
    sde, pair = Model("heun"), {"adjoint_method": "adjoint_reversible_heun"}
    ours, theirs = (
        with_gradients(x.sdeint_adjoint, sde, interval(), "reversible_heun", **pair)
        for x in (amil, torchsde)
    )
    assert_same(ours, theirs)


@pytest.mark.parametrize("hook", ["amil_schemes", "amil_backstops"])
def test_a_users_plugin_keeps_its_name(hook):
    class Still(amil.Scheme):
        def forward(self, sde, t, y, inc):
            return y + 0

    plugin = type("Plugin", (), {hook: amil.hookimpl(lambda self: {"heun": Still})})()
    amil.register(plugin)
    try:
        ys, _ = amil.sdeint(Model("heun"), start(), TS, method="heun", dt=0.25, logqp=True)
    finally:
        amil.unregister(plugin)
    assert torch.equal(ys[-1], start())
    assert not isinstance(amil.scheme("heun"), Still)


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_reversible_heun_warns_once_damping_has_made_it_unstable(unit):
    sde = amil.SDE(lambda t, y: -y, lambda t, y: 0 * y + unit, sde_type="stratonovich")

    def variance(end):
        solver, y0 = amil.FixedStep("reversible_heun", 0.1), torch.zeros(2000, 1)
        return amil.solve(sde, y0, [0, end], solver, seed=0, engine="eager").ys[-1].var() / unit**2

    assert variance(3) == pytest.approx(0.5, rel=0.1)
    with pytest.warns(amil.AmilWarning, match="has become unstable"):
        assert variance(10) > 1


def test_srk_refuses_general_noise():
    with pytest.raises(ValueError, match="srk needs scalar"):
        amil.sdeint(Model("srk", "general"), start(), TS, method="srk")


@pytest.mark.parametrize("ts", [[0, 0.204, 0.35, 0.351, 1], [0.5]])
def test_a_kernel_reads_the_increments_and_areas_of_an_uneven_mesh(ts):
    sde = Model("srk", "general").requires_grad_(False)
    eager, fused = (
        amil.sdeint(sde, start(), ts, interval(2, "foster"), "milstein", 0.1, options={"engine": x})
        for x in ("eager", "fused")
    )
    assert_same(fused, eager)


def test_a_kernel_finds_each_path_of_a_larger_batch():
    bm = torchsde.BrownianInterval(0.0, 1.0, size=(37, 2), dtype=torch.float64, entropy=0)
    sde, y0 = amil.SDE(lambda t, y: 0 * y, lambda t, y: 0 * y + 1), torch.zeros(37, 2).double()
    ys = amil.sdeint(sde, y0, TS, bm, "euler", 0.05, options={"engine": "fused"})
    assert_same(ys[1:], torch.stack([bm(0, 0.25), bm(0, 1)]))


def test_a_brownian_object_is_not_drawn_ahead_beyond_the_limit():
    solver = amil.FixedStep("euler", 1e-7)
    with pytest.raises(NotFusable, match="MiB, over the limit"):
        amil.solve(Model("srk"), start(), TS, solver, noise=interval(), engine="fused")
