"""A prepared solve keeps its set-up, and never returns the result of a model that has changed."""

import concurrent.futures
import dataclasses
import functools
import math
import os
import types

import numpy as np
import pytest
import torch
from helpers import assert_close, double, gbm, states

import amil_torch as amil

EULER, STEPS = amil.FixedStep("euler", 0.125), 8


class Decay(torch.nn.Module):
    """Its drift is linear with the rate `rate()`, which comes from many kinds of places."""

    noise_type, sde_type = "diagonal", "ito"

    def __init__(self):
        super().__init__()
        self.log_rate = torch.nn.Parameter(double(0.1))
        self.coupling = double([[0, 0], [0, 0.3]])
        self.factor, self.table = 1.1, np.full(1000, 0.7)
        self.law = torch.distributions.Normal(double(0.2), double(1))

    def rate(self):
        outside = float(os.environ.get("DECAY", 1.3))
        return self.log_rate.exp() * self.factor * float(self.table[-1]) * self.law.mean * outside

    def f(self, t, y):
        return y @ self.coupling - self.rate() * y

    def g(self, t, y):
        return 0 * y

    def end(self, y0):
        one = torch.eye(2, dtype=y0.dtype)
        step = one + (self.coupling - self.rate() * one) / STEPS
        return y0 @ step.matrix_power(STEPS)


CHANGES = {
    "an optimiser's step": lambda sde, _: sde.log_rate.add_(1),
    "a write to .data": lambda sde, _: sde.log_rate.data.add_(1),
    "a zero that was compiled away": lambda sde, _: sde.coupling.numpy().fill(0.4),
    "a number": lambda sde, _: setattr(sde, "factor", 3.0),
    "the end of an array": lambda sde, _: sde.table.put(-1, 2.5),
    "a distribution": lambda sde, _: setattr(sde, "law", type(sde.law)(double(3), double(1))),
    "the environment": lambda _, patch: patch.setenv("DECAY", "4"),
}


@pytest.mark.parametrize("change", CHANGES)
@torch.no_grad()
def test_it_follows_a_change_to_the_model(change, monkeypatch):
    sde, y0 = Decay(), states(3, 1, 2)
    run = amil.prepare(sde, y0, [0, 1], EULER)
    before = run().ys[-1]
    assert_close(run().ys[-1], sde.end(y0))
    CHANGES[change](sde, monkeypatch)
    for _ in range(2):
        after = run()
        assert_close(after.ys[-1], sde.end(y0))
        assert after.engine == "fused" and not torch.allclose(after.ys[-1], before)


DOSE = 1.0


class Slotted:
    __slots__ = ("dose",)


class Inherited(Slotted):
    __slots__ = ()


@dataclasses.dataclass(frozen=True)
class Frozen:
    dose: float


def holding(holder, read, change):
    return lambda: read(holder), lambda: change(holder)


def attribute(holder, name="dose"):
    setattr(holder, name, 1.0)
    return holding(holder, lambda x: getattr(x, name), lambda x: setattr(x, name, 3.0))


def entry(holder, key):
    return holding(holder, lambda x: float(x[key]), lambda x: x.__setitem__(key, 3.0))


def tensor(change):
    return holding(double([1.0]), lambda x: x, change)


def layer(change, module=None):
    module = (torch.nn.Linear(1, 1) if module is None else module).double().requires_grad_(False)
    return holding(module, lambda x: x(double([[1.0], [2]]))[0], change)


def keyword_default():
    def dose(*, size=1.0):
        return size

    return dose, lambda: dose.__kwdefaults__.update(size=3.0)


def closure():
    size = 1.0

    def change():
        nonlocal size
        size = 3.0

    return lambda: size, change


def function(name, value):
    return holding(lambda size=1.0: size, lambda f: f(), lambda f: setattr(f, name, value))


def replaced_then_changed():
    """The kernel must not go on reading a tensor that the model has swapped for an equal one."""
    held = [double([1.0])]

    def change():
        old, held[0] = held[0], held[0].clone()
        old += 1

    return lambda: held[0], change


def cached():
    sizes = iter([1.0, 3.0])
    dose = functools.cache(lambda: next(sizes))
    return dose, dose.cache_clear


def in_a_file(path):
    path.write_text("1")
    return lambda: float(path.read_text()), lambda: path.write_text("3")


