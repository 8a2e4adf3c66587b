"""How often a model is called, and what a look at it leaves behind."""

import collections
import copy
import gc
import types
import weakref

import numpy as np
import pytest
import torch
import torchsde
from helpers import assert_close
from torch import nn

import amil_torch as amil
from amil_torch.model.analysis.python_state import Snapshot

TS, DT, STEPS = torch.tensor([0, 0.5, 1.25], dtype=torch.float64), 0.0625, 20
LAST_TORQUE = None


class Model(nn.Module):
    sde_type, noise_type = "ito", "diagonal"

    def g(self, t, y):
        return 0.2 * y.cos()


class HeavyBall(Model):
    """An optimiser's momentum, made at the first call."""

    velocity = None

    def f(self, t, y):
        self.velocity = -y if self.velocity is None else 0.9 * self.velocity - y
        return self.velocity


class Thermostat(Model):
    """A controller that sums its error in a buffer, in kelvin."""

    def __init__(self):
        super().__init__()
        self.register_buffer("total", torch.zeros(5, 2, dtype=torch.float64))

    def f(self, t, y):
        return -y - 0.1 * self.total.add_(y.detach())


class DelayedBirths(Model):
    def __init__(self):
        super().__init__()
        self.past = collections.deque(maxlen=4)

    def f(self, t, y):
        self.past.append(y)
        return y * (1 - self.past[0])


class MovingAverage(Model):
    """A trader's signal, in NumPy and in an object of its own."""

    def __init__(self):
        super().__init__()
        self.signal = types.SimpleNamespace(mean=np.zeros((5, 2)))

    def f(self, t, y):
        self.signal.mean += 0.2 * (y.numpy() - self.signal.mean)
        return torch.from_numpy(self.signal.mean) - 2 * y


class Motor(Model):
    def __init__(self):
        super().__init__()
        global LAST_TORQUE
        LAST_TORQUE = 0.0

    def f(self, t, y):
        global LAST_TORQUE
        LAST_TORQUE = 0.5 * LAST_TORQUE + y.sin()
        return -LAST_TORQUE


class Annealed(Model):
    """It cools with each call, by a count in a closure."""

    def __init__(self):
        super().__init__()
        calls = 0

        def f(t, y):
            nonlocal calls
            calls += 1
            return -y * calls**0.5

        self.f = f


def start():
    return torch.linspace(0.1, 1, 10, dtype=torch.float64).view(5, 2)


def brownian(channels=2):
    return torchsde.BrownianInterval(0.0, 1.25, (5, channels), torch.float64, entropy=1)


def plain_loop(model):
    y, bm = start(), brownian()
    for k in range(STEPS):
        y = y + DT * model.f(k * DT, y) + model.g(k * DT, y) * bm(k * DT, (k + 1) * DT)
    return y


@pytest.mark.parametrize(
    "kind", [HeavyBall, Thermostat, DelayedBirths, MovingAverage, Motor, Annealed]
)
@pytest.mark.parametrize("function", [amil.sdeint, amil.sdeint_adjoint])
def test_a_model_that_keeps_state_sees_only_the_steps(kind, function):
    model, bm = kind(), brownian()
    y = plain_loop(model)
    next_value = model.f(0.0, y).clone()
    model = kind()
    assert_close(function(model, start(), TS, bm, "euler", dt=DT)[-1], y)
    assert_close(model.f(0.0, y), next_value)


def test_the_search_for_state_stays_with_the_code_that_is_called():
    class Copying(Model):
        history = [{"loss": float(k)} for k in range(1000)]  # noqa: RUF012

        def f(self, t, y):
            return self.pull(y) if t >= 0 else copy.deepcopy(self)

        def pull(self, y):
            return -self.rate * y

        def report(self):
            return self.history

    model = Copying()
    model.rate = 2.5
    found = Snapshot(model, entries=["f", "g"])
    assert 2.5 in found.settings and len(found.holders) < 30
    assert len(Snapshot(model, entries=["report"]).holders) > 1000


def network_calls(run, net):
    """In the second solve, by a hook outside the model's own state."""
    run()
    calls = []
    with nn.modules.module.register_module_forward_hook(lambda x, *_: calls.append(x)):
        result = run()
    return sum(x is net for x in calls), result


def network(outputs):
    torch.manual_seed(0)
    layers = nn.Linear(2, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs)
    return nn.Sequential(*layers).double()


def with_gradients(model, *results):
    found = torch.autograd.grad(sum(x.square().sum() for x in results), list(model.parameters()))
    return torch.cat([x.flatten() for x in (*results, *found)])


def test_f_and_g_is_called_once_in_a_step():
    class Joint(nn.Module):
        sde_type, noise_type = "ito", "diagonal"

        def f_and_g(self, t, y):
            return self.trunk(y).chunk(2, 1)

    model, bm = Joint(), brownian()
    model.trunk = network(4)
    options = {"method": "euler", "dt": DT, "options": {"engine": "eager"}}
    calls, ys = network_calls(lambda: amil.sdeint(model, start(), TS, bm, **options), model.trunk)
    expected = torchsde.sdeint(model, start(), TS, bm, "euler", DT)
    assert calls <= STEPS + 2
    assert_close(with_gradients(model, ys), with_gradients(model, expected))


