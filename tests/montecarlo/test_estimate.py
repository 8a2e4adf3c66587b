"""Plain and multilevel Monte Carlo, here and on executors."""

import math
import multiprocessing
import os
import pickle
import types
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import torch
from helpers import assert_close, double, gbm, growth_bounded, paper, threads, with_drift

import amil_torch as amil
from amil_torch.montecarlo import executors

ONE = double([1])


def last(ys):
    return ys[-1, :, 0]


def test_chunks_give_the_moments_of_the_paths_of_solve():
    def statistic(ys):
        return 1e9 + ys[1:].transpose(0, 1)  # A sum of squares would lose the variance here.

    sde, y0 = paper("planar_noncommutative", 1000)
    options = {"seed": 3, "solver": growth_bounded(2**-5)}
    found = amil.estimate(sde, y0[0], [0, 0.5, 1], statistic, 1000, chunk_size=96, **options)
    sol = amil.solve(sde, y0, [0, 0.5, 1], **options)
    assert_close(found.mean - 1e9, sol.ys[1:].mean(1), 1e-5)
    assert_close(found.stderr, sol.ys[1:].std(1) / math.sqrt(1000), 1e-7)
    assert (found.paths, found.n_failed, found.cost) == (1000, 0, sol.n_steps.sum())


def black_scholes():
    normal = torch.distributions.Normal(0, 1).cdf
    price = normal(double(0.35)) - math.exp(-0.05) * normal(double(0.15))
    return gbm(0.05, 0.2), ONE, lambda ys: math.exp(-0.05) * (last(ys) - 1).relu(), price, 6e-4


def noncommutative_moment():
    A, eye = double([[-0.5, 1], [-0.4, 0.2]]), torch.eye(2).double()
    B = double([[[0.4, 0], [0, -0.2]], [[0, 0.5], [0.3, 0]]])
    sde = amil.SDE(
        lambda t, y: y @ A.T, lambda t, y: torch.stack([y @ b.T for b in B], 2), "general"
    )
    generator = A.kron(eye) + eye.kron(A) + sum(b.kron(b) for b in B)
    y0 = double([0.6, 0.4])
    return sde, y0, lambda ys: last(ys) ** 2, (generator.matrix_exp() @ y0.kron(y0))[0], 6e-3


@pytest.mark.parametrize("problem", [black_scholes, noncommutative_moment])
@pytest.mark.slow
def test_multilevel_reaches_its_accuracy(problem):
    sde, y0, statistic, exact, rmse = problem()
    found = [amil.estimate(sde, y0, [0, 1], statistic, rmse=rmse, seed=seed) for seed in range(20)]
    errors = torch.stack([x.mean for x in found]) - exact
    assert 0.3 * rmse < errors.square().mean().sqrt() < 1.3 * rmse
    # Without the areas the variances would only halve.
    first, second = (sum(x.levels[k].variance for x in found) for k in (1, 2))
    assert 3 < first / second < 5.5
    assert "variance" in repr(found[0])


def test_the_levels_add_up_on_adaptive_meshes_and_uneven_times():
    sde, y0 = paper("cubic_multiplicative", 40_000)
    ts = [0, 0.0371, 0.4, 1]
    found = amil.estimate(
        sde, y0[0], ts, lambda ys: ys[2:, :, 0].T, rmse=1e-3, seed=0, solver=growth_bounded(2**-4)
    )
    fine = amil.solve(sde, y0, ts, growth_bounded(2**-12), seed=1).ys[2:, :, 0]
    assert (found.mean - fine.mean(1)).abs().max() < 3e-3
    assert len(found.levels) > 3


def test_dense_output_times_do_not_hide_the_bias():
    found = amil.estimate(gbm(2, 0), ONE, torch.linspace(0, 1, 101), last, rmse=0.01, seed=0)
    assert abs(found.mean - math.exp(2)) < 0.01


def test_multilevel_warns_when_its_budget_runs_out():
    with pytest.warns(amil.AmilWarning, match="could not reach rmse=1e-06"):
        found = amil.estimate(gbm(), ONE, [0, 1], last, rmse=1e-6, budget=2e6, seed=0)
    assert found.cost == pytest.approx(2e6, rel=0.05)


@pytest.mark.parametrize("size", [{"paths": 2000}, {"rmse": 0.05}])
def test_failed_paths_raise_or_are_counted(size):
    sde = amil.SDE(lambda t, y: 0 * y.sqrt(), lambda t, y: torch.ones_like(y))
    arguments = sde, ONE, [0, 1], lambda ys: last(ys) > 0
    with pytest.raises(amil.SolveError, match="domain"):
        amil.estimate(*arguments, **size)
    with pytest.warns(amil.AmilWarning, match="paths failed"):
        found = amil.estimate(*arguments, **size, on_failure="mask")
    assert found.n_failed / (found.n_failed + found.paths) == pytest.approx(0.3, abs=0.05)


