"""Compiled functions against torch's own."""

import functools
import math
import operator

import numpy as np
import pytest
import torch
from helpers import assert_close, double
from torch.nn import functional

import amil_torch as amil
from amil_torch.compiler.ir.opcodes import FUNCTIONS
from amil_torch.model.derivatives import Autograd, Traced
from amil_torch.rows import Unsupported, branch, map_rows, subroutine, tracing, while_loop

SPECIAL = [0.0, -0.0, 1, -1, 2, -2, 3, -3, 0.5, -0.5, math.inf, -math.inf, math.nan]
EXTREME = [1e-310, 1e-40, 1e308, -1e308, 709.7, 712, -745, 88.7, -103, 1e22, math.pi]
UNARY = [
    "exp",
    "expm1",
    "log",
    "log1p",
    "log2",
    "sqrt",
    "rsqrt",
    "sin",
    "cos",
    "tan",
    "sinh",
    "cosh",
]
UNARY += ["tanh", "asin", "acos", "atan", "asinh", "acosh", "atanh", "sigmoid", "erf", "exp2"]
dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def samples(dtype):
    normal = torch.randn(4, 5000, dtype=torch.float64)
    spread = [normal[0], 30 * normal[1], normal[2] * (30 * normal[3]).exp()]
    return torch.cat([double(SPECIAL + EXTREME), *spread]).to(dtype)[:, None]


def assert_within_ulps(function, *arguments, ulps=4):
    (found,) = map_rows(function, arguments)
    limits = torch.finfo(found.dtype)
    expected = function(*(x.double() for x in arguments)).to(found.dtype)
    torch.testing.assert_close(
        found, expected, rtol=ulps * limits.eps, atol=limits.tiny, equal_nan=True
    )


@dtypes
@pytest.mark.parametrize("name", UNARY)
def test_vector_maths(name, dtype):
    x = samples(dtype)
    if name in ("sinh", "cosh"):  # torch overflows a little too early.
        x = x[~((x.abs() > 709) & (x.abs() < 711))][:, None]
    assert_within_ulps(getattr(torch, name), x)


@dtypes
def test_powers(dtype):
    x, special = samples(dtype), double(SPECIAL + EXTREME).to(dtype)
    assert_within_ulps(torch.pow, *torch.cartesian_prod(special, special).split(1, 1))
    assert_within_ulps(torch.pow, x.abs(), x[torch.randperm(len(x))])
    for exponent in (-2, -0.125, 0, 1.5, 3, 0.25, 7, 11):
        assert_within_ulps(lambda x, p=exponent: x**p, x)


MATRIX = torch.linspace(-1, 1, 12, dtype=torch.float64).view(4, 3)


def masked_assignment(x):
    x = x.clone()
    x[x < 0] = 0.25
    return x


def indexed_assignment(x):
    g = x.new_zeros(len(x), 3, 3)
    g[:, [0, 1, 2], [1, 2, 0]] = x
    g.diagonal(dim1=1, dim2=2).add_(x * x)
    return g


OPERATOR = torch.complex(MATRIX, MATRIX.flip(0).triu())


def of_complex(function):
    def real_function(x):
        value = function(torch.complex(x, x.roll(1, 1) - 0.25))
        return torch.view_as_real(value.to(torch.complex128).resolve_conj()).flatten(1)

    return real_function


def complex_assignment(z):
    out = torch.zeros_like(z)
    out[:, 1:] = z[:, :2].conj()
    out[:, 0] += 2j
    out[z.real > 0.5] = 1 - 1j
    return out.masked_fill(z.imag > 0.5, 3j) + torch.where(z != 0, z, 1j)


