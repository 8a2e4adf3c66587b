"""Solves under torch.compile, torch.func, forward mode and torch.autograd.functional."""

import pytest
import torch
import torchsde
from helpers import all_modes, assert_close, double, growth_bounded, states
from torch.autograd import forward_ad, functional

import amil_torch as amil

POINT = double([1, 0.2])


def cubic(parameters):
    return amil.SDE(lambda t, y: -parameters[0] * y**3, lambda t, y: parameters[1] * y)


def ends(parameters, **mode):
    sol = amil.solve(cubic(parameters), states(2, 9), [0, 1], growth_bounded(2**-6), seed=0, **mode)
    assert sol.n_backstop.all()
    return sol.ys[-1, :, 0]


@pytest.fixture(scope="module")
def jacobian():
    return functional.jacobian(lambda x: ends(x, engine="eager"), POINT)


@all_modes
@pytest.mark.filterwarnings("ignore:Dynamo detected a call to a .functools.lru_cache")
def test_a_compiled_training_step_gets_the_same_gradient(mode, jacobian):
    @torch.compile(backend="eager")
    def step(half):
        ends(2 * half, **mode).sum().backward()

    half = (POINT / 2).requires_grad_()
    step(half)
    assert_close(half.grad, 2 * jacobian.sum(0), 1e-9)


def test_sdeint_runs_in_a_compiled_function_and_on_a_compiled_model():
    def run(f):
        sde = amil.SDE(f, lambda t, y: 0.2 * y)
        return amil.sdeint(sde, states(2, 1), [0, 1], dt=0.1, options={"seed": 0})

    def drift(t, y):
        return -y.sin()

    assert_close(torch.compile(run, backend="eager")(drift), run(drift), 1e-12)
    assert_close(run(torch.compile(drift, backend="eager")), run(drift), 1e-12)


@all_modes
def test_vectorised_jacobian(mode, jacobian):
    found = functional.jacobian(lambda x: ends(x, **mode), POINT, vectorize=True)
    assert_close(found, jacobian, 1e-9)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script:DeprecationWarning")
def test_dual_tensors_are_refused_and_the_advice_works(jacobian):
    direction = double([1, -2])
    with forward_ad.dual_level(), pytest.raises(ValueError, match=r"functional\.jvp"):
        ends(forward_ad.make_dual(POINT, direction))
    _, found = functional.jvp(lambda x: ends(x, engine="fused"), POINT, direction)
    assert_close(found, jacobian @ direction, 1e-9)


@pytest.mark.parametrize("transform", [torch.func.jacrev, torch.func.jacfwd, torch.func.vmap])
def test_torch_func_is_refused(transform):
    with pytest.raises(ValueError, match=r"cannot run inside a torch\.func transform"):
        transform(ends)(POINT)


@pytest.mark.filterwarnings("ignore:.*torch.jit.trace", "ignore::torch.jit.TracerWarning")
def test_torchscript_tracing_is_refused():
    with pytest.raises(ValueError, match="leave the solve outside"):
        torch.jit.trace(ends, POINT)


def tangent(sdeint, **settings):
    bm = torchsde.BrownianInterval(
        0, 1, (2, 1), torch.float64, entropy=0, levy_area_approximation="space-time"
    )
    with forward_ad.dual_level():
        sde = cubic(forward_ad.make_dual(POINT, double([1, -2])))
        ys = sdeint(sde, states(2, 1), double([0, 1]), bm, dt=0.1, **settings)
        return forward_ad.unpack_dual(ys).tangent


@pytest.mark.filterwarnings("ignore:.*torch.jit.script:DeprecationWarning")
@pytest.mark.parametrize("settings", [{"method": "srk"}, {"adaptive": True}])
def test_torchsde_methods_keep_their_forward_mode(settings):
    expected = tangent(torchsde.sdeint, **settings)
    assert expected[-1].all()
    assert torch.equal(tangent(amil.sdeint, **settings), expected)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script:DeprecationWarning")
@pytest.mark.parametrize("sdeint", [amil.sdeint, amil.sdeint_adjoint])
@pytest.mark.parametrize("method", [None, "amil", "euler"])
def test_sdeint_refuses_forward_mode_for_the_methods_that_run_here(sdeint, method):
    with pytest.raises(ValueError, match=f"^{sdeint.__name__} has no forward-mode"):
        tangent(sdeint, method=method)
