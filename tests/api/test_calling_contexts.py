"""Habits of real programs: stateful models, second derivatives, autocast and in-place writes."""

import inspect
import re

import pytest
import torch
import torchsde
from helpers import assert_close, double, gbm, states, with_drift
from torch import nn

import amil_torch as amil

EULER = {"method": "euler", "dt": 0.125, "options": {"engine": "eager"}}


class Decay(nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self):
        super().__init__()
        self.rate, self.calls = nn.Parameter(double(0.5)), 0

    def f(self, t, y):
        return -self.rate * y + self.push(t, y)

    def g(self, t, y):
        return torch.zeros_like(y)

    def push(self, t, y):
        return 0


class Momentum(Decay):
    velocity = 0.0

    def push(self, t, y):
        self.velocity = 0.9 * self.velocity - 0.1 * y.detach()
        return self.velocity


class MovingAverage(Decay):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", double(0))

    def push(self, t, y):
        return self.mean.lerp_(y.detach().mean(), 0.1) * float(t + 1)


class Delay(Decay):
    past = ()

    def push(self, t, y):
        self.past = (*self.past[-30:], y.detach().clone())
        return sum(self.past) / len(self.past)


class Playback(Decay):
    def push(self, t, y):
        self.calls += 1
        return 0.01 * self.calls + torch.rand(())


class Counting(Decay):
    def push(self, t, y):
        self.calls += 1
        return torch.rand(()) * float(t)


class Latch(Decay):
    def push(self, t, y):
        self.calls = self.calls or int(t > 0.5)
        return self.calls


def check_eulers_gradients(sde, solve):
    """Whatever the push is, y' = (1 - rate h) y + h push. The paths then fix both gradients."""
    y0 = states(1, 1).requires_grad_()
    ys = solve(sde, y0, torch.arange(9) / 8, **EULER)[:, 0, 0]
    calls = sde.calls
    ys[-1].backward()
    factors = (1 - 0.5 / 8) ** torch.arange(8, -1, -1).double()
    assert_close(y0.grad, factors[0])
    assert_close(sde.rate.grad, -(factors[1:] * ys[:-1].detach()).sum() / 8)
    return sde.calls - calls


@pytest.mark.parametrize("model", [Momentum, MovingAverage, Delay, Playback])
def test_the_adjoint_of_a_model_that_remembers(model):
    check_eulers_gradients(model(), amil.sdeint_adjoint)


def test_a_count_of_calls_keeps_the_adjoints_small_memory():
    calls_in_backward = check_eulers_gradients(Counting(), amil.sdeint_adjoint)
    assert calls_in_backward >= 8


def test_a_state_that_changes_late_is_announced():
    with pytest.warns(amil.AmilWarning, match="solved again"):
        check_eulers_gradients(Latch(), amil.sdeint_adjoint)


def test_second_derivatives_of_the_adjoint_are_those_of_torchsdes_backpropagation():
    def derivatives(solve):
        scale = double(0.7).requires_grad_()
        rate = scale.square()  # The start and the parameters depend on each other.
        sde = amil.SDE(lambda t, y: scale * t - rate * y**3, lambda t, y: scale * y.sin())
        y0, ts = rate * states(3, 1, 2), double([0, 0.5, 1])
        loss = solve(sde, y0, ts, bm, "milstein", dt=2**-4).square().sum()
        (first,) = torch.autograd.grad(loss, scale, create_graph=True)
        return torch.stack([first, *torch.autograd.grad(first, scale)])

    bm = torchsde.BrownianInterval(0, 1, (3, 2), torch.float64, entropy=0)
    assert_close(derivatives(amil.sdeint_adjoint), derivatives(torchsde.sdeint))


@pytest.mark.parametrize("vectorize", [False, True])
def test_a_hessian_through_the_adjoint(vectorize):
    def end(rate):
        return amil.sdeint_adjoint(gbm(rate, 0), states(1, 1), [0, 1], **EULER)[-1].sum()

    hessian = torch.autograd.functional.hessian(end, double(0.4), vectorize=vectorize)
    assert_close(hessian, 8 * 7 / 64 * (1 + 0.4 / 8) ** 6)


