"""Every compiled operation against torch, at zeros, infinities, NaN, integers and powers."""

import functools
import inspect
import itertools
import math

import pytest
import torch
from torch.nn import functional

import amil_torch as amil
from amil_torch.compiler.cpu import cache
from amil_torch.compiler.frontend.arrays import array
from amil_torch.compiler.frontend.lowering import lower
from amil_torch.compiler.frontend.records import RECORDS
from amil_torch.compiler.ir import graph, vectors
from amil_torch.rows import map_rows
from amil_torch.rows.calls import trace_call

pytestmark = pytest.mark.filterwarnings("ignore:var")
aten, linalg = torch.ops.aten, torch.linalg
dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])

FINITE = [0.0, -0.0, 0.25, 0.5, -0.5, 1, -1, 2, -2, -2.5, 3, -3, 4, 10, 1024, -1024]
EDGES = [*FINITE, math.inf, -math.inf, math.nan]


def drawn(values, dtype, *shape):
    return torch.tensor(values, dtype=dtype)[torch.randint(len(values), shape)]


def all_triples(values, dtype):
    return torch.cartesian_prod(*[torch.tensor(values, dtype=dtype)] * 3).unbind(1)


def all_powers(dtype):
    """Of two and of ten, from the smallest subnormal number to the largest, and small integers."""
    values = [2.0**k for k in range(-1074, 1024)] + [float(f"1e{k}") for k in range(-323, 309)]
    x = torch.tensor([*values, *range(80), *EDGES], dtype=dtype).unique()
    return torch.cat([x, -x])


def results(cases, *arguments):
    for name, function in cases.items():
        found = function(*arguments)
        for x in found if isinstance(found, tuple | list) else [found]:
            yield name, torch.view_as_real(x.resolve_conj()) if x.is_complex() else x


def joined(cases):
    return lambda *arguments: tuple(x for _, x in results(cases, *arguments))


def assert_equal_torch(cases, *arguments, ulps=16, floor=0.0, signed=False):
    """All cases are one kernel. Errors are relative to the result's size, or to `floor`."""
    faults = []
    compiled = map_rows(joined(cases), arguments)
    for (name, expected), found in zip(results(cases, *arguments), compiled, strict=True):
        same = (found == expected) | (found.isnan() & expected.isnan())
        if found.is_floating_point() and name not in EXACT:
            limits = torch.finfo(found.dtype)
            size = expected.abs().clamp(min=max(floor, NEAR_A_ROOT.get(name, 0), limits.tiny))
            error = max(ulps * limits.eps, ROUGH_IN_TORCH.get(name, 0)) * size
            same |= expected.isfinite() & ((found - expected).abs() <= error)
        if signed and found.is_floating_point() and name not in ANY_ZERO:
            same &= (expected != 0) | (found != 0) | (found.signbit() == expected.signbit())
        rows = (~same).reshape(len(same), -1).any(1).nonzero()[:, 0]
        for row in rows[torch.randperm(len(rows))[:2]]:
            given, got, wanted = [x[row].tolist() for x in arguments], found[row], expected[row]
            faults.append(
                f"{name} in {len(rows)} rows: {given}: {got.tolist()}, not {wanted.tolist()}"
            )
    if faults:
        pytest.fail("\n".join(faults))


# Elementwise operations

# No rounding error is allowed in these.
EXACT = {"floor", "ceil", "trunc", "round", "floor_divide", "div floor", "div trunc", "fmod"}
# These are sums whose terms cancel, so their error is relative to the terms.
NEAR_A_ROOT = dict.fromkeys(["lgamma", "digamma", "gelu", "gelu tanh", "logaddexp", "sinc"], 1)
NEAR_A_ROOT |= {"polygamma": 16, "mish": 1e-30}
NEAR_A_ROOT["erf"] = 1  # On aarch64, torch's has an absolute error in float32.
ROUGH_IN_TORCH = {"trigamma": 1e-8}
# torch's own choice between 0.0 and -0.0 depends on the CPU and on the tensor's length.
ANY_ZERO = {"maximum", "minimum", "fmax", "fmin", "clamp", "clamp_min", "clamp_max", "relu"}
ANY_ZERO |= {"lerp", "constants"}  # The last, because a kernel drops the 0 of x + 0.
ANY_ZERO |= {"special_i1", "special_i1e"}  # These are odd, but in torch they give 0.0 for -0.0.