def test_mistakes_and_doubts():
    for change, message in [
        ({"paths": None}, "either paths"),
        ({"rmse": 0.1}, "either paths"),
        ({"paths": 1}, "at least 2"),
        ({"y0": torch.ones(3, 1)}, r"shape \(d,\)"),
        ({"statistic": lambda ys: ys.mean()}, r"shape \(10, \.\.\.\)"),
        ({"statistic": lambda ys: (-last(ys)).log()}, "statistic is not finite on path 0"),
        ({"executor": 2}, "executor must be"),
    ]:
        with pytest.raises((ValueError, TypeError, amil.SolveError), match=message):
            amil.estimate(
                **{"sde": gbm(), "y0": ONE, "ts": [0, 1], "statistic": last, "paths": 10} | change
            )
    with pytest.warns(amil.AmilWarning, match="stiff") as caught:
        amil.estimate(
            with_drift(lambda t, y: -150 * y, 0.01),
            0 * ONE,
            [0, 0.2],
            last,
            40,
            solver=growth_bounded(0.01),
            chunk_size=10,
        )
    assert len(caught) == 1


def test_progress(capsys):
    amil.estimate(gbm(), ONE, [0, 0.01], last, 1e3, progress=True)
    assert "100%" in capsys.readouterr().err


def estimates(executor, statistic=lambda ys: ys[-1].sigmoid()):
    sde, y0 = paper("planar_noncommutative", 1)
    options = {"seed": 1, "executor": executor, "chunk_size": 500, "solver": growth_bounded(2**-4)}
    found = [
        amil.estimate(sde, y0[0], [0, 1], statistic, **size, **options)
        for size in ({"paths": 4000}, {"rmse": 4e-3})
    ]
    return [(x.mean.tolist(), x.stderr.tolist(), x.cost) for x in found]


@pytest.mark.parametrize(
    "make",
    [
        lambda: ThreadPoolExecutor(2),
        lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
    ],
    ids=["threads", "processes"],
)
@pytest.mark.slow
def test_executors_give_exactly_the_same_estimate(make):
    with threads(2), make() as executor:
        assert estimates(executor) == estimates(None)
        assert torch.get_num_threads() == 2
        assert default_dtypes(executor) == [64, 32]


def default_dtypes(executor):
    """The bits of the workers' default, for a caller with float64 and then with float32."""

    def bits(ys):
        return torch.full_like(last(ys), torch.finfo().bits)

    found, options = [], {"executor": executor, "chunk_size": 2, "engine": "eager"}
    try:
        for dtype in (torch.float64, torch.float32):
            torch.set_default_dtype(dtype)
            found.append(amil.estimate(gbm(), ONE, [0, 1e-3], bits, 8, **options).mean.item())
    finally:
        torch.set_default_dtype(torch.float32)
    return found


def noting_bytes(submit, sent):
    def noted(function, *args, **options):
        sent.append(sum(len(x) for x in args if isinstance(x, bytes)))
        return submit(function, *args, **options)

    return noted


def heavy_estimate(executor):
    sde = gbm()
    sde.ballast = bytes(2**20)
    return amil.estimate(sde, ONE, [0, 1e-3], last, 24, None, 0, executor, chunk_size=2)


def test_a_pool_holds_few_copies_of_a_large_model(monkeypatch):
    class Lazy:
        _max_workers, waiting, most = 1, 0, 0

        def submit(self, function, *args):
            def result():
                self.waiting -= 1
                return function(*args)

            self.waiting += 1
            self.most = max(self.most, self.waiting)
            return types.SimpleNamespace(result=result)

    monkeypatch.setattr(executors, "_MOST_BYTES_IN_FLIGHT", 4 * 2**20)
    pool = Lazy()
    assert heavy_estimate(pool).mean == heavy_estimate(None).mean
    assert pool.most == 3


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", local_directory=tmp_path, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        expected, workers = estimates(None), list(client.run(os.getpid).values())
        assert estimates(client) == expected
        assert default_dtypes(client) == [64, 32]
        sent = []
        monkeypatch.setattr(client, "submit", noting_bytes(client.submit, sent))
        heavy_estimate(client)
        assert len(sent) > 10
        assert 2**20 < sum(sent) < 2 * 2**20
        calls = tmp_path / "calls"

        def fatal_for_one_worker(ys):
            assert torch.get_num_threads() == 1
            if os.getpid() == workers[0]:
                with calls.open("a") as file:
                    file.write("x")
                if calls.read_text() == "xx":
                    os._exit(1)
            return ys[-1].sigmoid()

        assert estimates(client, fatal_for_one_worker) == expected
        assert calls.read_text() == "xx"


def test_models_solvers_and_errors_pickle():
    parts = [amil.problems.get(name) for name in amil.problems.names()]
    parts += [
        growth_bounded(0.1),
        amil.FixedStep("pmil", 0.1, "foster"),
        amil.BrownianLattice(0, 1, (2, 2)),
    ]
    assert [repr(pickle.loads(pickle.dumps(part))) for part in parts] == list(map(repr, parts))
    assert pickle.loads(pickle.dumps(amil.SolveError("failed", 3, 0.5))).path == 3
