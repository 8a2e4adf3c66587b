"""The Jacobian products that the eager engine takes while it solves."""

import numpy as np
import pytest
import torch
from helpers import assert_close, double, states
from torch.autograd.function import once_differentiable
from torch.utils._python_dispatch import TorchDispatchMode

import amil_torch as amil
from amil_torch.model import backward, forks
from amil_torch.model.derivatives import Autograd

MIXING = double([[1, 2], [-3, 0.5]])


class Sine(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()


class OnceDifferentiable(Sine):
    @staticmethod
    @once_differentiable
    def backward(ctx, gradient):
        return gradient * ctx.saved_tensors[0].cos()


class BackwardInNumpy(Sine):
    @staticmethod
    def backward(ctx, gradient):
        x = ctx.saved_tensors[0].detach().numpy()
        return torch.from_numpy(gradient.detach().numpy() * np.cos(x))


def overwritten(x):
    result = x.tanh()
    result -= x
    return result


def distance_to_origin(x):
    return torch.cdist(x, x.new_zeros(1, 2)) * x


# Each function, and the same one as autograd can differentiate it.
AWKWARD = {
    "no backward": (Sine.apply, torch.sin),
    "once differentiable": (lambda x: x + OnceDifferentiable.apply(x), lambda x: x + x.sin()),
    "backward in NumPy": (lambda x: x + BackwardInNumpy.apply(x), lambda x: x + x.sin()),
    "saved value overwritten": (overwritten, lambda x: x.tanh() - x),
    "no first derivative": (
        lambda x: torch.igamma(x * x + 1, torch.zeros_like(x)) + x * x,
        torch.square,
    ),
    "no second derivative": (distance_to_origin, lambda x: x.norm(dim=1, keepdim=True) * x),
    "NaN second derivative": (lambda x: x.logcumsumexp(1), lambda x: x.exp().cumsum(1).log()),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("context", [torch.no_grad, torch.enable_grad])
def test_differences_stand_in_for_a_missing_derivative(name, context):
    awkward, smooth = (lambda y, f=f: f(y @ MIXING) for f in AWKWARD[name])
    y, v = torch.randn(2, 3, 2, dtype=torch.float64)
    jvp, vjp = torch.func.jvp(smooth, (y,), (v,))[1], torch.func.vjp(smooth, y)[1](v)[0]
    with context():
        slope = Autograd(awkward, y, differentiable=True)
        assert_close(slope.jvp(v), jvp, 1e-6)
        assert_close(slope.vjp(v), vjp, 1e-6)
        assert any(torch.allclose(slope.jvp_or_vjp(v), x, atol=1e-6) for x in (jvp, vjp))


@pytest.mark.parametrize(
    "name", ["once differentiable", "no second derivative", "NaN second derivative"]
)
def test_a_product_by_differences_has_a_gradient(name):
    y, v = torch.randn(2, 3, 2, dtype=torch.float64)
    y.requires_grad_()
    products = (Autograd(f, y, differentiable=True).jvp(v) for f in AWKWARD[name])
    assert_close(*(torch.autograd.grad(x.sum(), y)[0] for x in products), 1e-5)


def test_differences_see_the_same_random_numbers():
    def solve(function):
        torch.manual_seed(0)
        sde = amil.SDE(lambda t, y: -y, lambda t, y: function(y) + torch.rand_like(y))
        return amil.solve(sde, states(3, 1), [0, 0.3], amil.FixedStep("milstein", 0.1), seed=0).ys

    assert_close(*map(solve, AWKWARD["saved value overwritten"]), 1e-7)


def written_in_place(x):
    result = 2 * x
    column = result[:, 1]
    result[:, 0] *= x[:, 1].exp()
    return result * column[:, None]


NETWORK = torch.nn.Sequential(
    torch.nn.Linear(2, 5), torch.nn.LayerNorm(5), torch.nn.GELU()
).double()
ORDINARY = {
    "identity": lambda x: x,
    "constant": lambda x: NETWORK[0].bias[:2].expand_as(x),
    "network": NETWORK,
    "broadcast": lambda x: x[:, :1, None] * MIXING + x.mean(),
    "unused outputs": lambda x: x.unbind(1)[1][:, None] * x.max(1, keepdim=True).values,
    "other types": lambda x: x.float().sin() * x + torch.fft.fft(x).abs(),
    "written in place": written_in_place,
    "linear solve": lambda x: torch.linalg.solve(MIXING + x[:, :, None].square(), x),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_products_without_autograds_engine(name, monkeypatch):
    y, v = torch.randn(2, 3, 2, dtype=torch.float64)
    value, jvp = torch.autograd.functional.jvp(ORDINARY[name], y, v)
    vjp = torch.autograd.functional.vjp(ORDINARY[name], y, value)[1]
    monkeypatch.delattr(backward, "product")
    monkeypatch.delattr(Autograd, "_differences")
    slope = forks.ForwardMode(ORDINARY[name], y, False, joint=name == "broadcast", singular=False)
    tolerance = 1e-6 if name == "other types" else 1e-12
    assert_close(slope.jvp(v), jvp, tolerance)
    assert_close(slope.vjp(value), vjp, tolerance)


def attention(y):
    heads = y.view(-1, 1, 2, 2)
    return torch.nn.functional.scaled_dot_product_attention(heads, heads, heads).view_as(y)


def with_a_hook(y):
    x = y.sin()
    if x.requires_grad:
        x.register_hook(lambda gradient: gradient.clamp(-0.01, 0.01))
    return x


def with_momentum():
    past = [0.0]

    def g(y):
        past[0] = 0.5 * past[0] + 0.1
        return past[0] * y

    return g


def refuse(*args):
    raise RuntimeError("Unable to handle autograd's threading.")


DIFFUSIONS = {
    "elementwise": (lambda: torch.sin, 4, "diagonal"),
    "attention": (lambda: attention, 4, "scalar"),
    "hook": (lambda: with_a_hook, 4, "diagonal"),
    "custom backward": (lambda: OnceDifferentiable.apply, 4, "diagonal"),
    "momentum": (with_momentum, 4, "diagonal"),
    "neighbours": (lambda: lambda y: y.roll(1, 1).sin(), 3, "diagonal"),
    "many neighbours": (lambda: lambda y: y.roll(1, 1).sin(), 9, "diagonal"),
    "mean field": (lambda: lambda y: y * y.mean(0), 3, "scalar"),
}


@pytest.mark.filterwarnings("ignore::amil_torch.AmilWarning")
@pytest.mark.parametrize("name", DIFFUSIONS)
def test_a_fork_without_backward_passes_gives_the_same_paths_or_warns(name, monkeypatch):
    make, d, noise_type = DIFFUSIONS[name]
    y0 = torch.linspace(0.5, 3, 2 * d, dtype=torch.float64).view(2, d)

    def solve():
        g, axes = make(), (..., None) if noise_type == "scalar" else ...
        sde = amil.SDE(
            lambda t, y: -(y**3) * y.flip(1), lambda t, y: g(y)[axes], noise_type, "stratonovich"
        )
        return amil.solve(sde, y0, [0, 0.01], dt=0.02, seed=0, engine="eager")

    plain = solve()
    monkeypatch.setattr(forks, "backward_is_refused", lambda: True)
    monkeypatch.setattr(backward, "product", refuse)
    if name in ("hook", "momentum"):
        with pytest.warns(amil.AmilWarning, match="forked process"):
            solve()
        return
    found = solve()
    assert torch.equal(found.n_steps, plain.n_steps)
    assert_close(found.ys, plain.ys, 1e-6 if name == "attention" else 1e-9)


def test_both_engines_estimate_the_stratonovich_correction_of_many_channels_alike():
    sde = amil.SDE(lambda t, y: -y, lambda t, y: y.roll(1, 1).sin(), sde_type="stratonovich")
    arguments = sde, torch.rand(2, 9, dtype=torch.float64), [0, 0.2], amil.FixedStep("euler", 0.1)
    assert_close(*(amil.solve(*arguments, seed=0, engine=x).ys for x in ("eager", "fused")))


def test_lower_precision_for_networks_stays_out_of_the_solver():
    """Where a CPU lacks bfloat16 the setting is idle, so the products themselves are watched."""

    class Rounding(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            result = operation(*args, **kwargs or {})
            is_product = operation.overloadpacket.__name__.endswith(("mm", "mv"))
            lowered = is_product and result.dtype == torch.float32
            return result.bfloat16().float() if lowered else result

    def solve():
        sde = amil.SDE(
            lambda t, y: 30 * (y.roll(1, 1) - y) - y**3,
            lambda t, y: torch.stack([y.sin(), y.flip(1)], 2),
            "general",
        )
        y0, solver = torch.linspace(1, 2, 24).view(2, 12), amil.FixedStep("ssbm", 0.1)
        return amil.solve(sde, y0, [0, 0.1], solver, seed=0, engine="eager").ys

    plain = solve()
    with Rounding():
        assert torch.equal(solve(), plain)
    with torch.autocast("cpu"):
        assert torch.equal(solve(), plain)


def nodes_searched(output, source):
    """Autograd visits every node behind `output` that lies at least as deep as `source`."""
    depths = {None: -1}

    def depth(root):
        stack = [root]
        while stack:
            parents = [] if stack[-1] is None else [x for x, _ in stack[-1].next_functions]
            if unknown := [x for x in parents if x not in depths]:
                stack += unknown
            else:
                depths.setdefault(stack.pop(), 1 + max(map(depths.get, parents), default=-1))
        return depths[root]

    depth(output.grad_fn)
    least = depth(source.grad_fn)
    return sum(x >= least for x in depths.values())


@pytest.mark.parametrize(
    ("noise_type", "sde_type", "scheme", "event"),
    [
        ("general", "ito", "milstein", None),
        ("diagonal", "stratonovich", "euler", None),
        ("general", "ito", "ssbm", lambda t, y: y[:, 0] + 9),
    ],
)
def test_a_step_does_not_search_the_earlier_steps(noise_type, sde_type, scheme, event, monkeypatch):
    def g(t, y):
        return 0.1 * (y.flip(1) if noise_type == "diagonal" else y[:, :, None].sin() * MIXING)

    def counting(output, source, *args, **options):
        searched.append(nodes_searched(output, source))
        return grad(output, source, *args, **options)

    grad, searched, most = backward.product, [], []
    monkeypatch.setattr(backward, "product", counting)
    sde, solver = amil.SDE(lambda t, y: -y, g, noise_type, sde_type), amil.FixedStep(scheme, 0.1)
    for end in (0.2, 0.8):
        y0 = states(2, 1, 2).requires_grad_()
        amil.solve(sde, y0, [0, end], solver, engine="eager", event=event).ys.sum().backward()
        most.append(max(searched))
    assert most[1] < 1.5 * most[0]


@pytest.mark.filterwarnings("ignore:Anomaly Detection")
@pytest.mark.parametrize("noise_type", ["diagonal", "scalar"])
def test_detect_anomaly_leaves_a_square_root_at_zero_alone(noise_type):
    def g(t, y):
        return y.abs().sqrt() if noise_type == "diagonal" else y.abs().sqrt()[:, :, None]

    def run():
        sde, solver = amil.SDE(lambda t, y: 1 - y, g, noise_type), amil.FixedStep("milstein", 0.1)
        return amil.solve(sde, states(3, 0), [0, 0.3], solver, seed=0, engine="eager").ys

    with torch.autograd.detect_anomaly():
        watched = run()
        assert torch.is_anomaly_enabled() and torch.is_anomaly_check_nan_enabled()
    assert torch.equal(watched, run())
