"""The eager engine's short cuts must not change its answers."""

import warnings

import oracle
import pytest
import torch
from helpers import area_model, assert_close, double, states
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

import amil_torch as amil
from amil_torch.model import backward
from amil_torch.model.derivatives import Autograd

WEIGHTS = double([[1, 2, -1], [-3, 0.5, 2], [0.3, 1, -0.7]])


def with_every_batchable_operation(y):
    x = torch.addmm(WEIGHTS[0], y, WEIGHTS).tanh() @ WEIGHTS
    x = torch.addcmul(1 - x.sigmoid(), x.sin(), -x.cos()) / (2 + x**2).sqrt()
    for name in ("softplus", "silu", "gelu", "elu", "leaky_relu", "relu"):
        x = getattr(functional, name)(x) - 0.4 * y
    x = x.softmax(1) + x.abs().log1p() + (1 + x.exp()).log().reciprocal() + x.clamp(-0.1, 0.1)
    x = torch.where(y > 0, x.flip(1), x.roll(1, 1)).clamp_min(0.1) - x.mean(1, keepdim=True)
    x = torch.cat([*x.split(2, 1)[::-1], *x.split([1, 2], 1)], 1)[:, 1:4].t().t()
    x = torch.stack([x.unbind(1)[0], x[:, 1].repeat(1), x.sum(1)], 1)[...].float().double()
    matrix = torch.diag_embed(x) + x.unsqueeze(2).expand(-1, 3, 3) @ (y[:, :, None] * WEIGHTS)
    return matrix.transpose(1, 2).reshape(-1, 9, 1).squeeze(2).view(-1, 3, 3).permute(0, 2, 1)


def without_a_batching_rule(y):
    return y.unfold(1, 2, 1).prod(2).sum(1)[:, None, None].erf() * WEIGHTS


@pytest.mark.parametrize("differentiable", [False, True])
@pytest.mark.parametrize(
    ("g", "calls"), [(with_every_batchable_operation, 2), (without_a_batching_rule, 4)]
)
def test_the_products_of_all_columns_at_once(g, calls, differentiable, monkeypatch):
    made, product = [], backward.product
    monkeypatch.setattr(backward, "product", lambda *args: made.append(1) or product(*args))
    y = torch.randn(4, 3, dtype=torch.float64, requires_grad=differentiable)
    directions = torch.randn(4, 3, 3, dtype=torch.float64)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        slope = Autograd(g, y, differentiable=False)
        found = torch.stack(list(slope.jvp_of_columns(directions)), 2)
    assert len(made) == calls
    slopes = oracle.slopes(lambda t, y: g(y), 0, y)
    expected = torch.einsum("bdie,bei->bdi", slopes, directions)
    assert_close(found, expected, 1e-5)
    if differentiable:
        assert_close(*(torch.autograd.grad(x.sum(), y)[0] for x in (found, expected)), 1e-5)


def test_general_noise_under_a_checkpoint():
    sde = amil.SDE(lambda t, y: -y, lambda t, y: 0.3 * y[:, :, None].sin() * WEIGHTS, "general")
    solver, y0 = amil.FixedStep("milstein", 0.1), states(2, 1, 2, 3).requires_grad_()

    def end(y):
        return amil.solve(sde, y, [0, 0.2], solver, seed=0, engine="eager").ys[-1].sum()

    ends = checkpoint(end, y0, use_reentrant=False), end(y0)
    assert_close(*(torch.autograd.grad(x, y0)[0] for x in ends))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_runs_of_fixed_steps_give_the_bits_of_single_steps(dtype):
    sde = amil.SDE(lambda t, y: t.cos() - y, area_model().g, "general")
    y0, ts = states(3, 1, 2, dtype=dtype), [0, 0.013, 0.3, 0.31, 1.2]
    solver = amil.FixedStep("milstein", 0.01, "foster")
    by_runs, singly = (
        amil.solve(sde, y0, ts, solver, seed=0, engine="eager", record_steps=record)
        for record in (False, True)
    )
    assert torch.equal(by_runs.ys, singly.ys) and torch.equal(by_runs.n_steps, singly.n_steps)


def test_a_late_stiff_spell_is_found_within_a_long_run():
    sde = amil.SDE(lambda t, y: -torch.where(t > 0.5, 750, 1) * y, lambda t, y: 1 + 0 * y)
    with pytest.warns(amil.AmilWarning, match="rate of about 750"):
        amil.solve(sde, states(4, 1), [0, 1], amil.FixedStep("euler", 0.002), engine="eager")


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_users_area_generator_sees_the_true_step(adaptive):
    class Cubic(amil.LevyArea):
        def forward(self, h, dW, normals, terms):
            return h[:, :, None] ** 3 * double([[0, 1], [-1, 0]])

    def end(area):
        solver = amil.FixedStep("milstein", 0.25, area)
        if adaptive:
            solver = amil.AdaptiveMilstein(amil.RateBounded(0.25, theta=9), levy_area=area)
        return amil.solve(area_model(), states(2, 0, 0), [0, 1], solver, seed=0, engine="eager").ys

    assert_close((end(Cubic()) - end("zero"))[-1, :, 1], 4 * 0.25**3)
