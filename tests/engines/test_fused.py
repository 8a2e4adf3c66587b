"""The engine never changes the answer, and never keeps what has changed."""

import _thread
import math
import pickle
import platform
import random
import signal
import subprocess
import sys
import threading

import pytest
import torch
from helpers import (
    ENGINES,
    adaptive,
    assert_close,
    both_engines,
    double,
    gbm,
    growth_bounded,
    paper,
    states,
    threads,
    with_drift,
)
from torch import nn

import amil_torch as amil
from amil_torch.compiler.cpu import cache
from amil_torch.compiler.cpu.kernel import Kernel
from amil_torch.model.analysis.python_state import Snapshot

TS = [0, 0.1, 0.37, 1]


def agree(sde, y0, ts=TS, solver=None, tolerance=1e-10, **options):
    solver = solver or growth_bounded(2**-5)
    a, b = (amil.solve(sde, y0, ts, solver, seed=5, engine=e, **options) for e in ENGINES)
    assert (a.engine, b.engine) == tuple(ENGINES)
    assert_close(b.ys, a.ys, tolerance)
    assert torch.equal(a.n_steps, b.n_steps)
    assert torch.equal(a.n_backstop, b.n_backstop)
    return b


@pytest.mark.parametrize("name", amil.problems.names())
def test_engines_agree_on_the_papers_problems(name):
    sol = agree(*paper(name, 37))
    assert sol.n_backstop.any()


def test_engines_agree_in_float32():
    sde, y0 = paper("planar_noncommutative", 37)
    assert agree(sde, y0.float(), tolerance=1e-4).ys.dtype == torch.float32


def written_in_place(t, y):
    g = torch.zeros(len(y), 2, 3, dtype=y.dtype)
    g[:, 0, 0] = y[:, 1].sin()
    g[:, 1, 1:] = 0.2 * y * t
    g[:, 1].mul_(0.5)
    return g


def written_over_a_constant(t, y):
    g = double([[0.1, 0.2], [0.3, 0.4]]).repeat(len(y), 1, 1)
    g[:, 0] = t * y
    g[g < 0] = 0.05
    return g


@pytest.mark.parametrize("g", [written_in_place, written_over_a_constant])
def test_engines_agree_on_writes_in_place_with_time(g):
    agree(amil.SDE(lambda t, y: -(y**3), g, "general"), states(9, 2, -1))


class Net(nn.Module):
    noise_type, sde_type = "diagonal", "stratonovich"

    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(3, 8), nn.Softplus(), nn.Linear(8, 2), nn.Tanh())
        self.scale = nn.Parameter(torch.rand(2))

    def f(self, t, y):
        return self.net(torch.cat([t.expand(len(y), 1), y], 1)) - y**3

    def g(self, t, y):
        return self.scale * y.sigmoid()


def test_engines_agree_on_a_small_net():
    with torch.no_grad():
        agree(Net().double(), 2 * torch.randn(11, 2).double())


@pytest.mark.parametrize("batch", [1, 2, 20])
def test_per_path_parameters_even_when_the_batch_is_as_long_as_the_state(batch):
    per_path, per_state = torch.rand(batch).double(), torch.rand(2).double()
    sde = with_drift(lambda t, y: (t * per_path)[:, None] + per_state, 0)
    sol = agree(sde, states(batch, 0, 0), [0, 1], amil.FixedStep("euler", 0.25))
    assert_close(sol.ys[-1], 0.375 * per_path[:, None] + per_state)
    agree(with_drift(lambda t, y: -(t * per_path)[:, None] * y**3 + per_state), states(batch, 2, 1))


@both_engines
@pytest.mark.parametrize("name", ["cubic_multiplicative", "planar_noncommutative"])
def test_paths_do_not_depend_on_threads_or_on_the_split(engine, name):
    sde, y0 = paper(name, 70)

    def ys(rows, count=1):
        with threads(count):
            options = {"seed": 9, "first_path": rows.start, "engine": engine}
            return amil.solve(sde, y0[rows], TS, growth_bounded(2**-5), **options).ys

    whole = ys(slice(0, 70))
    assert torch.equal(whole, ys(slice(0, 70), count=3))
    assert torch.equal(whole, torch.cat([ys(slice(0, 1)), ys(slice(1, 24)), ys(slice(24, 70))], 1))


def test_repacking_lanes_leaves_paths_alone():
    level = torch.logspace(0, 2, 50).double()[torch.randperm(50), None]
    sol = agree(with_drift(lambda t, y: level - y), level, [0, 1], adaptive(2**-4, rho=128))
    assert sol.n_steps.max() > 50 * sol.n_steps.min()


