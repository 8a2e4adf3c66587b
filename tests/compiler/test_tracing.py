"""Ordinary models that a trace could get wrong. Each is held to a closed form or to the oracle."""

import math
import threading

import numpy as np
import oracle
import pytest
import torch
from helpers import assert_close, double, states
from torch import nn
from torch.nn import functional
from torch.utils import _python_dispatch, dlpack

import amil_torch as amil
from amil_torch.api.validation import schedule_of
from amil_torch.model.coefficients import Coefficients
from amil_torch.model.user import UserModel

pytestmark = pytest.mark.usefixtures("replaying")
STEPS = 8
DOSES, TABLE = double([0, 0.25, 0.5]), torch.arange(5).double()
Y0 = double([[0.2, 0.9], [0.4, -0.3], [0.1, 0.6], [0.3, 0.5]])
DW = oracle.increments(STEPS, *Y0.shape)


def still(t, y):
    return 0 * y


def noisy(f):
    return amil.SDE(f, lambda t, y: 0.3 * y)


def solved(sde, y0=Y0, scheme="milstein", **options):
    """Each path gets its own column of times, so that a function of t is replayed if it can be."""
    ts = double([[0], [1]]).expand(2, len(y0))
    noise = amil.BrownianLattice.from_increments(DW, 0, 1)
    return amil.solve(sde, y0, ts, amil.FixedStep(scheme, 1 / STEPS), noise, **options)


def coefficients(sde, y0=Y0, distrust=None):
    schedule = schedule_of([0, 1], y0)
    return Coefficients(UserModel(sde, y0), schedule, y0, False, distrust)


def quarter(t):
    return (4 * t).long().clamp(max=3)


def neighbours(t, y):
    return TABLE[None][:, [quarter(t), quarter(t) + 1]].mean(1) + 0 * y


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda t, y: len(DOSES[t >= DOSES]) + 0 * y, 2.25),
        (lambda t, y: 0 * y if len(y[y >= 0.5]) else 1 + 0 * y, 0.5),
        (neighbours, 2.0),
        (lambda t, y: TABLE[torch.LongTensor([quarter(t)])] + 0 * y, 1.5),
        (lambda t, y: torch.Tensor([t >= 0.5]) + 0 * y, 0.5),
        (lambda t, y: TABLE[1:4][t >= DOSES].sum() + 0 * y, 4.0),
    ],
)
def test_values_that_reach_python_give_the_exact_integral(f, expected):
    ys = amil.sdeint(amil.SDE(f, still), states(4, 0), [0, 1], dt=2**-5)
    assert_close(ys[-1], expected, 0.03)  # A step may meet each jump early or late.


def rebound(t, y):
    x = torch.zeros(())
    x.data = t
    return x - y


LEAKS = {
    "nonzero": lambda t, y: (t >= DOSES).nonzero().shape[0] - y,
    "where": lambda t, y: torch.where(y > 0.7)[0].numel() / 8 - y,
    "masked_select": lambda t, y: DOSES.masked_select(t >= DOSES).numel() - y,
    "unique": lambda t, y: len(torch.maximum(DOSES, t).unique()) - y,
    "bincount": lambda t, y: len(torch.bincount(quarter(t)[None])) - y,
    "repeat_interleave": lambda t, y: len(TABLE.repeat_interleave(quarter(t))) / 5 - y,
    "sparse": lambda t, y: (t - DOSES).relu().to_sparse().indices().shape[1] - y,
    "tuple": lambda t, y: y.new_tensor((t, 1.0)) - y,
    "nested list": lambda t, y: torch.as_tensor([[t, 2 * t]]) - y,
    "keyword": lambda t, y: torch.tensor(data=[t, t]) - y,
    "index list": lambda t, y: TABLE[[quarter(t)],] - y,
    "slice": lambda t, y: TABLE[: quarter(t) + 1].sum() - y,
    "DoubleTensor": lambda t, y: torch.DoubleTensor([t, 1]) - y,
    "new": lambda t, y: y.new([t, 1]) - y,
    "__index__": lambda t, y: [0.0, 3.0, 1.0, 2.0][quarter(t)] - y,
    "range": lambda t, y: sum(range(quarter(t))) - y,
    "size": lambda t, y: torch.ones(quarter(t)).sum() - y,
    "arange": lambda t, y: torch.arange(quarter(t)).sum() - y,
    "math": lambda t, y: math.floor(4 * t) - y,
    "contains": lambda t, y: float(quarter(t) in TABLE[2:]) - y,
    "numpy": lambda t, y: float(np.interp(t, [0, 0.5, 1], [0, 0, 1])) - y,
    "storage": lambda t, y: quarter(t).untyped_storage()[0] - y,
    "dlpack": lambda t, y: dlpack.from_dlpack(dlpack.to_dlpack(t + 0)) - y,
    "data": rebound,
}


