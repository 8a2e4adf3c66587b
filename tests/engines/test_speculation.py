"""Steps in which no lane needs a branch have a loop of their own. It must not change a bit.

Only a full vector of running paths takes that loop, so a path that is solved alone never does.
"""

import pytest
import torch
from helpers import adaptive, assert_close, double, states, with_drift

import amil_torch as amil
from amil_torch.compiler.cpu.builder import row_builder
from amil_torch.compiler.cpu.cache import cached
from amil_torch.compiler.ir import graph
from amil_torch.compiler.ir.graph import BOOL, F64, I64, const

pytestmark = pytest.mark.filterwarnings("ignore::amil_torch.AmilWarning")

BATCH = 32  # Fills the widest vectors.
WELL = amil.SDE(lambda t, y: y - y**3, lambda t, y: 0.4 * torch.cos(y))
KICKED = with_drift(lambda t, y: -y * (1 + 4000 * torch.exp(-(((t - 0.5) / 0.02) ** 2))))
# The first coordinate grows until its sine needs the C library.
ROTOR = with_drift(lambda t, y: torch.stack([100 * y[:, 0], y[:, 0].sin()], 1))
EULER = amil.FixedStep("euler", 0.003)

CASES = {
    "steps that shrink and grow": (WELL, states(BATCH, 0.0), [0, 1, 4], adaptive(0.01, rho=1.3)),
    "a rate that leaps": (KICKED, states(BATCH, 1.0, 2.0), [0, 0.37, 1], None),
    "float32": (WELL, states(BATCH, 0.5, 1, 3, dtype=torch.float32), [0, 0.0101, 0.3], None),
    "lengths that rounding changes": (WELL, states(BATCH, 0.5), [2**23 - 0.2, 2**23 + 0.2], EULER),
    "a branch inside a function": (ROTOR, states(BATCH, 1.0, 0.0), [0, 0.5], EULER),
    "a blow-up": (with_drift(lambda t, y: y * y, 1.0), states(BATCH, 1.0), [0, 0.6, 1.2], EULER),
}


@pytest.mark.parametrize("name", CASES)
def test_a_path_has_the_same_bits_alone_and_in_a_full_vector(name):
    sde, y0, ts, solver = CASES[name]
    options = {"seed": 3, "engine": "fused", "on_failure": "mask"}
    together = amil.solve(sde, y0, double(ts), solver, **options)
    for path in (0, 5, BATCH - 1):
        alone = amil.solve(sde, y0[:1], double(ts), solver, first_path=path, **options)
        assert_close(together.ys[:, path], alone.ys[:, 0], tolerance=0)
        assert together.n_steps[path] == alone.n_steps[0]
        assert together.n_backstop[path] == alone.n_backstop[0]


@pytest.mark.parametrize("channels", [1, 2, 3, 5])
def test_each_step_gets_its_own_normals(channels):
    sde, y0 = with_drift(lambda t, y: -y), torch.ones(BATCH, channels, dtype=F64)
    eager, fused = (
        amil.solve(sde, y0, [0, 0.1, 0.25], EULER, seed=1, engine=engine).ys
        for engine in ("eager", "fused")
    )
    assert_close(fused, eager)


def test_an_index_that_leaves_its_table_in_a_quiet_step_is_reported():
    table = torch.zeros(10, dtype=F64)
    sde = with_drift(lambda t, y: 1 + table[y.long()], sigma=0.0)
    sol = amil.solve(sde, states(BATCH, 0.0), [0, 9.5], EULER, engine="fused")
    assert_close(sol.ys[-1], 9.5)
    with pytest.raises(IndexError, match="out of range"):
        amil.solve(sde, states(BATCH, 0.0), [0, 10.5], EULER, engine="fused")


def counted(period, rough=0):
    """The turns of 800 that were guessed. The first `rough` are unusual, and one in `period`."""

    def build(target):
        builder = row_builder(target)
        with builder.tasks():
            turns, guessed = (builder.variable(const(0, I64)) for _ in range(2))
            period, rough = map(builder.integer, ("period", "rough"))
            condition = (graph.apply(graph.Opcode.DIV, turns, period) * period < turns) & (
                turns >= rough
            )
            usual, active = {turns: turns + 1, guessed: guessed + 1}, const(True, BOOL)
            with (
                builder.repeat(100),
                builder.speculate(8, lambda i: active, usual, condition, period),
            ):
                builder.assign([turns], [turns + 1])
            builder.store("counts", 2 * builder.lane, [turns, guessed])
        return builder.compile(target)

    kernel = cached("speculation", build)
    counts = torch.zeros(kernel.lanes, 2, dtype=I64)
    kernel.run({"counts": counts, "period": period, "rough": rough}, 1)
    turns, guessed = counts[0].tolist()
    assert turns == 800
    return guessed


def test_a_loop_speculates_while_that_pays():
    assert counted(period=1000) == 799
    assert counted(period=20) == 760
    assert counted(period=2) < 60


@pytest.mark.parametrize("period", [8, 10, 16, 32])
def test_a_loop_speculates_again_after_a_rough_start_in_any_phase(period):
    assert min(counted(period, rough) for rough in range(80)) > 540