def test_torch_manual_seed_fixes_the_paths():
    def ys():
        return amil.solve(gbm(), states(3, 1), [0, 0.01])

    torch.manual_seed(1)
    first, second = ys(), ys()
    torch.manual_seed(1)
    assert torch.equal(ys().ys, first.ys)
    assert not torch.equal(first.ys, second.ys)
    assert torch.equal(amil.solve(gbm(), states(3, 1), [0, 0.01], seed=second.seed).ys, second.ys)


GLOBAL_RATE = 1.0


def test_changes_between_calls_are_noticed(monkeypatch):
    class Model:
        noise_type, sde_type = "diagonal", "ito"
        number, power, tensor, flag = 0.3, 1, double([1.0, 0.0]), False

        def f(self, t, y):
            return -GLOBAL_RATE * self.tensor * (y.sin() if self.flag else y**self.power)

        def g(self, t, y):
            return self.number * y

    sde, solver = Model(), growth_bounded(0.1)
    changes = [
        lambda: setattr(sde, "number", 0.4),
        lambda: setattr(sde, "number", 0.0),
        lambda: setattr(sde, "power", 3),
        lambda: sde.tensor.add_(0.5),
        lambda: setattr(sde, "tensor", torch.rand(4, 2).double()),
        lambda: setattr(sde, "flag", True),
        lambda: monkeypatch.setitem(globals(), "GLOBAL_RATE", 1.7),
        lambda: setattr(solver.controller, "h_max", 0.07),
    ]
    last = agree(sde, states(4, 1, 1), solver=solver).ys
    for change in changes:
        change()
        last, before = agree(sde, states(4, 1, 1), solver=solver).ys, last
        assert not torch.equal(last, before)


def test_new_numbers_sizes_and_seeds_reuse_the_kernel():
    amil.solve(gbm(0.11, 0.21), states(40, 1), [0, 1], growth_bounded(0.013), engine="fused")
    kernels = set(cache._cache)
    amil.solve(gbm(0.12, 0.33), states(99, 3), [0, 1, 2], growth_bounded(0.017), engine="fused")
    assert set(cache._cache) == kernels


def test_auto_compiles_only_where_it_pays_and_says_why():
    assert amil.solve(gbm(), states(1000, 1), [0, 1]).engine == "fused"
    short = amil.solve(gbm(), states(2, 1), [0, 0.003], dt=1e-3)
    assert short.engine == "eager"
    assert "compiling would take longer" in repr(short)


@pytest.mark.parametrize(
    ("drift", "reason"),
    [
        (lambda t, y: -float(t) * y, "reads t into Python"),
        (lambda t, y: y.mean(0) - y, "mean in f couples the rows"),
        (lambda t, y: torch.randn_like(y), "random numbers"),
        (lambda t, y: torch.special.bessel_j0(y), "no operation special_bessel_j0"),
        (lambda t, y: y.scatter(1, y[:, :1].long() * 0, 2.0, reduce="add"), "no scatter with"),
    ],
)
def test_fused_refuses_with_the_reason(drift, reason):
    arguments = with_drift(drift), states(3, 1), [0, 0.1]
    with pytest.raises(ValueError, match=reason):
        amil.solve(*arguments, engine="fused")
    assert reason in repr(amil.solve(*arguments))


def test_the_path_clock_is_refused_where_it_would_be_wrong():
    for drift in (lambda t, y: y.mean(0) - y, lambda t, y: -float(t) * y):
        with pytest.raises(ValueError, match='clock="path" is not possible'):
            amil.solve(with_drift(drift), states(3, 1), [0, 0.1], clock="path")


def test_a_dependence_hidden_from_torch_is_not_frozen():
    def drift(t, y):
        with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
            return -y.clone()

    sol = amil.solve(with_drift(drift, 0), states(3, 1), [0, 1])
    assert_close(sol.ys[-1], math.exp(-1), 1e-3)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names x86 targets")
@pytest.mark.parametrize("cpu", ["haswell", "x86-64"])
def test_narrower_targets(cpu, monkeypatch):
    monkeypatch.setenv("AMIL_TORCH_CPU", cpu)
    agree(*paper("planar_noncommutative", 21))
    agree(with_drift(lambda t, y: y.sin() - y.exp() + (1 + y * y) ** 0.3), states(21, 2))


