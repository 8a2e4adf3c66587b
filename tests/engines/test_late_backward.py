"""The backward kernel is built in the first backward pass, whatever followed the solve."""

import contextlib

import pytest
import torch
from torch.testing import assert_close

import amil_torch as amil
from amil_torch.compiler.cpu import cache
from amil_torch.compiler.cpu.jit import compiled
from amil_torch.compiler.ir.graph import Unsupported
from amil_torch.engines.fused import solve as fused


@pytest.fixture(autouse=True)
def no_kernels(monkeypatch, no_stored_kernels):
    monkeypatch.setattr(cache, "_cache", type(cache._cache)())


def growth(solver):
    """Each step multiplies y by 1 + rate h, so y(1) has a closed form."""
    rate = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    y0 = torch.ones(3, 1, dtype=torch.float64, requires_grad=True)
    sde = amil.SDE(lambda t, y: rate * y, lambda t, y: 0 * y)
    return amil.solve(sde, y0, [0, 1], solver, engine="fused").ys[-1].sum(), rate, y0


def assert_right(rate, y0):
    assert_close(rate.grad.item(), 3 * 1.125**3)
    assert_close(y0.grad, torch.full_like(y0, 1.125**4))


def refuse(*args, **kwargs):
    raise Unsupported("of a test")


def test_only_a_backward_pass_builds_it(monkeypatch):
    built, write = [], fused.write_backward
    monkeypatch.setattr(fused, "write_backward", lambda *x, **y: built.append(write(*x, **y)))
    for count in (0, 1):
        loss, *leaves = growth(amil.FixedStep("euler", 0.25))
        assert len(built) == count
        loss.backward()
        assert len(built) == 1
        assert_right(*leaves)


@pytest.mark.parametrize("refused", [False, True], ids=["compiled", "refused"])
def test_changes_after_the_solve_do_not_reach_the_gradient(monkeypatch, refused):
    if refused:
        monkeypatch.setattr(fused, "write_backward", refuse)
    solver = amil.FixedStep("euler", 0.25)
    growth(solver)  # The next solve then has no trace of its own.
    loss, rate, y0 = growth(solver)
    solver.scheme = amil.scheme("tmil")
    with torch.no_grad():
        rate += 1
    loss.backward()
    assert_right(rate, y0)


@contextlib.contextmanager
def in_float64():
    torch.set_default_dtype(torch.float64)
    yield
    assert torch.get_default_dtype() == torch.float64
    torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(
    "context", [torch.inference_mode, lambda: torch.autocast("cpu"), in_float64]
)
def test_it_is_the_kernel_that_the_solve_would_have_built(monkeypatch, context):
    def text(late):
        cache._cache.clear()
        monkeypatch.setattr(fused.TracedStep, "can_wait", late)
        a = torch.eye(2).add(0.1).requires_grad_()
        sde = amil.SDE(lambda t, y: -y @ a, lambda t, y: y.sin())
        solver = amil.FixedStep("milstein", 0.5)
        loss = amil.solve(sde, torch.ones(3, 2), [0, 1], solver, seed=0, engine="fused").ys.sum()
        with context():
            loss.backward()
        return a.grad.tolist(), sorted(texts[-2:])

    texts = []
    monkeypatch.setattr(
        "amil_torch.compiler.cpu.builder.compiled",
        lambda source, target: texts.append(source) or compiled(source, target),
    )
    assert text(late=True) == text(late=False)