@pytest.mark.parametrize("engine", ["eager", "fused"])
def test_an_unused_parameter_gets_a_zero_gradient(engine):
    sde = gbm()
    sde.spare, sde.frozen = nn.Linear(1, 1), nn.Linear(1, 1).requires_grad_(False)
    ys = amil.sdeint_adjoint(sde, states(2, 1), [0, 1], **EULER | {"options": {"engine": engine}})
    ys.mul_(2).sum().backward()
    assert sde.spare.weight.grad == 0
    assert sde.frozen.weight.grad is None


def test_a_write_to_the_state_is_announced():
    def f(t, y):
        y[:, 0] = 0
        return y.flip(1)

    y0 = states(2, 1, 2)
    with pytest.warns(amil.AmilWarning, match="writes to y in place"):
        amil.sdeint(with_drift(f), y0, [0, 1], **EULER)
    assert torch.equal(y0, states(2, 1, 2))


def call(function, sde, y0):
    solver, eager = amil.FixedStep("milstein", 0.25), {"engine": "eager"}
    if function is amil.solve:
        return function(sde, y0[None], [0, 1], solver, **eager)
    if function is amil.estimate:
        return function(sde, y0, [0, 1], lambda ys: ys[-1], 2, solver=solver, **eager)
    if function is amil.study:
        return function(sde, y0, 1, [solver], [0.5], paths=2, reference=solver, **eager)
    return function(sde, y0[None], [0, 1], method="milstein", dt=0.25, options=eager)


class OnlyProduct:
    noise_type, sde_type = "general", "ito"
    f_and_g_prod = staticmethod(lambda t, y, v: (y, v))


@pytest.mark.parametrize(
    "function", [amil.solve, amil.sdeint, amil.sdeint_adjoint, amil.estimate, amil.study]
)
@pytest.mark.parametrize(
    ("sde", "d", "helpful"),
    [
        (with_drift(lambda t, y: (-y).sqrt()), 1, {"event", "on_failure"}),
        (amil.SDE(lambda t, y: -y, lambda t, y: y.flip(1)), 10, {"options"}),
        (OnlyProduct(), 1, {"noise", "bm"}),
    ],
)
def test_advice_names_the_arguments_of_the_function_that_was_called(function, sde, d, helpful):
    with pytest.raises((amil.SolveError, amil.AmilWarning, ValueError)) as caught:
        call(function, sde, torch.ones(d))
    advised = set(re.findall(r"(?<!solver with )\b(\w+)=", str(caught.value)))
    advised -= {"bounds", "lower"}  # These are the model's, whichever function solves it.
    assert advised == helpful & inspect.signature(function).parameters.keys()


@pytest.mark.parametrize("gradient", ["backprop", "adjoint"])
def test_autocast_leaves_the_backstop_alone(gradient):
    def run(cast):
        y0 = torch.linspace(3, 9, 20).view(2, 10).requires_grad_()
        sde, solver = with_drift(lambda t, y: y.flip(1) - y**3), amil.FixedStep("ssbm", 0.25)
        with torch.autocast("cpu", enabled=cast):
            ys = amil.solve(sde, y0, [0, 1], solver, seed=0, engine="eager", gradient=gradient).ys
            return ys, torch.autograd.grad(ys[-1].sum(), y0)

    torch.testing.assert_close(run(True), run(False), rtol=0, atol=0)


@pytest.mark.parametrize("backward_inside", [False, True])
def test_the_adjoint_replays_the_model_under_its_autocast(backward_inside):
    layer, seen = nn.Linear(4, 4), set()
    layer.register_forward_hook(lambda module, args, result: seen.add(result.dtype))
    sde, y0 = with_drift(lambda t, y: layer(y).tanh(), 0), torch.randn(3, 4)
    with torch.autocast("cpu", cache_enabled=False):
        y = y0
        for _ in range(8):
            y = y + sde.f(0, y).float() / 8
    with torch.autocast("cpu"):
        ys = amil.sdeint_adjoint(sde, y0, [0, 1], **EULER)
    with torch.autocast("cpu", enabled=backward_inside):
        found = torch.autograd.grad(ys[-1].sum(), layer.weight)
    assert seen == {torch.bfloat16}
    torch.testing.assert_close(ys[-1], y)
    torch.testing.assert_close(found, torch.autograd.grad(y.sum(), layer.weight))