@pytest.mark.parametrize("f", LEAKS.values(), ids=list(LEAKS))
def test_a_leak_is_found_by_the_trace_itself(f):
    assert not coefficients(noisy(f)).inspection.traceable
    assert_close(solved(noisy(f)).ys[-1], oracle.solve(noisy(f), Y0, DW))


INDEX, MASK = torch.tensor([[0], [1], [1], [0]]), Y0 > 0.35


def masked(t, y):
    x = t * y
    x[MASK] = 0.3
    return x


SAFE = {
    "templates": lambda t, y: TABLE[:2].to(y).expand_as(y) * t.type_as(y) + y.new_tensor([1, 2]),
    "descriptions": lambda t, y: y.view(y.size(0), -1) * t / y.dim() * y.is_floating_point(),
    "unchanged": lambda t, y: functional.dropout(y.contiguous().double(), training=False) * t,
    "attributes": lambda t, y: (y.T * t).mT.real,
    "unpacked": lambda t, y: torch.stack([t * column for column in y.T][::-1], 1),
    "as_tensor": lambda t, y: torch.as_tensor(t).sin() - torch.atleast_2d(y),
    "searchsorted": lambda t, y: TABLE[torch.searchsorted(DOSES, t[None])] - y,
    "embedding": lambda t, y: functional.embedding(quarter(t), Y0) - y,
    "gather": lambda t, y: -t * y.gather(1, INDEX).expand_as(y),
    "take_along_dim": lambda t, y: t * y.take_along_dim(torch.cat([INDEX, 1 - INDEX], 1), 1),
    "gather from a table": lambda t, y: (t * Y0).gather(1, INDEX) - y,
    "gather integers": lambda t, y: t * (4 * Y0).long().gather(1, y.argmax(1, True)) - y,
    "mask for each path": masked,
}


@pytest.mark.parametrize("f", SAFE.values(), ids=list(SAFE))
def test_safe_idioms_keep_the_path_clock(f):
    sol = solved(noisy(f), engine="eager")
    assert sol.clock == "path"
    assert_close(sol.ys[-1], oracle.solve(noisy(f), Y0, DW))


def test_a_mask_for_each_path_compiles():
    assert_close(solved(noisy(masked), engine="fused").ys[-1], oracle.solve(noisy(masked), Y0, DW))


def test_a_short_gather_reads_another_row():
    sde = noisy(lambda t, y: t * y.gather(1, INDEX[:1]) - y)
    assert_close(solved(sde).ys[-1], oracle.solve(sde, Y0, DW))


def unseen(t):
    """Stands for an extension that reads a tensor's memory."""
    with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
        return float(t)


def switched(t, y):
    return float(unseen(t) >= 0.5) - y


def test_real_calls_expose_what_no_trace_can_see():
    model = coefficients(noisy(switched))
    assert model.mismatch([(0.25, Y0)]) is None
    assert "f departs from its trace at t = 0.75" in model.mismatch([(0.25, Y0), (0.75, Y0)])
    distrusted = coefficients(noisy(switched), distrust="it misled")
    assert distrusted.inspection.obstacle == "it misled"
    assert distrusted.mismatch([(0.75, Y0)]) is None


@pytest.mark.parametrize("engine", ["auto", "eager"])
def test_a_solve_that_its_trace_misled_runs_again(engine):
    sol = solved(noisy(switched), engine=engine)
    assert "departs from its trace" in repr(sol)
    assert_close(sol.ys[-1], oracle.solve(noisy(switched), Y0, DW), 1e-8)