COMPLEX = {
    "arithmetic": lambda z: (
        (2j - z) * z.flip(1) / (z + 0.3) - 1 / z + z / 0.7 + z.add(-z, alpha=1j)
    ),
    "lazy bits": lambda z: z.conj() * z.conj().imag + z.conj().real + z.conj_physical()[:, :1],
    "polar": lambda z: torch.polar(z.imag.exp(), z.angle() / 3) + z.abs() + z.sgn() + 1j * z.real,
    "views": lambda z: torch.view_as_complex(torch.view_as_real(z).flip(2) * MATRIX[0, :2]),
    "functions": lambda z: z.exp() + z.log() + z.sqrt() + z.rsqrt() + z.sin() + 2 * z.cos(),
    "hyperbolic": lambda z: z.sinh() + 2 * z.cosh() + z.tanh() + z.tan(),
    "powers": lambda z: z**2 + z**5 + z**-3 + z**0 + z**0.3 + z**1j + 2**z + z ** z.flip(1),
    "reductions": lambda z: z.sum(1) * z.mean(1) + z.prod(1) + z.norm(dim=1) + z.norm(1, 1),
    "products": lambda z: (
        functional.linear(z, OPERATOR.conj(), OPERATOR[:, 0])
        + torch.einsum("bi,ki,bj->bk", z.conj(), OPERATOR, z)
    ),
    "pieces": lambda z: torch.cat([functional.pad(z.cumsum(1), (1, 0)), z.real, z[:, [2, 0]]], 1),
    "assignment": complex_assignment,
}
OPERATIONS = {
    **{f"complex {name}": of_complex(function) for name, function in COMPLEX.items()},
    "clamp": lambda x: (
        x.clamp(-0.3, 0.4) + x.clamp(min=0) + x.clamp_max(0.1) + x.clamp(min=x.flip(1))
    ),
    "extremes": lambda x: torch.maximum(x, x.roll(1, 1)) - torch.minimum(x, -x) + x.amax(1, True),
    "max with index": lambda x: x.max(1).values + x.min(dim=1).indices + x.argmax(1),
    "where": lambda x: (
        torch.where((x > 0) & ~(x > 1) | (x <= -1), x.abs(), 2.5) + (x != 0) * x.sign()
    ),
    "activations": lambda x: (
        functional.softplus(30 * x)
        + functional.elu(x)
        + functional.silu(x)
        + functional.gelu(x)
        + functional.leaky_relu(x, 0.2)
        + x.relu()
        + functional.selu(x)
        + functional.mish(x)
        + functional.hardtanh(x)
        + functional.softplus(x, beta=3)
    ),
    "softmax": lambda x: x.softmax(1) + x.log_softmax(-1) + x.logsumexp(1, keepdim=True),
    "layer norm": lambda x: functional.layer_norm(x, (3,), MATRIX[0], MATRIX[1]),
    "reductions": lambda x: x.sum(1) * x.mean(-1) + x.prod(1) + x.var(1) + x.std(1, correction=0),
    "norms": lambda x: x.norm(dim=1) + x.norm(1, 1) + x.norm(3, 1) + x.norm(math.inf, 1),
    "scans": lambda x: x.cumsum(1) + x.cumprod(1) + x.diff(dim=1).sum(1, True),
    "linear": lambda x: functional.linear(x, MATRIX, MATRIX[:, 0]) + (MATRIX @ x.T).T,
    "linear on three axes": lambda x: functional.linear(x[:, :, None] * x[:, None], MATRIX),
    "products": lambda x: (
        torch.einsum("bi,bj,kj->bik", x, x, MATRIX).sum(2) + (x @ MATRIX[0])[:, None]
    ),
    "batched matmul": lambda x: (MATRIX @ x.unsqueeze(-1)).squeeze(-1),
    "cross": lambda x: torch.linalg.cross(x, x.sin()),
    "pieces": lambda x: torch.cat(
        [*x.split([2, 1], 1)[::-1], *x.chunk(2, 1), x[:, ::2], x[..., -1:]], -1
    ),
    "stack and turn": lambda x: torch.stack([x[:, 0], x[:, 2] ** 2]).T.repeat(1, 2),
    "index": lambda x: x[:, [2, 0, 0]] + x.index_select(1, torch.tensor([1, 1, 0])),
    "pad": lambda x: functional.pad(x, (1, 2), value=0.3) + functional.pad(x, (-1, 4)),
    "triangles": lambda x: (x[:, None] + x[:, :, None]).tril() + x.diag_embed().triu(),
    "masked assignment": masked_assignment,
    "indexed assignment": indexed_assignment,
    "rounding": lambda x: (
        x.floor() + x.ceil() + x.round() + x % 0.3 + x.fmod(0.3) + x.detach() // 0.7
    ),
    "two arguments": lambda x: x.atan2(x.flip(1) + 1) + x.hypot(x + 1) + x.lerp(x * x, 0.3) + 2**x,
    "options": lambda x: torch.add(x, x * x, alpha=0.3) + torch.addcmul(x, x, x, value=3) - 1 / x,
    "slopes": lambda x: (
        sum(getattr(torch, name)(0.1 + x.sigmoid() / 2) for name in UNARY if name != "acosh")
        + (2 + x * x).acosh()
        + x.abs() ** x
        + x.abs() ** 0.7
    ),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_operations_and_their_derivatives(name):
    function = OPERATIONS[name]

    def value_and_slope(x, v):
        slope = Traced(function, x) if tracing() else Autograd(function, x, differentiable=False)
        return slope.value, slope.jvp(v)

    x, v = torch.randn(2, 40, 3, dtype=torch.float64)
    for found, expected in zip(
        map_rows(value_and_slope, [x, v]), value_and_slope(x, v), strict=True
    ):
        assert_close(found, expected, 1e-11)


@pytest.mark.parametrize(
    "function",
    [
        torch.relu,
        torch.abs,
        functional.softplus,
        torch.nan_to_num,
        torch.isfinite,
        torch.sign,
        lambda x: x.clamp(-1, 1),
        lambda x: torch.maximum(x, x * 0),
        lambda x: 0 * x.log(),
    ],
)
def test_special_values(function):
    x = double(SPECIAL)[:, None]
    torch.testing.assert_close(map_rows(function, [x])[0], function(x), equal_nan=True)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x - x.mean(0),
        lambda x: x.flip(0),
        lambda x: x.cumsum(0),
        lambda x: x @ x.T @ x,
        lambda x: x + x[0],
        lambda x: x.T.reshape(x.shape),
        lambda x: x * x.sum(),
        lambda x: x.softmax(0),
        lambda x: (x[:, None] - x[None]).sum(1),
        lambda x: x.roll(1),
        lambda x: operator.getitem(x, torch.arange(len(x)).flip(0)),
    ],
)
def test_rows_that_meet_are_found_out(function):
    with pytest.raises(Unsupported, match="mix the rows"):
        map_rows(function, [torch.randn(7, 7)])


