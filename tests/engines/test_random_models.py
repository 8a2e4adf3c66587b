"""Seeded property tests."""

import operator

import oracle
import pytest
import torch
from helpers import ENGINES, MODES, adaptive, assert_close, double, paper
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

import amil_torch as amil

pytestmark = [
    pytest.mark.filterwarnings("ignore::amil_torch.AmilWarning"),
    pytest.mark.usefixtures("replaying"),
]

PARAMETERS = double([0.7, -0.4]).requires_grad_()
UNARY = [
    torch.sin,
    torch.cos,
    torch.tanh,
    torch.sigmoid,
    torch.atan,
    torch.abs,
    torch.neg,
    torch.relu,
    functional.softplus,
    lambda x: x.clamp(-0.7, 0.9),
    lambda x: (1 + x * x).log(),
    lambda x: (0.1 + x * x).sqrt(),
    lambda x: (-x * x).exp(),
    lambda x: x.flip(1),
    lambda x: x.sum(1, keepdim=True).expand_as(x),
    lambda x: x.tanh() ** 3,
    lambda x: torch.cat([x[:, 1:], 0.5 * x[:, :1]], 1),
    lambda x: x @ x.new_tensor([[0, 1], [0.5, -1]]),
]
BINARY = [
    operator.add,
    operator.sub,
    torch.maximum,
    lambda a, b: a * b.tanh(),
    lambda a, b: a / (1 + b * b),
    lambda a, b: torch.where(a > 0.2, a, b),
]

expressions = st.recursive(
    st.sampled_from(
        [
            lambda t, y: y,
            lambda t, y: y * t,
            lambda t, y: (3 * t + PARAMETERS).cos() * y,
            lambda t, y: torch.where(t < 0.1, PARAMETERS, y),
        ]
    )
    | st.floats(-2, 2).map(lambda c: lambda t, y: c + 0 * y),
    lambda inner: (
        st.builds(lambda op, a: lambda t, y: op(a(t, y)), st.sampled_from(UNARY), inner)
        | st.builds(
            lambda op, a, b: lambda t, y: op(a(t, y), b(t, y)),
            st.sampled_from(BINARY),
            inner,
            inner,
        )
    ),
    max_leaves=4,
)
LAYOUTS = {
    "diagonal": lambda a, b: a,
    "scalar": lambda a, b: a[:, :, None],
    "general": lambda a, b: torch.stack([a, b], 2),
}


def model(f, a, b, noise_type, sde_type):
    def g(t, y):
        return 0.2 * LAYOUTS[noise_type](a(t, y), b(t, y))

    return amil.SDE(lambda t, y: f(t, y) - PARAMETERS[0] * y**3, g, noise_type, sde_type)


models = st.builds(
    model,
    expressions,
    expressions,
    expressions,
    st.sampled_from(list(LAYOUTS)),
    st.sampled_from(["ito", "stratonovich"]),
)


def with_gradients(ys, y0):
    gradients = torch.autograd.grad(ys.sin().sum(), (y0, PARAMETERS))
    return torch.cat([x.flatten() for x in (ys, *gradients)])


@settings(max_examples=14)
@given(models, st.sampled_from(["milstein", "euler"]))
def test_random_models_give_the_paths_and_gradients_of_a_plain_loop(sde, scheme):
    y0 = torch.randn(5, 2, generator=torch.Generator().manual_seed(0)).double().requires_grad_()
    dW = oracle.increments(8, 5, 1 if sde.noise_type == "scalar" else 2, end=0.25)
    expected = with_gradients(oracle.solve(sde, y0, dW, 0.25, scheme == "milstein"), y0)
    arguments = amil.FixedStep(scheme, 2**-5), amil.BrownianLattice.from_increments(dW, 0, 0.25)
    ts = double([0, 0.25])
    # With times for each path, the eager engine replays a trace in place of calling the model.
    runs = [(ts, mode) for mode in MODES.values()] + [(ts[:, None].expand(2, 5), MODES["backprop"])]
    for times, mode in runs:
        ys = amil.solve(sde, y0, times, *arguments, **mode).ys
        assert_close(with_gradients(ys[-1], y0), expected, 1e-9)


@settings(max_examples=6)
@given(models)
@pytest.mark.slow
def test_random_models_adapt_alike_in_both_engines(sde):
    y0 = 3 * torch.randn(5, 2, generator=torch.Generator().manual_seed(0)).double().requires_grad_()
    results = []
    for engine in ENGINES:
        ys = amil.solve(sde, y0, [0, 0.1, 0.2], adaptive(2**-5), seed=0, engine=engine).ys
        results.append(with_gradients(ys, y0))
    assert_close(*results, 1e-7)


@settings(max_examples=30)
@given(
    h_max=st.floats(0.005, 0.05),
    rho=st.floats(1.5, 10),
    kappa=st.sampled_from([1, 2]),
    scale=st.floats(0.5, 1.5),
    gaps=st.lists(st.floats(1e-4, 0.2), min_size=1, max_size=4),
    mode=st.sampled_from([("fused", "path"), ("eager", "path"), ("eager", "shared")]),
)
def test_step_invariants(h_max, rho, kappa, scale, gaps, mode):
    sde, y0 = paper("planar_diagonal", 4)
    ts = torch.tensor([0, *gaps], dtype=torch.float64).cumsum(0)
    solver = adaptive(h_max, rho=rho, kappa=kappa, scale=scale)
    options = {"engine": mode[0], "clock": mode[1], "record_steps": True, "on_failure": "mask"}
    sol = amil.solve(sde, y0 / 3, ts, solver, seed=0, **options)
    t, h, y, backstop = (x[sol.steps.h.isfinite()] for x in sol.steps)
    cut = ((t + h)[:, None] - ts).abs().amin(1) < 1e-12
    assert (h <= h_max * (1 + 1e-9)).all()
    assert (h[~cut] >= h_max / rho * (1 - 1e-9)).all()
    assert torch.equal(backstop, h <= h_max / rho * (1 + 1e-9))
    assert (y[~backstop].norm(dim=1) < scale * rho**kappa).all()
    assert cut.sum() == 4 * len(gaps) or sol.status.any()