def test_a_replay_that_raises_gives_way_to_real_calls(monkeypatch):
    def fail(*args):
        raise RuntimeError("no batching rule")

    monkeypatch.setattr(torch, "vmap", fail)
    sde = noisy(lambda t, y: t - y)
    sol = solved(sde, engine="eager")
    assert "no batching rule" in repr(sol)
    assert_close(sol.ys[-1], oracle.solve(sde, Y0, DW), 1e-8)


def test_a_model_that_is_called_gets_the_true_time():
    def pulse(t, y):  # Too brief for the check after the solve to count on meeting it.
        return float(unseen(t) == 3 / STEPS) - y

    noise = amil.BrownianLattice.from_increments(DW, 0, 1)
    solver, sde = amil.FixedStep("milstein", 1 / STEPS), noisy(pulse)
    ys = amil.solve(sde, Y0, [0, 1], solver, noise, engine="eager").ys
    assert_close(ys[-1], oracle.solve(sde, Y0, DW), 1e-8)


def test_the_check_raises_no_false_alarm_and_draws_nothing():
    model = coefficients(amil.SDE(lambda t, y: y.log() / (1 - t), lambda t, y: (1e3 * y).exp()))
    wild = double([[math.nan, 1], [math.inf, 0], [-1, 0], [1e300, 1e-300]])
    assert model.mismatch([(0.3, wild), (1.0, -Y0)]) is None
    late = coefficients(noisy(lambda t, y: torch.rand_like(y) if unseen(t) > 0.5 else y))
    before = torch.get_rng_state()
    assert late.mismatch([(0.75, Y0)])
    assert torch.equal(torch.get_rng_state(), before)


def force(potential):
    @torch.enable_grad()
    def f(t, y):
        x = y.detach().requires_grad_()
        return -torch.autograd.grad(potential(x).sum(), x)[0]

    return f


@pytest.mark.parametrize(
    "potential",
    [lambda x: x[:, 0] * x[:, 1:].sum(1), lambda x: functional.layer_norm(x, [2], eps=1) * x],
)
def test_the_check_passes_a_model_that_uses_autograd(potential):
    model = coefficients(noisy(force(potential)))
    assert model.inspection.traceable
    assert model.mismatch([(0.5, -Y0)]) is None


def reusing(shape, compute):
    buffer = np.empty(shape)

    def function(t, y):
        buffer[...] = compute(y.detach().numpy())
        return torch.from_numpy(buffer)

    return function


def test_numpy_functions_that_reuse_their_buffers():
    sde = amil.SDE(reusing(Y0.shape, np.cos), reusing(Y0.shape, np.sin))
    expected = oracle.solve(amil.SDE(lambda t, y: y.cos(), lambda t, y: y.sin()), Y0, DW)
    assert_close(solved(sde).ys[-1], expected, 1e-8)


def test_a_write_to_the_state_through_numpy_is_noticed():
    def f(t, y):
        return torch.from_numpy(np.negative(y.numpy(), out=y.numpy()))

    assert coefficients(noisy(f)).inspection.writes_state
    assert not coefficients(noisy(still)).inspection.writes_state


WEIGHT = nn.Parameter(double([0.5, 0.25]))
WITHOUT_AUTOGRAD = {
    "overwritten": (lambda t, y: y.tanh().sub_(y), lambda t, y: y.tanh() - y),
    "out": (lambda t, y: torch.sin(y, out=torch.empty_like(y)), lambda t, y: y.sin()),
    "out with a parameter": (
        lambda t, y: torch.mul(y, WEIGHT, out=torch.empty_like(y)),
        lambda t, y: y * WEIGHT,
    ),
    "no derivative": (lambda t, y: y * y.heaviside(DOSES[0]), lambda t, y: y.relu()),
    "parameter in numpy": (
        lambda t, y: torch.from_numpy((WEIGHT * y).numpy()),
        lambda t, y: WEIGHT * y,
    ),
    "parameter clamped": (lambda t, y: WEIGHT.clamp_(min=0) * y, lambda t, y: WEIGHT * y),
}


@pytest.mark.parametrize(("g", "twin"), WITHOUT_AUTOGRAD.values(), ids=list(WITHOUT_AUTOGRAD))
@torch.no_grad()
def test_models_that_work_only_without_autograd(g, twin):
    expected = oracle.solve(amil.SDE(twin, twin), Y0, DW)
    assert_close(solved(amil.SDE(g, g), engine="eager").ys[-1], expected, 1e-7)