def gradient(function, x):
    def summed(x):
        slope = Traced(function, x) if tracing() else Autograd(function, x, differentiable=False)
        return slope.vjp(torch.ones_like(slope.value))

    return map_rows(summed, [x])[0], summed(x)


def test_every_function_of_the_graph_has_code_and_a_derivative():
    def all_of_them(x):
        a, b = x.unbind(1)
        two = {"atan2": (a, b), "hypot": (a, b), "fmod": (a, b), "acosh": (1 + a,)}
        return torch.stack([getattr(torch, str(op))(*two.get(str(op), [a])) for op in FUNCTIONS], 1)

    assert_close(*gradient(all_of_them, 0.1 + 0.8 * torch.rand(20, 2, dtype=torch.float64)))


TIES = {
    "amax and amin": lambda x: x.amax(1) + 3 * x.amin(1),
    "over two axes": lambda x: (x[:, None] + x[:, :, None]).amax((1, 2)),
    "with a place": lambda x: x.max(1).values + 3 * x.min(1).values,
    "of two": lambda x: x.maximum(x.roll(1, 1)) + 3 * x.minimum(x.flip(1)) + 9 * x.fmax(x[:, :1]),
    "norms": lambda x: sum(
        3**i * x.norm(p, 1) for i, p in enumerate([1, 2, 3, math.inf, -math.inf])
    ),
    "limits": lambda x: x.clamp(0, 1) + 3 * x.clamp_min(1) + 9 * functional.hardtanh(x),
    "moving limits": lambda x: torch.clamp(*x.unbind(1)),
    "origins": lambda x: x.std(1) + x[:, 0].atan2(x[:, 1]) + x[:, 0].logaddexp(x[:, 2]),
}


@pytest.mark.parametrize("name", TIES)
def test_gradients_at_ties_are_torch_s(name):
    assert_close(*gradient(TIES[name], torch.cartesian_prod(*[double([-1, 0, 1, 2])] * 3)))