Normal = torch.distributions.Normal
# Each makes a function that reads a dose, and one that changes it.
DOSES = {
    "eval": lambda: holding(torch.nn.Module(), lambda x: 1.0 + 2 * x.training, lambda x: x.eval()),
    "a key": lambda: holding({1.0: 0}, max, lambda x: x.update({3.0: x.pop(1.0)})),
    "the order of a dict": lambda: holding(
        {1.0: 0, 3.0: 0}, lambda x: next(iter(x)), lambda x: x.update({1.0: x.pop(1.0)})
    ),
    "a value": lambda: entry({"dose": 1.0}, "dose"),
    "a long list": lambda: entry([1.0] * 1000, -1),
    "a long array": lambda: entry(np.ones(1000), -1),
    "a bytearray": lambda: holding(bytearray([1]), sum, lambda x: x.append(2)),
    "a set": lambda: holding({1.0}, sum, lambda x: x.add(2.0)),
    "a namespace": lambda: attribute(types.SimpleNamespace()),
    "a class": lambda: attribute(type("Settings", (), {})),
    "a module": lambda: attribute(types.ModuleType("settings")),
    "a slot": lambda: attribute(Slotted()),
    "an inherited slot": lambda: attribute(Inherited()),
    "a frozen dataclass": lambda: holding(
        Frozen(1.0), lambda x: x.dose, lambda x: object.__setattr__(x, "dose", 3.0)
    ),
    "a global": lambda: (lambda: DOSE, lambda: globals().update(DOSE=DOSE + 2)),
    "a closure": closure,
    "a keyword default": keyword_default,
    "a default": lambda: function("__defaults__", (3.0,)),
    "reloaded code": lambda: function("__code__", (lambda size=1.0: 3 * size).__code__),
    "a partial": lambda: holding(
        functools.partial(lambda size: size, size=1.0),
        lambda f: f(),
        lambda f: f.keywords.update(size=3.0),
    ),
    "a cache": cached,
    "poly1d": lambda: entry(np.poly1d([1.0, 1.0]), 0),
    "a NumPy polynomial": lambda: holding(
        np.polynomial.Polynomial([1.0]), lambda p: float(p(0)), lambda p: p.coef.fill(3)
    ),
    "a distribution's tensor": lambda: holding(
        Normal(double(1), double(1)), lambda x: x.mean, lambda x: x.loc.add_(2)
    ),
    "a distribution's attribute": lambda: holding(
        Normal(double(1), double(1)), lambda x: x.mean, lambda x: setattr(x, "loc", double(3))
    ),
    "a tensor in place": lambda: tensor(lambda x: x.add_(2)),
    "a tensor's data": lambda: tensor(lambda x: setattr(x, "data", double([3.0]))),
    "a tensor through NumPy": lambda: tensor(lambda x: x.numpy().fill(3)),
    "a tensor that Python reads": lambda: holding(double(1), float, lambda x: x.data.add_(2)),
    "a tensor that was replaced": replaced_then_changed,
    "a state dict": lambda: layer(
        lambda x: x.load_state_dict({"weight": double([[3]]), "bias": double([1])})
    ),
    "a hook": lambda: layer(lambda x: x.register_forward_hook(lambda *call: call[2] + 2)),
    "a new layer": lambda: layer(lambda x: x.append(torch.nn.Tanh()), torch.nn.Sequential()),
    "a layer's setting": lambda: layer(lambda x: setattr(x, "beta", 3.0), torch.nn.Softplus()),
}


def check_that_it_follows(change, sde, *arguments, **options):
    run = amil.prepare(sde, *arguments, seed=0, **options)
    run()
    change()
    expected = amil.solve(sde, *arguments, seed=0, engine="eager", **options).ys
    assert_close(run().ys, expected)
    assert_close(run().ys, expected)


@pytest.mark.parametrize("name", [*DOSES, "a file"])
def test_it_follows_a_dose_that_ends_early_wherever_that_is_stored(name, tmp_path):
    """A comparison of values at one later time would see none of these."""
    dose, change = DOSES[name]() if name in DOSES else in_a_file(tmp_path / "dose")
    scale = double([1.0])  # So that the cases share a kernel.
    sde = amil.SDE(lambda t, y: scale * dose() * (t < 0.25) + 0 * y, lambda t, y: 0 * y)
    run, before = amil.prepare(sde, states(1, 0), [0, 1], EULER), float(dose())
    assert_close(run().ys[-1], before / 4)
    change()
    assert (float(dose()) == before) == (name == "a tensor that was replaced")
    assert_close(run().ys[-1], float(dose()) / 4)


class Pushed(amil.Scheme):
    def forward(self, sde, t, y, inc):
        return y + inc.h * (sde.drift(t, y) + DOSE * self.training)


def jump_of(size):
    return amil.Jumps(4.0, lambda t, y, z: size + 0 * y)


PARTS = {
    "a bound in place": lambda x: x.lower.add_(0.25),
    "a wall that becomes a bound": lambda x: x.reflect.fill_(False),
    "no bounds": lambda x: setattr(x.sde, "bounds", None),
    "the calculus": lambda x: setattr(x.sde, "sde_type", "stratonovich"),
    "the drift": lambda x: setattr(x.sde, "f", lambda t, y: -3 * y * (t < 0.25)),
    "a drift that now branches": lambda x: setattr(x.sde, "f", lambda t, y: -y if t < 0.9 else y),
    "new jumps": lambda x: setattr(x.sde, "jumps", jump_of(0.5)),
    "an output time": lambda x: x.ts.put(1, 0.3),
    "a breakpoint": lambda x: x.breakpoints.append(0.6),
    "the scheme": lambda x: setattr(x.solver, "scheme", Pushed()),
}


