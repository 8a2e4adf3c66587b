"""The choice of engine over the life of a program."""

import torch
from torch import nn

import amil_torch as amil

EULER = amil.FixedStep("euler", 0.05)
CUBIC = amil.SDE(lambda t, y: y - y**3, lambda t, y: 0.3 * y)


def solves(count, **options):
    return [amil.solve(CUBIC, torch.ones(8, 1), [0, 1], EULER, **options) for _ in range(count)]


def test_a_loop_of_short_solves_compiles_in_the_end():
    engines = [x.engine for x in solves(40)]
    assert engines[0] == "eager" and engines[-1] == "fused" and engines == sorted(engines)


def test_a_call_with_its_seed_is_judged_alone():
    (before,) = solves(1, seed=3)
    assert solves(40)[-1].engine == "fused"
    after = solves(40, seed=3)[-1]
    assert after.engine == "eager" and torch.equal(after.ys, before.ys)


def test_a_loop_that_is_run_again_gives_the_same_bits():
    runs = []
    for _ in range(2):
        torch.manual_seed(0)
        runs.append(solves(40))
    assert all(a.engine == b.engine and torch.equal(a.ys, b.ys) for a, b in zip(*runs, strict=True))


def test_a_network_of_time_alone_stays_where_it_is_computed_once():
    net = nn.Sequential(nn.Linear(64, 128), nn.Tanh(), nn.Linear(128, 128), nn.Linear(128, 1))
    phases, y0 = torch.arange(64.0), torch.ones(500, 1)

    def engine(drift):
        sde = amil.SDE(drift, lambda t, y: 0.3 * y)
        with torch.no_grad():
            return amil.explain(sde, y0, [0, 1000], EULER)

    assert "torch is faster" in engine(lambda t, y: -y * net((phases * t).sin()))
    assert "the whole solve is compiled" in engine(lambda t, y: -y * t.sin())