# Where the ATen operation cannot simply be called with as many tensors as its lowering needs.
CALLS = {
    **dict.fromkeys(["atan2", "hypot", "fmod"], 2),
    **dict.fromkeys(["lgamma", "digamma", "erfinv", "i0"], 1),
    **dict.fromkeys(["special_i1", "special_i0e", "special_i1e"], 1),
    "polygamma": lambda a: a.clamp(max=2.0**40).polygamma(2),  # torch's is NaN at infinity.
    "clamp": lambda a, b, c: (a.clamp(b, c), a.clamp(min=b), a.clamp(max=c), a.clamp(-1, 2)),
    "clamp_min": 2,
    "_neg_view": lambda a: aten._neg_view(a).clone(),
    "threshold_backward": lambda a, b: aten.threshold_backward(a, b, 1),
    "softplus_backward": lambda a, b: aten.softplus_backward(a, b, 2, 20),
    "where": lambda a, b, c: torch.where(a > 0, b, c),
    "masked_fill": lambda a, b: a.masked_fill(b > 0, -math.inf),
    "copy": lambda a, b: a.clone().copy_(b),
    "fill": lambda a: a.clone().fill_(math.inf),
    "zero": lambda a: a.clone().zero_(),
    "_to_copy": lambda a: (a.float(), a.double(), a.bool()),
    "lshift": lambda a, b: a << b,
    "rshift": lambda a, b: a >> b,
}
OTHER_FORMS = {
    "div floor": lambda a, b: a.div(b, rounding_mode="floor"),
    "div trunc": lambda a, b: a.div(b, rounding_mode="trunc"),
    "decimals": lambda a, b: (a.round(decimals=1), a.round(decimals=-1)),
    "trigamma": lambda a, b: torch.where((a < 0) & (a == a.round()), 0, a).polygamma(1),
    "gelu tanh": lambda a, b: functional.gelu(a, approximate="tanh"),
    "constant exponents": lambda a, b: [a**p for p in (0, 1, 2, 3, -1, -2, 0.5, -0.5, 1.5, 0.3)],
    "constant bases": lambda a, b: [p ** a.clamp(-30, 30) for p in (0, 1, 2, 10, -2)],
    "constants": lambda a, b: [
        x
        for c in (0, 1, -2, 0.25, math.inf, math.nan)
        for x in (a * c, a / c, c / a, a // c, a % c, a + c, c - a, a < c)
    ],
    "by definition": lambda a, b: (a.xlogy(b), a.logit(), a.isfinite(), a.isposinf()),
}
if torch.__version__ >= "2.13":  # Older ones may ignore a Python float that is NaN.
    OTHER_FORMS["NaN limits"] = lambda a, b: (a.clamp(min=math.nan), a.clamp(0, math.nan))
INTEGERS_ONLY = {"lshift", "rshift", *(f"bitwise_{x}" for x in ("and", "or", "xor", "not"))}


def arity(function):
    parameters = inspect.signature(function).parameters.values()
    return sum(x.default is x.empty and x.kind < x.VAR_POSITIONAL for x in parameters)


def elementwise(table):
    """A call for each name, of one to three tensors."""
    for name, lowering in table.items():
        call = CALLS.get(name) or arity(lowering)
        yield (
            (name, call, getattr(aten, name))
            if isinstance(call, int)
            else (name, arity(call), call)
        )


def taking(count, call):
    return lambda *arguments: call(*arguments[:count])


EVERY = list(elementwise({name: x.entry for name, x in RECORDS.items() if x.entry}))
OF_FLOATS = {name: taking(n, call) for name, n, call in EVERY if name not in INTEGERS_ONLY}
OF_FLOATS |= {name: taking(2, call) for name, call in OTHER_FORMS.items()}
OF_ONE_FLOAT = {name: call for name, n, call in EVERY if n == 1 and name not in INTEGERS_ONLY}


@dtypes
def test_elementwise_operations(dtype):
    assert_equal_torch(OF_FLOATS, *all_triples(EDGES, dtype), signed=True)


@dtypes
def test_functions_over_the_whole_range(dtype):
    assert_equal_torch(OF_ONE_FLOAT, all_powers(dtype))


@dtypes
def test_whole_results_are_exact(dtype):
    def exact(k):
        two, ten = (k * 0 + 2) ** k, (k * 0 + 10) ** k.abs().clamp(max=10)
        return torch.stack([k.exp2(), two, two.log2(), ten, ten.log10(), (1 / ten).log10()], 1)

    k = torch.arange(-120, 121, dtype=dtype)
    assert torch.equal(map_rows(exact, [k])[0], exact(k))


def accepted(cases, *arguments):
    """The cases that torch has for these types, and that the compiler does not refuse."""
    kept = {}
    for name, function in cases.items():
        try:
            function(*arguments)
        except RuntimeError:
            continue
        program = trace_call(
            joined({name: function}), *(x[:3] for x in arguments), name=name
        ).program
        try:
            lower(program, [array([graph.variable(x.dtype)]) for x in arguments])
        except graph.Unsupported:
            continue
        kept[name] = function
    return kept


WHOLE = {name: taking(n, call) for name, n, call in EVERY if name not in ("fill", "masked_fill")}
WHOLE["by constants"] = lambda a, b, c: (a // 3, a % 3, a.div(3, rounding_mode="trunc"), a**3)


@pytest.mark.parametrize("dtype", [torch.int64, torch.int32, torch.bool], ids=str)
def test_integers_and_truth_values(dtype):
    arguments = all_triples([0, 1, -1, 2, -2, 3, -7, 31, 32, 64, 1024], torch.int64)
    cases = {name: lambda *xs, f=f: f(*(x.to(dtype) for x in xs)) for name, f in WHOLE.items()}
    cases = accepted(cases, *arguments)
    assert {"add", "isinf", "bitwise_xor", "maximum", "exp"} <= set(cases)
    assert_equal_torch(cases, *arguments)


# Complex numbers

COMPLEX_CALLS = {
    "complex": lambda z, w: torch.complex(z.real, w.imag),
    "polar": lambda z, w: torch.polar(z.real.abs(), w.imag),
    "where": lambda z, w: torch.where(z.real > 0, z, w),
    "masked_fill": lambda z, w: z.masked_fill(w.real > 0, 1j),
    "_to_copy": lambda z, w: z.to(torch.complex128),
    "lerp": lambda z, w: z.lerp(w, 0.25),
    "addcmul": lambda z, w: z.addcmul(z, w),
    "addcdiv": lambda z, w: z.addcdiv(z, w),
    "views": lambda z, w: torch.view_as_complex(torch.view_as_real(z).flip(1)),
}


def of_parts(call):
    return lambda x: call(torch.complex(x[:, 0], x[:, 1]), torch.complex(x[:, 2], x[:, 3]))


OF_COMPLEX = {
    name: taking(n, call)
    for name, n, call in elementwise(
        {
            k: x.complex_entry
            for k, x in RECORDS.items()
            if x.complex_entry and k not in COMPLEX_CALLS
        }
    )
}
OF_COMPLEX = {name: of_parts(call) for name, call in (OF_COMPLEX | COMPLEX_CALLS).items()}


@dtypes
def test_complex_operations(dtype):
    x = drawn([x for x in FINITE if abs(x) < 5], dtype, 4000, 4)
    assert_equal_torch(OF_COMPLEX, x, ulps=1024, floor=1)


@dtypes
def test_complex_operations_are_finite_where_torch_s_are(dtype):
    """Which part of a result is infinite, and which is NaN, differs between C libraries."""

    def finite_or_nan(call, x):
        z = call(x)
        return (
            torch.where(z.real.isfinite() & z.imag.isfinite(), z, math.nan) if z.is_complex() else z
        )

    # C defines limits of these for some infinite operands, where a kernel gives NaN.
    limits = {"abs", "exp", "rsqrt", "pow", "tan", "tanh"}
    cases = {
        k: functools.partial(finite_or_nan, v) for k, v in OF_COMPLEX.items() if k not in limits
    }
    x = drawn([x for x in EDGES if abs(x) not in (10, 1024)], dtype, 4000, 4)
    assert_equal_torch(cases, x, ulps=1024, floor=1)


# Operations on whole tensors. Each row of x and of y is a matrix.


def places(y):
    return (y[:, 0] > 0).long() + (y[:, 1] > 1)


def ordered(y):
    return y[:, 0].nan_to_num().sort().values


KERNEL = torch.tensor([[[1.0, -2], [2, 0.5]]])
MOVES = {
    "views": lambda x, y: (
        x.flatten(1),
        x[:, :1].expand_as(y),
        x.mT,
        x.permute(0, 2, 1),
        x[:, 0].t().t(),
    ),
    "pieces": lambda x, y: (*x.split(2, 2), *x.split([1, 2], 2), *x.unbind(1), x.unfold(2, 2, 1)),
    "joins": lambda x, y: (torch.cat([x, y], 1), torch.stack([x, y], 1), x.repeat(1, 2, 1)),
    "turns": lambda x, y: (x.flip(1), x.roll(1, 2), x.tril(), x.triu(), x[:, :, [2, 0]]),
    "diagonals": lambda x, y: (x.diagonal(0, 1, 2), x[:, 0].diag_embed()),
    "gradients of views": lambda x, y: (
        aten.select_backward(x[:, 0], x.shape, 1, 1),
        aten.slice_backward(x[:, :1], x.shape, 1, 0, 1, 1),
        aten.diagonal_backward(x[:, 0, :2], x.shape, 0, 1, 2),
    ),
    "paddings": lambda x, y: (
        [functional.pad(x, (1, 1), value=math.inf)]
        + [
            functional.pad(
                x[:, None, None].repeat(1, 1, 2, 1, 1)[(slice(None), *[0] * (3 - n))],
                (1, 0) * n,
                mode,
            )
            for mode in ("reflect", "replicate")
            for n in (1, 2, 3)
        ]
    ),
    "reads": lambda x, y: (
        x[:, 0].gather(1, places(y)),
        KERNEL.flatten().take(places(y)),
        functional.embedding(places(y), KERNEL.view(4, 1)),
        x.index_select(2, torch.tensor([2, 0])),
    ),
    "writes": lambda x, y: (
        x[:, 0].scatter(1, places(y)[:, :1], x[:, 1]),
        x[:, 0].scatter_add(1, places(y), x[:, 1]),
        x.index_add(2, torch.tensor([2, 0, 0]), y),
        x.index_copy(2, torch.tensor([2, 0, 1]), y),
        x.index_put((y > 0,), x.new_tensor(math.inf)),
    ),
    "searches": lambda x, y: (
        torch.searchsorted(ordered(y), x[:, 0].contiguous()),
        torch.searchsorted(ordered(y), x[:, 0].contiguous(), right=True),
        torch.bucketize(x, x.new_tensor([-math.inf, 0, 1, math.inf])),
    ),
    "isinf of integers": lambda x, y: (x > 0).long().isinf(),
    "sort": lambda x, y: (*x.sort(stable=True), *x.sort(stable=True, descending=True)),
    "topk": lambda x, y: (x.topk(2).values, x.topk(2, largest=False).values),
}
REDUCTIONS = ["sum", "mean", "prod", "any", "all", "max", "min", "amax", "amin", "argmax", "argmin"]
REDUCTIONS += ["var", "std", "logsumexp", "cumsum", "cumprod", "softmax", "log_softmax"]
SUMS = {
    **{name: lambda x, y, name=name: getattr(x, name)(2) for name in REDUCTIONS},
    **{f"norm {p}": lambda x, y, p=p: x.norm(p, 2) for p in (0, 1, 2, 3, -1, math.inf, -math.inf)},
    "var of one": lambda x, y: (x[..., :1].var(2, correction=0), x.var(2, correction=4)),
    "layer norm": lambda x, y: functional.layer_norm(x, (3,)),
    "cdist": lambda x, y: [torch.cdist(x, y, p) for p in (0, 1, 2, math.inf)],
    "cross": lambda x, y: linalg.cross(x, y),
    "bmm": lambda x, y: (x @ y.mT, torch.baddbmm(x[..., :2], x, y.mT)),
    "beta 0": lambda x, y: torch.baddbmm(x[..., :2], y, y.mT, beta=0),
    "mm": lambda x, y: (
        x[:, 0] @ x.new_tensor([[1, 2], [-1, 4], [2, 2]]),
        x[:, 0] @ x.new_tensor([1, 2, -2]),
    ),
    "addmm": lambda x, y: (
        torch.addmm(y[:, 0, :2], x[:, 0], x.new_tensor([[1, 2], [-1, 4], [2, 2]])),
        torch.addmv(y[:, 0, 0], x[:, 0], x.new_tensor([1, 2, -2])),
    ),
    "convolution": lambda x, y: functional.conv1d(x, KERNEL.to(x.dtype)),
}


@dtypes
@pytest.mark.parametrize("in_loops", [False, True], ids=["unrolled", "in loops"])
def test_operations_on_whole_tensors(dtype, in_loops, monkeypatch):
    x, y = drawn([x for x in EDGES if abs(x) != 1024], dtype, 2, 3000, 2, 3)
    cases = MOVES | SUMS
    monkeypatch.setattr(cache, "_cache", type(cache._cache)())  # Both kinds have one key.
    with vectors.loops(in_loops):
        assert_equal_torch(cases, x, y, ulps=64, floor=1)


@dtypes
def test_determinants_of_singular_matrices(dtype):
    """Against the closed form, since on aarch64 torch's own rounding leaves a residue."""
    x = torch.tensor(list(itertools.product([0, 1, -1, 2, -2, 3, -3, 4], repeat=4)), dtype=dtype)
    det = x[:, 0] * x[:, 3] - x[:, 1] * x[:, 2]
    found = map_rows(lambda m: (m.det(), *m.slogdet(), m.logdet()), [x.view(-1, 2, 2)])
    expected = [det, det.sign(), det.abs().log(), det.log()]
    torch.testing.assert_close(found, expected, equal_nan=True)


def regular(x):
    return x + 16 * torch.eye(3, dtype=x.dtype).roll(1, 0)  # It needs pivots.


def definite(x):
    return x @ x.mT + 16 * torch.eye(3, dtype=x.dtype)


# What LAPACK and BLAS make of an infinite or NaN entry differs between their makers.
OF_FINITE_MATRICES = {
    "det": lambda x, y: (linalg.det(regular(x)), *linalg.slogdet(regular(x))),
    "solve": lambda x, y: (linalg.solve(regular(x), y), linalg.inv(regular(x))),
    "lu": lambda x, y: linalg.lu_solve(*linalg.lu_factor(regular(x)), y),
    "cholesky": lambda x, y: y.cholesky_solve(linalg.cholesky(definite(x))),
    "triangular": lambda x, y: linalg.solve_triangular(definite(x), y, upper=True),
    "distances": lambda x, y: aten._euclidean_dist(x, y),
    "gradient of distances": lambda x, y: aten._cdist_backward(x, x, y, 2, torch.cdist(x, y)),
}


@dtypes
def test_linear_algebra(dtype):
    x, y = drawn([x for x in FINITE if abs(x) < 5], dtype, 2, 1000, 3, 3)
    assert_equal_torch(OF_FINITE_MATRICES, x, y, ulps=64, floor=1)


@dtypes
def test_dot_products(dtype):
    """They have no batch axis, so only functions of the time hold them."""
    a, b = drawn(EDGES[2:], dtype, 2, 20, 2)

    def drift(t, y):
        lines = list(zip(a * (t + 1), b, strict=True))
        return torch.stack([f(*x) for x in lines for f in (torch.dot, torch.vdot)]).tanh() + y

    sde = amil.SDE(lambda t, y: drift(t, y).nan_to_num(7), lambda t, y: torch.zeros_like(y))
    y0 = torch.zeros(2, 40, dtype=dtype)
    found = amil.solve(sde, y0, [0, 1], amil.FixedStep("euler", 1), engine="fused").ys[-1]
    torch.testing.assert_close(found, drift(y0.new_zeros(()), y0).nan_to_num(7))


def test_no_operation_is_left_out():
    """The elementwise cases come from the compiler's own records."""
    seen = {"dot", "vdot"}  # The test above has them.
    for cases, shape in ((MOVES | SUMS, (2, 3)), (OF_FINITE_MATRICES, (3, 3)), (OF_COMPLEX, (4,))):
        arguments = [torch.ones(3, *shape)] * len(shape)
        seen |= {op.name for op in trace_call(joined(cases), *arguments).program.tape.ops}
    lowered = {name for name, x in RECORDS.items() if x.unrolled or x.looped or x.in_context}
    assert lowered - seen <= {"primitive", "check"}  # They are not torch's.