@pytest.mark.parametrize("reads_time", [False, True])
def test_logqp_shares_the_drift_with_the_step(reads_time):
    class Latent(Model):
        def f(self, t, y):
            return self.net(y) * (1 + (float(t) if reads_time else t))

        def h(self, t, y):
            return -y

    model, bm = Latent(), brownian(3)
    model.net, given = network(2), (start(), TS, bm, "euler", DT)
    calls, found = network_calls(
        lambda: amil.sdeint(model, *given, logqp=True, options={"engine": "eager"}), model.net
    )
    expected = torchsde.sdeint(model, *given, logqp=True)
    assert calls <= STEPS + 2
    assert_close(with_gradients(model, *found), with_gradients(model, *expected))


def test_a_network_with_dropout_has_its_rate_measured_seldom():
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(20, 128), nn.Dropout(0.1), nn.Tanh(), nn.Linear(128, 20))
    sde, y0 = amil.SDE(lambda t, y: net(y), lambda t, y: 0.1 + 0 * y), torch.randn(64, 20)
    calls, _ = network_calls(lambda: amil.sdeint(sde, y0, [0, 1], dt=0.05), net)
    assert calls <= 3 * STEPS + 20  # Without the care for networks it is over 200.


def test_a_known_network_that_turns_stiff_is_warned_of():
    net = network(2)
    pull = nn.Parameter(torch.ones(2, dtype=torch.float64))
    sde = amil.SDE(lambda t, y: net(y) - pull * y, lambda t, y: torch.ones_like(y))
    options = {"method": "euler", "dt": DT, "options": {"engine": "eager"}}
    for _ in range(3):
        amil.sdeint(sde, start(), [0, 10], **options)
    pull.data.fill_(28)
    with pytest.warns(amil.AmilWarning, match="too long"):
        amil.sdeint(sde, start(), [0, 10], **options)


def test_a_known_g_that_comes_to_mix_its_coordinates_is_found_out():
    mixing, y0 = np.eye(12), torch.ones(4, 12, dtype=torch.float64)
    sde = amil.SDE(lambda t, y: -y, lambda t, y: 0.1 * y @ torch.tensor(mixing) * (1 + float(t)))
    for _ in range(3):
        amil.sdeint(sde, y0, [0, 0.1], method="milstein", dt=0.05)
    mixing[11, 0] = 0.01
    with pytest.warns(amil.AmilWarning, match="depends on other coordinates"):
        amil.sdeint(sde, y0, [0, 0.1], method="milstein", dt=0.05)


class Forced(Model):
    """It reads t into Python, so it stays in the eager engine."""

    def __init__(self):
        super().__init__()
        self.net, self.context, self.momentum, self.velocity = network(2), start(), 0, 0

    def f(self, t, y):
        pull = self.net(y) * float(t) + self.context
        if self.momentum:
            pull = self.velocity = self.momentum * self.velocity + pull
        return pull


def euler(library, model):
    return library.sdeint(model, start(), TS, brownian(), "euler", DT)


def test_a_loop_of_eager_solves_calls_the_model_only_for_its_steps():
    model = Forced()
    for _ in range(3):
        model.context = model.net(start())  # A new tensor in each round, as an encoder gives.
        calls, ys = network_calls(lambda: euler(amil, model), model.net)
        found = with_gradients(model, ys)
        model.context = model.net(start())
        assert calls == STEPS
        assert_close(found, with_gradients(model, euler(torchsde, model)))


def test_a_known_model_that_takes_to_keeping_state_is_not_disturbed():
    ours, theirs = Forced(), Forced()
    for _ in range(3):
        euler(amil, ours)
    ours.momentum = theirs.momentum = 0.9
    assert_close(euler(amil, ours)[-1], plain_loop(theirs))


def test_what_is_kept_of_a_loop_does_not_keep_its_model_alive():
    model = Forced()
    for _ in range(3):
        euler(amil, model)
    alive = [weakref.ref(x) for x in (model, model.context, *model.parameters())]
    del model
    gc.collect()
    assert not any(x() is not None for x in alive)


def test_a_known_network_with_euler_s_steps_that_turns_stiff_is_warned_of():
    model = Forced()
    model.pull = nn.Parameter(torch.ones(2, dtype=torch.float64))
    model.f = lambda t, y: model.net(y) * float(t < 20) - model.pull * y
    for _ in range(3):
        amil.sdeint(model, start(), [0, 10], method="euler", dt=DT)
    model.pull.data.fill_(28)
    with pytest.warns(amil.AmilWarning, match="too long"):
        amil.sdeint(model, start(), [0, 10], method="euler", dt=DT)