@torch.no_grad()
def test_the_probe_of_stiffness_needs_no_autograd():
    f, _ = WITHOUT_AUTOGRAD["overwritten"]
    ys = amil.sdeint(amil.SDE(f, still), torch.ones(4, 1), [0, 1], dt=0.1)
    assert_close(ys[-1], 0.82, 0.005)


def test_probes_beyond_the_domain_do_not_fail_a_solve():
    def g(t, y):
        if (y > 1).any() or t > 0.9:
            raise ValueError("outside the table")
        return 0.01 * y

    y0, sde = torch.ones_like(Y0), amil.SDE(lambda t, y: -y, g)
    assert coefficients(sde, y0).structure.elementwise
    expected = oracle.solve(sde, y0, DW, milstein=False)
    assert_close(solved(sde, y0, "euler").ys[-1], expected)


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.view_as(x)

    @staticmethod
    def backward(ctx, gradient):
        return -gradient


class Rounded(Reversed):
    @staticmethod
    def forward(ctx, x):
        return x.round()


class Silenced(Reversed):
    @staticmethod
    def forward(ctx, x):
        return torch.zeros_like(x)


def hooked(x):
    if x.requires_grad:
        x.register_hook(lambda gradient: 3 * gradient)
    return x


def overwritten_without_grad(x):
    x = x.clone()
    with torch.no_grad():
        x.mul_(2)
    return x


GRADIENT_EDITS = {
    "no_grad": torch.no_grad()(torch.sin),
    "in place under no_grad": overwritten_without_grad,
    "detach": torch.Tensor.detach,
    "data": lambda x: x.data,
    "reversed": Reversed.apply,
    "straight through": Rounded.apply,
    "constant forward": Silenced.apply,
    "hook": hooked,
}


@pytest.mark.parametrize("gradient", ["backprop", "adjoint"])
@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("edit", GRADIENT_EDITS.values(), ids=list(GRADIENT_EDITS))
def test_edited_gradients_of_time_and_a_parameter(edit, timed, gradient):
    p = double(1.4).requires_grad_()
    sde = noisy(lambda t, y: p * (edit(p * t) if timed else t * edit(p * 1)) - y)
    ours = solved(sde, engine="eager", gradient=gradient).ys[-1]
    found, expected = (
        torch.autograd.grad(y.sum(), p)[0] for y in (ours, oracle.solve(sde, Y0, DW))
    )
    assert_close(found, expected)


def test_no_kernel_differentiates_through_no_grad():
    p = double(0.4).requires_grad_()
    sde = noisy(lambda t, y: p * torch.no_grad()(torch.mul)(p, t) - y)
    with pytest.raises(ValueError, match="bypasses autograd"):
        solved(sde, engine="fused")


HOLDERS = {
    "ParameterList": nn.ParameterList,
    "list": list,
    "dict": lambda rates: dict(enumerate(rates)),
    "modules": lambda rates: nn.ModuleList(nn.ParameterList([rate]) for rate in rates),
}


