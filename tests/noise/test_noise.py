"""Random numbers, Lévy areas and the lattice, against exact facts."""

import math

import pytest
import torch
from helpers import (
    ENGINES,
    area_model,
    assert_close,
    assert_mean,
    both_engines,
    double,
    gbm,
    growth_bounded,
    paper,
    states,
    with_drift,
)

import amil_torch as amil
from amil_torch.noise.philox import blocks_of_steps, normal_blocks, philox, round_keys
from amil_torch.rows import map_rows

SERIES = ["fourier", "kpw", "wiktorsson", "mrongowius-roessler", "subdivision"]
GENERATORS = [*SERIES, "davie", "foster"]


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # The known answers of the Random123 library.
        ([0] * 4, 0, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([2**32 - 1] * 4, 2**64 - 1, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            0x299F31D0A4093822,
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox(counter, key, expected):
    keys, words = round_keys(key, torch.device("cpu")), torch.tensor([counter])

    def function(words):
        return torch.stack(philox(words.unbind(1), keys), 1)

    assert function(words).tolist() == map_rows(function, [words], [keys])[0].tolist() == [expected]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_compiled_normals_are_those_of_torch(dtype):
    keys, path = round_keys(5, torch.device("cpu")), 2**40 + torch.arange(5000)[:, None]

    def function(path):
        return normal_blocks(keys, path, path >> 3, 2, path & 7, dtype)

    assert_close(map_rows(function, [path], [keys])[0], function(path), 8 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_increments_are_independent_standard_normals(dtype):
    sde, y0 = with_drift(lambda t, y: 0 * y, 1), torch.zeros(40_000, 3, dtype=dtype)
    ys = amil.solve(sde, y0, range(7), amil.FixedStep("euler", 1), seed=0, engine="fused").ys
    z = ys.double().diff(dim=0).transpose(0, 1).flatten(1)
    for x in (z, z.square() - 1):
        neighbours = torch.cat([x[1:], x[:-1]], 1)
        assert (torch.corrcoef(neighbours.T) - torch.eye(36)).abs().max() < 4.5 / 200
    uniform = torch.special.ndtr(z.flatten().sort().values)
    distance = (uniform - torch.linspace(0, 1, len(uniform))).abs().max()
    assert distance < 1.7 / math.sqrt(len(uniform))
    assert_mean(z**4, 3)


@pytest.mark.parametrize("m", [2, 5])
@pytest.mark.parametrize("name", GENERATORS)
def test_areas_have_the_exact_moments(name, m):
    h, count = 0.25, 60_000 // m
    terms = {"fourier": 100, "subdivision": 128}.get(name, 12)
    dW = math.sqrt(h) * torch.randn(count, m, dtype=torch.float64)
    area = amil.levy_area(name, terms=terms).sample(dW, h, seed=1).area / h
    assert_close(area, -area.mT, 1e-15)
    i, j = torch.triu_indices(m, m, 1)
    A, z = area[:, i, j], dW / math.sqrt(h)
    assert_mean(A.mean(1), 0)
    assert_mean(A.square().mean(1), 1 / 4, bias=0.002)
    assert_mean((A.square() / (1 + z[:, i] ** 2 + z[:, j] ** 2)).mean(1), 1 / 12, bias=0.001)
    if name != "davie":  # It matches no more than the second moments.
        assert_mean(A.pow(4).mean(1), 5 / 16, bias=0.005)
        assert_mean((3 * A).cos().mean(1), 1 / math.cosh(1.5), bias=0.003)
    if m > 2:  # Entries that share an index are correlated through it.
        assert_mean(area[:, 0, 1] * area[:, 0, 2] * z[:, 1] * z[:, 2], 1 / 12, bias=0.001)


@pytest.mark.parametrize("name", ["kpw", "wiktorsson", "mrongowius-roessler"])
def test_the_tail_restores_the_variance_of_one_term(name):
    z = double([2, -1, 0.5]).repeat(100_000, 1)
    area = amil.levy_area(name, terms=1).sample(z, 1, seed=2).area
    missing = (math.pi**2 / 6 - 1) / (2 * math.pi**2) if name == "kpw" else 0
    assert_mean(area[:, 0, 1] ** 2, (1 + 4 + 1) / 12 - missing)
    assert_mean(area[:, 0, 1] * area[:, 0, 2], -0.5 / 12)


def test_a_truncated_series_is_within_its_error_bound():
    dW = torch.randn(4000, 2, dtype=torch.float64)
    short, long = (amil.levy_area("fourier", terms=p) for p in (4, 400))
    error = (short.sample(dW, 1, 0).area - long.sample(dW, 1, 0).area)[:, 0, 1].std()
    assert 0.85 < error / short.error_bound(1, 2, 4) < 1


def test_the_number_of_terms_follows_from_the_bound():
    h = 2**-10
    expected = {
        "fourier": 3 / (2 * math.pi**2 * h),
        "kpw": 1 / (2 * math.pi**2 * h),
        "wiktorsson": math.sqrt(5 * 3 / 12 / h) / math.pi,
        "mrongowius-roessler": math.sqrt(3 / 12 / h) / math.pi,
        "subdivision": 1 / h,
    }
    for name, terms in expected.items():
        assert amil.levy_area(name).terms_for(h, 3) == math.ceil(terms)
    assert amil.levy_area("kpw", terms=7).terms_for(h, 3) == 7
    assert amil.levy_area("foster").error_bound(h, 3, 1) is None


@pytest.mark.parametrize("name", [*GENERATORS, "zero"])
def test_generators_run_in_both_engines(name):
    def g(t, y):
        return torch.stack([y.sin(), y.flip(1), y.cos()], 2)

    sde, solver = amil.SDE(lambda t, y: -y, g, "general"), amil.FixedStep("milstein", 2**-6, name)
    a, b = (
        amil.solve(sde, states(9, 1, 0), [0, 0.1], solver, seed=1, engine=e).ys for e in ENGINES
    )
    assert_close(a, b)


@pytest.mark.parametrize(
    ("name", "variance"), [("auto", 1 / 2), ("foster", 1 / 2), ("zero", 1 / 4)]
)
def test_fresh_areas_reach_the_solution(name, variance):
    solver = amil.FixedStep("milstein", 1, name)
    sol = amil.solve(area_model(), states(100_000, 0, 0), [0, 1], solver, seed=0)
    assert_mean(sol.ys[-1, :, 1] ** 2, variance)


class Forbidden(amil.LevyArea):
    def forward(self, h, dW, normals, terms):
        raise LookupError


def test_areas_are_skipped_where_the_noise_is_proved_commutative():
    solver, loadings = amil.FixedStep("milstein", 0.01, Forbidden()), torch.rand(2, 3).double()
    basket = amil.SDE(lambda t, y: y, lambda t, y: y[:, :, None] * loadings, "general")
    y0 = states(4, 1, 2)
    for sde in (basket, paper("planar_commutative", 1)[0]):
        assert amil.solve(sde, y0, [0, 0.02], solver).ys.isfinite().all()
    for sde in (area_model(), paper("planar_noncommutative", 1)[0]):
        with pytest.raises(LookupError):
            amil.solve(sde, y0, [0, 0.02], solver)


@pytest.mark.parametrize("m", [1, 3])
def test_lattice_intervals_join_by_chens_relation(m):
    lattice = amil.BrownianLattice(-1, 1, (6, m), cells=64, seed=4)
    a, b, whole = (lattice.increment(*span) for span in [(-1, 3 / 32), (3 / 32, 0.5), (-1, 0.5)])
    cross = a.dW[:, :, None] * b.dW[:, None] - b.dW[:, :, None] * a.dW[:, None]
    assert_close(whole.h, 1.5)
    assert_close(whole.dW, a.dW + b.dW, 1e-14)
    assert_close(whole.area, a.area + b.area + cross / 2, 1e-14)
    assert not lattice.increment(0.5, 0.5).dW.any()


@pytest.mark.parametrize("cells", [1, 256])
def test_lattice_moments(cells):
    whole = amil.BrownianLattice(0, 2, (30_000, 2), cells=cells).increment(0, 2)
    assert_mean(whole.dW**2, 2)
    assert_mean(whole.area[:, 0, 1] ** 2, 1)
    assert_mean(whole.area[:, 0, 1].cos(), 1 / math.cosh(1), bias=0.003)


def test_a_compiled_lattice_has_the_paths_of_a_small_one():
    small, large = (
        amil.BrownianLattice(0, 1, (n, 2), cells=2**12).increment(0, 1) for n in (3, 300)
    )
    assert_close(large.area[:3], small.area, 1e-12)


@both_engines
def test_a_lattice_can_be_solved_in_parts(engine):
    stored = amil.BrownianLattice.from_increments(torch.randn(64, 10, 1) / 8, 0, 1)
    for noise in (stored, amil.BrownianLattice(0, 1, (10, 1), cells=64)):
        options = {"ts": [0, 1], "solver": growth_bounded(2**-4), "noise": noise, "engine": engine}
        whole = amil.solve(gbm(), states(10, 1), **options).ys
        assert torch.equal(
            amil.solve(gbm(), states(4, 1), first_path=6, **options).ys, whole[:, 6:]
        )


def test_lattice_mistakes_are_named():
    noise = amil.BrownianLattice(0, 1, (3, 1), cells=8)
    for y0, ts, message in [
        (states(3, 1), [0, 0.3], "not a boundary"),
        (states(3, 1), [0, 2], "spans"),
        (states(2, 1), [0, 1], "3 paths"),
        (states(3, 1, 1), [0, 1], r"size=\(3, 2\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            amil.solve(gbm(), y0, ts, growth_bounded(0.5), noise)
    with pytest.warns(amil.AmilWarning, match="more cells"):
        amil.solve(gbm(), states(3, 1), [0, 1], growth_bounded(0.01), noise)
    with pytest.raises(ValueError, match="antisymmetric"):
        amil.BrownianLattice.from_increments(torch.ones(1, 1, 2), 0, 1, torch.ones(1, 1, 2, 2))


@pytest.mark.parametrize(("batch", "width"), [(1, 1), (3, 49), (37, 3)])
def test_normals_drawn_ahead_are_those_that_torch_gives_on_other_devices(batch, width):
    keys, path = round_keys(5, "cpu"), torch.arange(batch)[:, None] + 2**35
    groups = torch.arange(7, 10)[:, None, None]
    assert_close(
        blocks_of_steps(keys, path, 7, 2, 3, width, torch.float64),
        normal_blocks(keys, path, groups, 2, torch.arange(width), torch.float64),
    )