@pytest.mark.parametrize("name", PARTS)
def test_it_follows_the_other_parts_of_a_problem(name):
    x = types.SimpleNamespace(lower=double([0.5]), reflect=torch.tensor([True]), breakpoints=[0.2])
    x.sde = amil.SDE(lambda t, y: -y, lambda t, y: y / 3, bounds=amil.Bounds(x.lower, 9, x.reflect))
    x.ts, x.solver = np.array([0, 0.5, 1]), amil.FixedStep("euler", 0.125)
    arguments = x.sde, states(3, 1), x.ts, x.solver
    check_that_it_follows(lambda: PARTS[name](x), *arguments, breakpoints=x.breakpoints)


def test_it_follows_what_a_plugin_reads():
    solver = amil.FixedStep(Pushed(), 0.125)
    check_that_it_follows(solver.eval, gbm(), states(2, 1), [0, 1], solver)


def test_it_follows_a_hook_on_a_solver_with_a_plugin():
    solver = amil.FixedStep(Pushed(), 0.125)

    def add_hook():
        solver.register_forward_hook(lambda *call: call[-1].neg())

    check_that_it_follows(add_hook, gbm(), states(2, 1), [0, 1], solver)


def test_the_default_solver_follows_the_span():
    ts = [0, 1]
    check_that_it_follows(lambda: ts.__setitem__(1, 0.01), gbm(), states(2, 1), ts, rtol=0.1)


def test_it_follows_an_event():
    levels = {0.5: "empty"}
    options = {"event": lambda t, y: y[:, 0] - max(levels)}
    arguments = gbm(-2, 0), states(2, 1), [0, 1], EULER
    check_that_it_follows(lambda: levels.update({0.7: levels.pop(0.5)}), *arguments, **options)


@pytest.mark.parametrize(
    "solver", [None, EULER, amil.FixedStep(Pushed(), 0.125)], ids=["default", "fixed", "plugin"]
)
@torch.no_grad()
def test_an_unchanged_model_is_set_up_once(solver, monkeypatch):
    run = amil.prepare(Decay(), states(3, 1, 2), [0, 1], solver, seed=0)
    first = run().ys
    monkeypatch.delattr("amil_torch.api.repeated.set_up")
    run(states(3, 4, 5))
    assert torch.equal(run().ys, first)


def test_it_follows_the_times_the_batch_and_the_need_for_gradients():
    sde, ts = Decay(), [0, 0.5]
    run = amil.prepare(sde, states(3, 1, 2), ts, EULER)
    with torch.no_grad():
        run()
        ts[-1] = 1
        for y0 in states(3, 1, 2), states(3, -1, 5), states(5, 2, 0):
            assert_close(run(y0).ys[-1], sde.end(y0))
        assert run(states(0, 1, 2)).ys.shape == (2, 0, 2)
    for _ in range(2):
        ends = run(y0).ys[-1].sum(), sde.end(y0).sum()
        assert_close(*(torch.autograd.grad(end, sde.log_rate)[0] for end in ends))


def test_a_repeated_call_runs_the_model_once_and_gives_the_paths_of_solve(capsys):
    def f(t, y):
        print("f")
        return 1 - y

    jumps = amil.Jumps(3.0, lambda t, y, z: 0.1 * z**2)
    sde = amil.SDE(f, lambda t, y: 0.3 * y, jumps=jumps)
    run = amil.prepare(sde, states(4, 1), [0, 1], EULER, seed=7)
    first = run().ys
    capsys.readouterr()
    calls = [{"y0": states(4, 1 + k), "seed": k, "first_path": 10 * k} for k in range(4)]
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda call: run(**call), calls))
    assert capsys.readouterr().out.count("f") == len(calls)  # To record it.
    for call, sol in zip(calls, found, strict=True):
        assert_close(sol.ys, amil.solve(sde, ts=[0, 1], solver=EULER, **call).ys)
    assert torch.equal(run().ys, first) and not torch.equal(run(seed=None).ys, first)


def test_each_call_is_checked_like_a_solve():
    sde = amil.SDE(lambda t, y: y.sqrt(), lambda t, y: 0 * y)
    run = amil.prepare(sde, states(2, 1), [0, 1], EULER)
    expected = run().ys
    with pytest.raises(ValueError, match="finite"):
        run(states(2, math.nan))
    with pytest.raises(amil.SolveError, match="domain"):
        run(states(2, -1))
    assert torch.equal(run().ys, expected)


def test_complex_states_in_reverse_time():
    run = amil.prepare(
        amil.SDE(lambda t, z: 1j * z, lambda t, z: 0 * z), states(1, 1) + 0j, [1, 0], EULER
    )
    for z0 in 1, 2j:
        end = run(states(1, 0) + complex(z0)).ys[-1].item()
        assert end == pytest.approx(z0 * (1 - 1j / STEPS) ** STEPS)


def test_a_model_that_cannot_compile_is_solved_all_the_same():
    sde = amil.SDE(lambda t, y: math.cos(t) + 0 * y, lambda t, y: 0 * y)
    run = amil.prepare(sde, states(1, 0), [0, 1], EULER)
    exact = sum(math.cos(k / STEPS) for k in range(STEPS)) / STEPS
    assert [float(run(states(1, x)).ys[-1]) for x in (0, 1)] == pytest.approx([exact, 1 + exact])