def test_ctrl_c_stops_a_kernel_that_has_work_left(monkeypatch, request):
    arguments = gbm(0, 0.1), states(2**15, 1), [0, 1]
    amil.solve(*arguments, growth_bounded(1e-2), engine="fused")
    call, shares_begun = Kernel._call, []
    # A background job ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def interrupted_call(kernel, frame):
        _thread.interrupt_main()
        call(kernel, frame)
        shares_begun.append(int(frame["next_task"][0]) / frame["tasks"])

    with monkeypatch.context() as patch, threads(1), pytest.raises(KeyboardInterrupt):
        patch.setattr(Kernel, "_call", interrupted_call)
        amil.solve(*arguments, growth_bounded(1e-5), engine="fused")
    assert len(shares_begun) == 1 and shares_begun[0] < 1
    assert amil.solve(*arguments, growth_bounded(1e-2), engine="fused").ys.isfinite().all()


def test_solves_from_several_threads():
    results = {}

    def work(i):
        results[i] = amil.solve(gbm(0.1 * i), states(50, 1), [0, 1], seed=i, engine="fused").ys

    workers = [threading.Thread(target=work, args=(i,)) for i in range(4)]
    for action in (threading.Thread.start, threading.Thread.join):
        for worker in workers:
            action(worker)
    for i in range(4):
        assert torch.equal(results[i], amil.solve(gbm(0.1 * i), states(50, 1), [0, 1], seed=i).ys)


def test_a_kernel_does_not_depend_on_what_was_compiled_before(no_stored_kernels):
    a, b = double([0.3, 0.7]), double([1.1, 0.9])

    def ys(g):
        cache._cache.clear()
        return amil.solve(amil.SDE(lambda t, y: -y, g), states(50, 1, 2), [0, 1], seed=0).ys

    first = ys(lambda t, y: (a * y).sin() * (b * y).cos())
    ys(lambda t, y: (b * y).cos() * (a * y).sin())
    assert torch.equal(first, ys(lambda t, y: (a * y).sin() * (b * y).cos()))


def test_another_process_gets_the_same_bits():
    job = (*paper("planar_noncommutative", 20), TS, growth_bounded(2**-6), None, 3, 0, "fused")
    code = "import sys, pickle, amil_torch\njob = pickle.load(sys.stdin.buffer)\n"
    code += "print(amil_torch.solve(*job).ys.tolist())"
    printed = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(job), capture_output=True, check=True
    )
    assert printed.stdout.decode().strip() == str(amil.solve(*job).ys.tolist())


@both_engines
def test_every_tensor_is_made_on_the_device_of_the_state(engine):
    sde, y0 = paper("planar_noncommutative", 5)
    y0.requires_grad_()
    noises = [None, amil.BrownianLattice(0, 1, (5, 2), cells=256)]
    expected = [
        amil.solve(sde, y0, [0, 1], growth_bounded(2**-4), x, 1, engine=engine).ys for x in noises
    ]
    with torch.device("meta"):  # A tensor made without a device would now be a meta tensor.
        for noise, ys in zip(noises, expected, strict=True):
            sol = amil.solve(
                sde, y0, [0, 1], growth_bounded(2**-4), noise, 1, engine=engine, record_steps=True
            )
            sol.ys.sum().backward()
            assert torch.equal(sol.ys, ys)


def test_areas_are_drawn_on_a_device_without_data():
    increment = amil.levy_area("foster").sample(torch.empty(4, 3, device="meta"), 0.1, seed=0)
    assert increment.iterated_integrals().is_meta


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("gradient", ["backprop", "adjoint"])
@pytest.mark.parametrize("name", amil.problems.names())
def test_cuda_gives_the_paths_and_gradients_of_the_cpu(name, gradient):
    sde, y0 = paper(name, 20)
    results = []
    for device in ("cpu", "cuda"):
        start = y0.to(device, copy=True).requires_grad_()
        ys = amil.solve(sde, start, TS, growth_bounded(2**-5), seed=0, gradient=gradient).ys
        assert ys.device.type == device
        results.append(torch.cat([ys[-1], *torch.autograd.grad(ys.sum(), start)]).cpu())
    assert_close(*results, 1e-8)


def test_draws_of_other_threads_are_not_blamed_on_the_model():
    others = [threading.Thread(target=random.random) for _ in range(3)]

    def interrupted_at_first():
        if others:
            others[-1].start()
            others.pop().join()
        return "result"

    assert Snapshot().watch(interrupted_at_first) == ("result", False)
    assert Snapshot().watch(random.random)[1]
