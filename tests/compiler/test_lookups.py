"""Lookups, small linear algebra, potentials and special functions, against plain torch."""

import math

import drifts
import oracle
import pytest
import torch
from drifts import BATCH, KNOTS, cell
from helpers import assert_close, both_engines, double, with_drift
from torch import distributions, linalg, special
from torch.nn import functional

import amil_torch as amil
from amil_torch.compiler.frontend.lowering import unsupported
from amil_torch.model.analysis import recall
from amil_torch.model.derivatives import Autograd, Traced
from amil_torch.model.user import UserModel
from amil_torch.rows import Unsupported, map_rows, tracing

pytestmark = pytest.mark.usefixtures("replaying")
STEPS = 4
Y0 = torch.randn(BATCH, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
DW = oracle.increments(STEPS, BATCH, 3)
TABLE = KNOTS.sin()
DETACHING = ["detached", "detached if need be", "without a graph"]
DIGITS = {"rtol": 1e-7, "atol": 1e-7}  # As in torch's trigamma and its slope of hardsigmoid.


def solved(sde, y0=Y0, scheme="euler", **options):
    noise = amil.BrownianLattice.from_increments(DW, 0, 1)
    return amil.solve(sde, y0, [0, 1], amil.FixedStep(scheme, 1 / STEPS), noise, **options)


def inspected(f):
    user = UserModel(with_drift(f), Y0)
    return recall.inspected(user, double(0), double(0.001), [], Y0, None, None)[0]


def with_gradients(y, y0, p):
    sources = [y0, *vars(p).values()]
    return [y, *torch.autograd.grad(y.sin().sum(), sources, materialize_grads=True)]


def assert_like_the_oracle(sde, p, scheme="euler"):
    y0 = Y0.clone().requires_grad_()
    found = solved(sde, y0, scheme, engine="fused").ys[-1]
    expected = oracle.solve(sde, y0, DW, milstein=scheme == "milstein")
    torch.testing.assert_close(
        *(with_gradients(y, y0, p) for y in (found, expected)), rtol=1e-9, atol=1e-9
    )


@pytest.mark.parametrize("name", drifts.DRIFTS)
def test_an_ordinary_drift_can_be_compiled_and_replayed(name):
    p, times = drifts.parameters(), torch.linspace(0.1, 0.9, BATCH, dtype=torch.float64)
    inspection = inspected(lambda t, y: drifts.DRIFTS[name](t, y, p))
    assert inspection.obstacle is None and inspection.has_taped_gradients["f"]
    assert unsupported(inspection.programs["f"]) is None
    expected = [drifts.DRIFTS[name](t, Y0.clone(), p)[i] for i, t in enumerate(times)]
    found = inspection.programs["f"].replay([times, Y0[:, None]], {})[:, 0]
    assert_close(found.detach(), torch.stack(expected).detach(), 1e-7)


@pytest.mark.parametrize("group", ["MATRICES", "POTENTIALS", "DENSITIES", "SHAPES", "ELEMENTWISE"])
def test_values_and_slopes_of_ordinary_drifts(group):
    p, t = drifts.parameters(), double(0.3)
    members = [f for name, f in getattr(drifts, group).items() if name not in DETACHING]

    def each_summed(y):
        return torch.stack([(f(t, y.clone(), p) * p.vector).sum(1) for f in members], 1)

    def value_and_gradient(y):
        slope = Traced(each_summed, y) if tracing() else Autograd(each_summed, y, False)
        return slope.value, slope.vjp(slope.value.detach().cos())

    torch.testing.assert_close(
        tuple(map_rows(value_and_gradient, [Y0])), value_and_gradient(Y0), **DIGITS
    )


@pytest.mark.parametrize(
    "names",
    [
        list(drifts.LOOKUPS),
        [*DETACHING, "solve", "cholesky"],
    ],
)
@pytest.mark.filterwarnings("ignore:.*f jumps in the state")  # Some tables are steps.
def test_solutions_and_gradients_of_ordinary_drifts(names):
    p, members = drifts.parameters(requires_grad=True), [drifts.DRIFTS[name] for name in names]
    mean = with_drift(lambda t, y: sum(f(t, y.clone(), p) for f in members) / len(members))
    assert_like_the_oracle(mean, p)


def test_a_table_in_the_diffusion():
    p = drifts.parameters(requires_grad=True)
    sde = amil.SDE(lambda t, y: -y, lambda t, y: drifts.interpolated(t, y, p) / 9)
    assert_like_the_oracle(sde, p, "milstein")


@pytest.mark.filterwarnings("ignore:.*f jumps in the state")  # Some tables are steps.
def test_gradients_through_the_backstop():
    p, y0 = drifts.parameters(requires_grad=True), (3 * Y0[:, :1]).requires_grad_()
    force = drifts.by_autograd(
        lambda t, y, p: (p.vector[0] * y * y).sum(), lambda y: y.detach().requires_grad_()
    )
    sde = with_drift(lambda t, y: p.table[cell(y, 48)] * y.cos() - y**3 + force(t, y, p))
    solver = amil.AdaptiveMilstein(amil.PathBounded(2**-3, rho=2))
    fused, eager = (
        amil.solve(sde, y0, [0, 1], solver, seed=0, engine=x) for x in ("fused", "eager")
    )
    assert fused.n_backstop.sum() > 2
    torch.testing.assert_close(*(with_gradients(x.ys[-1], y0, p) for x in (fused, eager)))


def test_the_code_does_not_grow_with_a_table(monkeypatch, capsys):
    monkeypatch.setenv("AMIL_TORCH_PRINT_KERNELS", "1")
    lines = []
    for size in (1000, 1_000_000):
        knots = torch.linspace(-1, 1, size, dtype=torch.float64)

        def nearest(x, knots=knots):
            return knots[torch.bucketize(x, knots).clamp(max=len(knots) - 1)]

        assert torch.equal(map_rows(nearest, [Y0])[0], nearest(Y0))
        lines.append(capsys.readouterr().err.count("\n"))
    assert 0 < lines[1] < 1.1 * lines[0]


def test_searches_at_edges_and_beyond():
    edges = KNOTS.round()

    def places(x):
        tables = (edges, edges[:1], edges.repeat_interleave(9))
        found = [torch.bucketize(x, at, right=right) for at in tables for right in (False, True)]
        return torch.cat(found, 1)

    x = torch.cat([KNOTS, edges, double([math.nan, math.inf, -math.inf])])[:, None]
    assert torch.equal(map_rows(places, [x])[0], places(x))


def test_special_functions_over_their_range():
    def values(x):
        unit = (x / 20).tanh()
        functions = (torch.lgamma, torch.digamma, torch.i0, special.i1e, torch.sinc)
        return (*(function(x) for function in functions), x.erfinv(), unit.erfinv())

    edges = double([0, 1, -1, 2, -3, 1e-9, 1 - 1e-15, 19.99, 20, 300, math.nan])
    x = torch.cat([edges, torch.linspace(-40.1, 40.3, 500, dtype=torch.float64)])[:, None]
    for found, expected in zip(map_rows(values, [x]), values(x), strict=True):
        assert_close(found, expected, 1e-11)


@pytest.mark.parametrize(
    ("look_up", "lowest"),
    [
        (lambda i: TABLE[i], -48),
        (lambda i: TABLE[:, None].gather(0, i), 0),
        (lambda i: TABLE.view(6, 8).take(i), -48),
        (lambda i: functional.embedding(i[:, 0], TABLE[:, None]), 0),
    ],
)
def test_the_range_of_an_index_is_torch_s(look_up, lowest):
    valid = torch.arange(lowest, 48)[:, None]
    assert torch.equal(map_rows(look_up, [valid])[0], look_up(valid))
    for wrong in (lowest - 1, 48, 2**62, -(2**63)):
        with pytest.raises(IndexError, match="out of range"):
            map_rows(look_up, [torch.tensor([[0], [wrong]])])


def shrinking(t, y):
    return (0.5 - t) * torch.diag_embed(1 + y * y)


@both_engines
@pytest.mark.parametrize(
    ("f", "error"),
    [
        (lambda t, y: (TABLE[(96 * t).long()] > 0) * y, IndexError),
        (lambda t, y: linalg.solve(shrinking(t, y), y).nan_to_num(0, 0, 0), linalg.LinAlgError),
        (lambda t, y: linalg.cholesky(shrinking(t, y))[:, 0], linalg.LinAlgError),
        (lambda t, y: distributions.Normal(y, 0.4 - t, validate_args=True).mean, ValueError),
    ],
)
def test_what_torch_refuses_later_in_a_solve_is_an_error(f, error, engine):
    with pytest.raises(error):
        solved(with_drift(f), engine=engine, on_failure="mask")


def test_an_index_out_of_range_does_not_pass_for_an_event():
    with pytest.raises(IndexError, match="in event"):
        solved(
            with_drift(lambda t, y: -y),
            engine="fused",
            event=lambda t, y: 2 + TABLE[(96 * t).long()],
        )


def test_a_path_that_has_finished_looks_nothing_up():
    ts = torch.stack([torch.zeros(3), torch.tensor([0.25, 1, 0.5])]).double()
    sde = with_drift(lambda t, y: TABLE[(48 * t).long()].expand_as(y), 0.0)
    found = amil.solve(sde, Y0[:3, :1], ts, amil.FixedStep("euler", 0.25), engine="fused").ys[-1]
    assert_close(found, Y0[:3, :1] + TABLE[::12].cumsum(0)[[0, 3, 1], None] / 4)


def test_a_matrix_that_is_singular_up_to_rounding_is_an_error():
    for row in Y0:
        with pytest.raises(linalg.LinAlgError):
            map_rows(lambda x: linalg.inv(torch.stack([x, 3 * x], 1)), [row[None, :2]])


def writes_through_a_view(t, y):
    out = y.clone()
    out[:, (2.9 * t).long()].zero_()
    return out


def reads_a_view_after_a_write(t, y):
    out = y.clone()
    column = out[:, (2.9 * t).long(), None]
    return out.mul_(2) * column


@pytest.mark.parametrize("f", [writes_through_a_view, reads_a_view_after_a_write])
def test_a_view_at_a_moving_index_stays_a_view(f):
    assert not inspected(f).traceable
    assert_close(solved(with_drift(f)).ys[-1], oracle.solve(with_drift(f), Y0, DW, milstein=False))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[cell(x[:, 0], 7)],
        lambda x: x[cell(x[:, 0], 7), torch.arange(7)][:, None],
        lambda x: x[torch.arange(7), torch.arange(7)[:, None]],
        lambda x: x[torch.arange(7), torch.arange(7)][None].expand(7, 7),
        lambda x: x.gather(0, cell(x, 7)),
        lambda x: x.take(cell(x, 7)),
        lambda x: x.index_select(1, cell(x[:, 0], 7)),
        lambda x: functional.embedding(cell(x[:, 0], 7), x),
        lambda x: torch.bucketize(x, x[:, 0].contiguous()),
        lambda x: x.index_add(0, cell(x[:, 0], 7), x),
        lambda x: x.scatter(0, cell(x, 7), x),
        lambda x: x.index_put((cell(x[:, 0], 7),), x),
        lambda x: x.T.index_put((cell(x[:, 0], 7),), x.new_ones(())).T,
        lambda x: linalg.solve(drifts.EYE[0, 0] * torch.eye(7).double(), x),
        lambda x: torch.cdist(x, x),
        lambda x: x.sort(0).values,
        lambda x: x.topk(7, 0).values,
    ],
)
def test_lookups_across_rows_are_found_out(function):
    with pytest.raises(Unsupported, match="mix the rows"):
        map_rows(function, [torch.randn(7, 7, dtype=torch.float64)])