def test_the_maximum_of_a_whole_tensor_shares_its_gradient():
    y0 = torch.ones(1, 3, dtype=torch.float64, requires_grad=True)
    sde = amil.SDE(lambda t, y: y.max().expand_as(y), lambda t, y: torch.zeros_like(y))
    y = amil.solve(sde, y0, [0, 1], amil.FixedStep("euler", 1), engine="fused").ys[-1]
    assert_close(torch.autograd.grad(y.sum(), y0)[0], 2)


def test_the_first_nan_is_the_extreme():
    x = torch.cartesian_prod(*[double([0, 1, math.nan])] * 3)
    found = map_rows(lambda x: (x.argmax(1), x.argmin(1)), [x])
    assert torch.equal(torch.stack(found), torch.stack([x.argmax(1), x.argmin(1)]))


def test_transposed_products_inside_loops_and_branches():
    def pulled(x):
        return Traced(lambda z: (z @ MATRIX.T).sin()[:, 1:], x).vjp(x)

    def by_hand(x):
        return ((x @ MATRIX[1:].T).cos() * x) @ MATRIX[1:]

    def repeated(product, x):
        def body(k, x):
            return k + 1, branch(x[:, :1] > 0, product, lambda x: x - product(2 * x), x)

        return while_loop(lambda k, x: k < 3, body, (x[:, 1:2].floor(), x))[1]

    x = torch.randn(30, 3, dtype=torch.float64)
    assert_close(map_rows(functools.partial(repeated, pulled), [x])[0], repeated(by_hand, x))


def test_two_linearisations_at_one_point_are_independent():
    def product(x):
        factor = Traced(torch.sin, x).value
        return Traced(lambda z: factor * z, x).jvp(torch.ones_like(x))

    x = double([[0.3], [2]])
    assert_close(map_rows(product, [x])[0], x.sin())


class Setting:
    def __init__(self, value):
        self.value = value

    def apply(self, x):
        return x * self.value


# Each gives a function and its other arguments, which together multiply by c.
BAKED = {
    "argument": lambda c: (lambda x, c: x * c, c),
    "NumPy number": lambda c: (lambda x, c: x * float(c), np.float32(c)),
    "list": lambda c: (lambda x, cs: x * cs[0], [c]),
    "closure": lambda c: (lambda x: x * c,),
    "default": lambda c: (lambda x, c=c: x * c,),
    "attribute": lambda c: (Setting(c).apply,),
    "function": lambda c: (lambda x, f: f(x), functools.partial(torch.mul, other=c)),
}


@pytest.mark.parametrize("name", BAKED)
def test_what_a_subroutine_bakes_in_is_part_of_its_key(name):
    x = double([[1], [2]])

    def times(c):
        function, *rest = BAKED[name](c)
        return map_rows(lambda x: subroutine(function, None, x, x, *rest), [x])[0]

    for c in (0.25, 0.75):
        assert_close(times(c), c * x)


def test_a_subroutine_does_not_bake_in_a_tensor():
    with pytest.raises(Unsupported, match="not one of its arguments"):
        map_rows(lambda x: subroutine(lambda x: x * MATRIX[0], None, x, x), [MATRIX])


def test_a_float_that_a_scheme_hands_to_the_model_is_not_stale():
    class Implicit(amil.Scheme):
        def __init__(self, h):
            super().__init__()
            self.h = h

        def forward(self, sde, t, y, inc):
            return sde.solve_implicit(t, y, self.h)

    sde = amil.SDE(lambda t, y: -y, lambda t, y: torch.zeros_like(y))
    for h in (0.25, 0.125):
        solver = amil.FixedStep(Implicit(h), h)
        y = amil.solve(sde, double([[1], [1]]), [0, 1], solver, engine="fused").ys[-1]
        assert_close(y, (1 + h) ** (-1 / h))


def test_the_switch_prints_the_graph_and_the_code(monkeypatch, capsys):
    map_rows(lambda x: x.tanh() - 41, [MATRIX[:, :1]])
    assert not capsys.readouterr().err
    monkeypatch.setenv("AMIL_TORCH_PRINT_KERNELS", "1")
    map_rows(lambda x: x.tanh() - 42, [MATRIX[:, :1]])
    graph, code = capsys.readouterr().err.split("; LLVM")
    assert "float64 = tanh(n" in graph and "const[42.0]" in graph and "out0[" in graph
    assert "define void @kernel" in code