@pytest.mark.parametrize("hold", HOLDERS.values(), ids=list(HOLDERS))
def test_the_adjoint_reaches_parameters_that_are_used_late(hold):
    rates = [nn.Parameter(double(0.5)) for _ in range(400)]
    held = hold(rates)

    def f(t, y):
        rate = held[int(400 * t)]
        return (rate[0] if isinstance(rate, nn.Module) else rate) - y

    used, sde = rates[:: 400 // STEPS], noisy(f)
    found = torch.autograd.grad(solved(sde, gradient="adjoint").ys[-1].sum(), used)
    expected = torch.autograd.grad(oracle.solve(sde, Y0, DW).sum(), used)
    assert_close(torch.stack(found), torch.stack(expected))


EXPANSIONS = {
    "expand": lambda p: (rate := p.expand(4, 2), lambda: rate),
    "broadcast_tensors": lambda p: (rate := torch.broadcast_tensors(p, Y0)[0], lambda: rate),
    "viewed in the model": lambda p: (rate := p[:, None].expand(2, 4), lambda: rate.T),
    "leaf": lambda p: (rate := p.detach().expand(4, 2).requires_grad_(), lambda: rate[:]),
    "in the model": lambda p: (p, lambda: p.expand(4, 2)),
}


@pytest.mark.parametrize("engine", ["eager", "fused"])
@pytest.mark.parametrize("expand", EXPANSIONS.values(), ids=list(EXPANSIONS))
def test_gradients_by_expanded_parameters(expand, engine):
    wanted, rate = expand(double([0.7, -0.2]).requires_grad_())
    sde = noisy(lambda t, y: rate() * t * y)
    ends = solved(sde, engine=engine).ys[-1], oracle.solve(sde, Y0, DW)
    assert_close(*(torch.autograd.grad(y.sum(), wanted)[0] for y in ends))


BAKED = {
    "signed zero": (lambda c, y: torch.atan2(y.abs() * c, -y.abs()), 0.0, -0.0),
    "signed fill": (lambda c, y: torch.atan2(torch.full_like(y, c), -y.abs()), 0.0, -0.0),
    "signed entries": (lambda c, y: torch.atan2(c, -y.abs()), double([0, 0]), -double([0, 0])),
    "signed rows": (lambda c, y: torch.atan2(c, -y.abs()), 0 * Y0.abs(), 0 * Y0),
    "equal rows": (lambda c, y: c * y, torch.ones_like(Y0), Y0),
    "zeros": (lambda c, y: c * y, double([0, 3]), double([3, 0])),
    "indices": (lambda c, y: y[:, c], torch.tensor([0, 1]), torch.tensor([1, 0])),
    "folded": (lambda c, y: c * y, 0.5, 2.0),
}


@pytest.mark.parametrize(("f", "first", "second"), BAKED.values(), ids=list(BAKED))
def test_what_is_baked_in_is_part_of_the_key(f, first, second):
    models = [noisy(lambda t, y, c=c: t * f(c, y)) for c in (first, second)]
    assert coefficients(models[0]).key != coefficients(models[1]).key
    for sde in models:
        assert_close(solved(sde, engine="eager").ys[-1], oracle.solve(sde, Y0, DW))


def test_equal_numbers_of_different_types_have_different_keys():
    keys = {coefficients(noisy(lambda t, y, c=c: y * c)).key for c in (1, 1.0, True)}
    assert len(keys) == 3


def test_overlapping_solves_leave_torch_compile_on():
    graphs, entered, released = [], [threading.Event() for _ in "ab"], threading.Event()
    compiled = torch.compile(lambda x: x + 1, backend=lambda graph, _: graphs.append(1) or graph)

    def solve(mine, awaited):
        def f(t, y):
            mine.set()
            awaited.wait(60)
            return -y

        coefficients(noisy(f))

    first = threading.Thread(target=solve, args=entered)
    second = threading.Thread(target=solve, args=(entered[1], released))
    first.start()
    entered[0].wait(60)
    second.start()
    first.join()
    released.set()
    second.join()
    compiled(Y0)
    assert graphs
    assert not _python_dispatch.is_in_torch_dispatch_mode()


def test_the_model_keeps_the_autocast_state_of_the_call():
    seen, y = [], torch.ones(4, 2)
    sde = noisy(lambda t, y: seen.append((y @ torch.eye(2)).dtype) or y)
    uncast = UserModel(sde, y)
    with torch.autocast("cpu", torch.bfloat16):
        cast = UserModel(sde, y)
        uncast.f(y[0, 0], y)
    cast.f(y[0, 0], y)
    assert seen == [torch.float32, torch.bfloat16]


def test_a_replay_under_autocast_adds_up_gradients_in_full_precision():
    net, y = nn.Linear(2, 2), torch.ones(4, 2)
    with torch.autocast("cpu", torch.bfloat16):
        user = UserModel(noisy(lambda t, y: t * net(y)), y)
    model = Coefficients(user, schedule_of([0, 1], y), y, False)
    t, row = torch.full((4, 1), 0.25).double(), torch.arange(4)[:, None]
    sum(model.evaluate("f", t, y, row).sum() for _ in range(320)).backward()
    assert model.inspection.obstacle is None
    assert_close(net.bias.grad, 320, 1e-6)
