"""Kernels with loops over long tensors, against plain torch."""

import math

import pytest
import torch
from helpers import allowing, assert_close, threads
from torch import nn
from torch.nn import functional

import amil_torch as amil
from amil_torch.compiler.cpu.builder import row_builder
from amil_torch.compiler.cpu.cache import cached
from amil_torch.compiler.frontend.arrays import flat, shaped
from amil_torch.compiler.frontend.lowering import lower
from amil_torch.compiler.ir import vectors
from amil_torch.errors import NotFusable
from amil_torch.model.derivatives import Traced
from amil_torch.rows import solve_linear, trace_call

F64 = torch.float64
H, STEPS = 2**-6, 6


def in_loops(function, *arguments):
    """The results of `function`, each (batch, k), from a kernel with vectors."""
    program, batch = trace_call(function, *arguments, name="map").program, len(arguments[0])

    def build(target):
        builder = row_builder(target)
        with vectors.loops(True), builder.tasks() as task:
            row = task * builder.lanes + builder.lane
            with builder.only(row < batch):
                loaded = [
                    shaped(vectors.load_flat(f"in{i}", row, x.shape[1], x.dtype), [x])[0]
                    for i, x in enumerate(program.tape.arguments)
                ]
                for i, nodes in enumerate(lower(program, loaded)):
                    builder.store(f"out{i}", row * nodes.size, flat([nodes]))
        return builder.compile(target)

    kernel = cached(("loops", program.key, batch), build)
    results = [torch.empty(batch, x.shape[1], dtype=x.dtype) for x in program.tape.outputs]
    buffers = {f"in{i}": x for i, x in enumerate(arguments)} | program.buffers()
    kernel.run(buffers | {f"out{i}": x for i, x in enumerate(results)}, -(-batch // kernel.lanes))
    return results


MATRIX = torch.linspace(-1, 1, 12 * 19, dtype=F64).view(19, 12).mul(9).sin()
KNOTS = torch.linspace(-2, 2, 21, dtype=F64)
EDGES = torch.randint(12, (2, 30), generator=torch.Generator().manual_seed(0))


def written_in_place(x):
    out = x * 2
    row = out.view(-1, 3, 4)[:, 1]
    out[:, 2:11] += x[:, :9].square()
    out[:, 0] = x[:, 5] * x[:, 7]
    out[x < -0.5] = 0.25
    return out.exp(), row


def of_complex(x):
    z, operator = torch.complex(x, x.roll(1, 1)), torch.complex(MATRIX, MATRIX.flip(0))
    value = functional.linear(z * z.conj().exp(), operator) + (z.mean(1) + z.norm(dim=1))[:, None]
    return torch.view_as_real(value), z.abs()


def extremes(x):
    x = x + (x.round() - x).detach()  # With ties.
    grid = x.view(-1, 3, 4)
    return x.amax(1), grid.amin(1), grid.max(2).values, x.min(1).values, x.argmax(1) * x[:, 0]


def cell(x, count):
    return (x.sigmoid() * count).long()


def searches(x):
    knots, own = MATRIX.flatten().sort().values.round(decimals=1), x.detach().exp().cumsum(1) - 5
    rounded, lines = x.detach().round(decimals=1), knots.view(19, 12)[:12]
    places = (
        torch.bucketize(rounded, knots) + torch.bucketize(rounded, knots[::20].clone(), right=True),
        torch.searchsorted(own, x.detach()) + torch.searchsorted(own, x.detach()[:, :1].clone()),
        torch.searchsorted(lines.contiguous(), rounded.T.contiguous(), right=True).T,
    )
    return [x * place for place in places]


def lookups(x):
    i = cell(x, 12)
    return (
        x * MATRIX[cell(x, 19), -1 - i] + MATRIX[i[:, 0]],
        x.gather(1, i).sin() + x.gather(1, i[:, :1]) + x[:, :3].gather(1, cell(x, 3)),
        x * (x > 0).gather(1, i) + x.float().detach().gather(1, i) + i.int().gather(1, i),
        x.scatter_add(1, i, x.cos()),
        x[:, :3].scatter_add(1, cell(x, 3), x),
        x.scatter(1, i[:, :1], x[:, 4:5].exp()) + x.scatter(1, i, x.detach().roll(1, 1)),
    )


OPERATIONS = {
    "moves": lambda x: (
        x.roll(2, 1) * x.flip(1),
        functional.pad(x, (1, 2), value=0.3).diff(dim=1),
        torch.cat([x[:, :1], x[:, ::2], x.sum(1, True), x[:, [3, 3, 0]].sin(), x], 1).tanh(),
        (x[:, None] - x[:, :, None]).tril().cos().mean(1),
    ),
    "products": lambda x: (
        functional.linear(x, MATRIX, MATRIX[:, 0]),
        (MATRIX[:3] @ x.T).T,
        x[:, :2] @ MATRIX[:2],
        x @ MATRIX[0],
        x.view(-1, 3, 4).mT @ x.view(-1, 3, 4).flip(2),
        x.view(-1, 2, 3, 2) @ x.view(-1, 2, 2, 3),
        x[:, :, None] @ x[:, None, :2],
    ),
    "reductions": lambda x: (
        *(x.norm(order, 1) for order in (1, 2, 3, math.inf)),
        x.var(1) + x.view(-1, 3, 4).std(1, correction=0).sum(1),
        (x > 0).sum(1) * x[:, 0] + (x > 1).any(1) + 2 * (x > -1.5).all(1),
    ),
    "normalised": lambda x: (
        x.view(-1, 3, 4).softmax(1),
        x.log_softmax(1) + 2 * x.logsumexp(1, True),
        functional.layer_norm(x, (12,), MATRIX[0], MATRIX[1]),
    ),
    "elementwise": lambda x: (
        torch.where(x > 0, x.abs() ** x[:, :1], x.float().double().detach() + x.erf()),
        (x * x).log1p() + (1e9 * x.detach().round()).sin(),
    ),
    "neighbours": lambda x: (
        functional.conv1d(x[:, None], MATRIX[:1, None, :3], padding=1),
        functional.conv1d(
            x.view(-1, 2, 6), MATRIX[:4, None, :2], MATRIX[5, :4], 2, 2, dilation=3, groups=2
        ),
        functional.conv2d(x.view(-1, 2, 2, 3), MATRIX[:3].view(3, 2, 3, 2), padding=(1, 0)),
        functional.conv1d(x.view(-1, 1, 4), MATRIX[:2, None, :2]),
        torch.cdist(x.view(-1, 6, 2), x[:, :8].cos().view(-1, 4, 2)),
        x.index_add(1, EDGES[0], (x[:, EDGES[1]] - x[:, EDGES[0]]).sin(), alpha=0.5),
    ),
    "unrolled": lambda x: (x.exp().cumsum(1).sqrt(), x.prod(1)),
    "extremes": extremes,
    "searches": searches,
    "lookups": lookups,
    "in place": written_in_place,
    "complex": of_complex,
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_operations_and_both_their_derivatives(name):
    def function(x):
        return torch.cat([part.reshape(len(x), -1) for part in OPERATIONS[name](x)], 1)

    def traced(x, v, u):
        slope = Traced(function, x)
        return slope.value, slope.jvp(v), slope.vjp(u)

    x, v = torch.randn(2, 11, 12, dtype=F64)
    u = torch.randn_like(function(x))
    slopes = torch.autograd.functional.jacobian(lambda x: function(x).sum(0), x)
    products = torch.einsum("ibj,bj->bi", slopes, v), torch.einsum("ibj,bi->bj", slopes, u)
    expected = function(x), *products
    for found, wanted in zip(in_loops(traced, x, v, u), expected, strict=True):
        assert_close(found, wanted)


def test_the_code_of_a_lookup_does_not_grow_with_the_state(monkeypatch, capsys):
    def function(x):
        i = torch.bucketize(x, KNOTS)
        return x.scatter_add(1, i, KNOTS[i - 1] * x.gather(1, i))

    monkeypatch.setenv("AMIL_TORCH_PRINT_KERNELS", "1")
    lines = []
    for d in (50, 500):
        x = torch.randn(3, d, dtype=F64)
        assert_close(in_loops(function, x)[0], function(x))
        lines.append(capsys.readouterr().err.count("\n"))
    assert 0 < lines[1] < 1.1 * lines[0]


def test_a_system_without_a_solution_gives_nan_in_its_own_row():
    def solved(diagonal):
        return solve_linear(lambda v: diagonal * v, torch.ones_like(diagonal))

    diagonal = 1 + torch.rand(3, 150, dtype=F64)
    diagonal[1, 7] = 0
    (found,) = in_loops(solved, diagonal)
    assert found[1].isnan().all()
    assert_close(found[::2], 1 / diagonal[::2])


def test_a_long_system_in_float32():
    def operator(v):
        return 9 * v - 2 * v.roll(1, 1) - 2 * v.roll(-1, 1)

    x = torch.randn(16, 1000)
    assert_close(in_loops(lambda b: solve_linear(operator, b), operator(x))[0], x, 1e-3)


class Ring(nn.Module):
    """With transport, so that its Jacobian is not symmetric."""

    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, d, coupling=2.0, batch=()):
        super().__init__()
        self.d, self.coupling = d, nn.Parameter(torch.tensor(coupling, dtype=F64))
        self.growth = nn.Parameter(torch.rand(*batch, d, dtype=F64))

    def f(self, t, y):
        return self.coupling * (1.5 * y.roll(1, 1) - 2 * y + 0.5 * y.roll(-1, 1)) + y * (
            self.growth - y * y
        )

    def g(self, t, y):
        return 0.3 * y


class Oscillators(Ring):
    def f(self, t, y):
        return self.growth * t + self.coupling * (y[:, None] - y[:, :, None]).sin().mean(2)


class Scheduled(Ring):
    """It reads a trainable table by time and by state, and it has a function that is unrolled."""

    def __init__(self, d):
        super().__init__(d)
        self.forcing = nn.Parameter(torch.randn(3, d, dtype=F64))

    def f(self, t, y):
        forcing = self.forcing[(25 * t).long()] + self.forcing[1, cell(y, self.d)]
        return super().f(t, y) + forcing * y.cumsum(1).cos()


class Net(nn.Module):
    noise_type, sde_type, g = "diagonal", "ito", Ring.g

    def __init__(self, d, dtype=F64):
        super().__init__()
        layers = nn.Linear(d, 27), nn.Tanh(), nn.Linear(27, 12), nn.Softplus(), nn.Linear(12, d)
        self.d, self.layers = d, nn.Sequential(*layers).to(dtype)

    def f(self, t, y):
        return self.layers(y) + self.layers(0.5 * y)


def start(model, batch):
    dtype = next(model.parameters()).dtype
    return torch.randn(batch, model.d, dtype=dtype, requires_grad=True)


def increments(y0):
    times, walk = H * torch.arange(STEPS + 1), amil.SDE(lambda t, y: 0 * y, lambda t, y: 1 + 0 * y)
    solver = amil.FixedStep("euler", H)
    paths = amil.solve(walk, torch.zeros_like(y0), times, solver, seed=3, engine="eager").ys
    return paths.diff(dim=0)


def fused(model, y0, solver):
    times = [0, H * STEPS / 2, H * STEPS]
    return amil.solve(model, y0, times, solver, seed=3, engine="fused").ys[1:]


def with_gradients(ys, model, y0):
    return [ys, *torch.autograd.grad(ys.sin().sum(), [y0, *model.parameters()])]


def assert_same_as_loop(model, y0, solver, step, tolerance=1e-10):
    ys = [y0]
    for n, dW in enumerate(increments(y0)):
        ys.append(step(y0.new_tensor(n * H), ys[-1], dW))
    expected = with_gradients(torch.stack([ys[STEPS // 2], ys[-1]]), model, y0)
    found = with_gradients(fused(model, y0, solver), model, y0)
    for a, b in zip(found, expected, strict=True):
        assert_close(a, b, tolerance)


@pytest.mark.parametrize(
    ("make", "tolerance"),
    [
        (lambda: Ring(70, batch=[9]), 1e-10),
        (lambda: Scheduled(24), 1e-10),
        (lambda: Oscillators(13), 1e-10),
        (lambda: Net(3, torch.float32), 1e-4),
    ],
    ids=["ring", "table", "oscillators", "net"],
)
@pytest.mark.filterwarnings("ignore:.*f jumps in the state")  # Some tables are steps.
def test_milstein_and_its_gradients(make, tolerance):
    def step(t, y, dW):
        return y + H * model.f(t, y) + 0.3 * y * dW + 0.045 * y * (dW * dW - H)

    model = make()
    assert_same_as_loop(model, start(model, 9), amil.FixedStep("milstein", H), step, tolerance)


@pytest.mark.parametrize("d", [40, 150], ids=["elimination", "gmres"])
def test_the_implicit_step_and_its_gradients(d):
    def step(t, y, dW):
        def residual(z):
            return z - y - H * model.f(t, z)

        z = y
        for _ in range(8):
            slopes = torch.func.jacrev(lambda z: residual(z).sum(0))(z.detach()).detach()
            z = z - torch.linalg.solve(slopes.transpose(0, 1), residual(z))
        return z + 0.3 * z * dW + 0.045 * z * (dW * dW - H)

    model = Ring(d, coupling=300.0)
    assert_same_as_loop(model, start(model, 3), amil.FixedStep("ssbm", H), step, 1e-8)


def test_paths_that_take_the_backstop_beside_others_that_do_not():
    model = Net(10)
    y0 = (start(model, 9) * torch.logspace(-1, 1, 9)[:, None]).detach().requires_grad_()
    solver = amil.AdaptiveMilstein(amil.PathBounded(H, rho=4))

    def solved(engine, count=9):
        with allowing("backstop took"):
            return amil.solve(model, y0[:count], [0, 3 * H], solver, seed=1, engine=engine)

    solution = solved("fused")
    assert solution.n_backstop[0] == 0 < solution.n_backstop[-1]
    found = with_gradients(solution.ys, model, y0)
    for a, b in zip(found, with_gradients(solved("eager").ys, model, y0), strict=True):
        assert_close(a, b, 1e-9)
    assert torch.equal(solved("fused", 6).ys, solution.ys[:, :6])
    with threads(2):
        assert all(map(torch.equal, with_gradients(solved("fused").ys, model, y0), found))


def test_the_code_does_not_grow_with_the_state(monkeypatch, capsys):
    monkeypatch.setenv("AMIL_TORCH_PRINT_KERNELS", "1")
    lines = []
    for d in (61, 1000):
        with torch.no_grad():
            fused(model := Ring(d), start(model, 2), amil.FixedStep("euler", H))
        lines.append(capsys.readouterr().err.count("\n"))
    assert 0 < lines[0] == lines[1]


@pytest.mark.parametrize(
    ("drift", "d", "reason"),
    [
        (lambda t, y: (y[:, None] * y[:, :, None]).cumprod(2).sum(1), 120, "operations to unroll"),
        (lambda t, y: (y[:, None] - y[:, :, None]).sin().sum(1), 500, "operations, over"),
    ],
)
def test_a_step_that_is_too_large_stays_eager(drift, d, reason):
    sde = amil.SDE(drift, lambda t, y: 0.1 * y)
    with pytest.raises(NotFusable, match=reason):
        fused(sde, torch.rand(2, d, dtype=F64), amil.FixedStep("euler", H))
