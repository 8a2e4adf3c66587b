"""A vector's lanes go on computing after their paths have ended, and nothing may come of that."""

import pytest
import torch
from helpers import ENGINES, assert_close

import amil_torch as amil

STEP = 1 / 16


class Counting(amil.Controller):
    def first_memory(self, y):
        return (torch.zeros_like(y, dtype=torch.int64),)

    def plan(self, sde, t, y, memory):
        return torch.full_like(t, self.h_max), (memory[0] + 1,)


class Reporting(Counting):
    def doubt(self, memory):
        return f"counted {memory[0][:, 0].tolist()}"


def ending_apart(controller, engine):
    """The paths end after 2, 5 and 9 steps, and the last one fails in its fourth."""
    sde = amil.SDE(lambda t, y: 0 * y.sqrt() - 1, lambda t, y: 0 * y)
    y0 = torch.tensor([[1], [1], [1], [2.5 * STEP]], dtype=torch.float64)
    ts = STEP * torch.tensor([[0, 0, 0, 0], [2, 5, 9, 9]], dtype=torch.float64)
    solver = amil.AdaptiveMilstein(controller(STEP, 4))
    return amil.solve(sde, y0, ts, solver, engine=engine, on_failure="mask")


@pytest.mark.parametrize("engine", ENGINES)
def test_a_controller_sees_the_memory_that_each_path_ended_with(engine):
    # This kernel need not keep the last memory, so the next solve must not get it from the cache.
    sol = ending_apart(Counting, engine)
    assert sol.n_steps.tolist() == [2, 5, 9, 3]
    assert_close(sol.ys[-1, :3, 0], 1 - STEP * sol.n_steps[:3].double())
    with pytest.warns(amil.AmilWarning, match=r"counted \[2, 5, 9, 3\]"):
        ending_apart(Reporting, engine)


@pytest.mark.filterwarnings("ignore::amil_torch.AmilWarning")
def test_the_defaults_gradients_beside_paths_that_have_ended_or_failed():
    rate = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    sde = amil.SDE(lambda t, y: -rate * y**3 + 0 * y.log(), lambda t, y: 0.1 * y)
    y0 = torch.tensor([[1], [4], [2], [-1]], dtype=torch.float64)
    ts = torch.tensor([[0, 0, 0, 0], [0.1, 0.3, 1, 1]], dtype=torch.float64)
    found = []
    for engine in ENGINES:
        sol = amil.solve(sde, y0, ts, dt=STEP, seed=0, engine=engine, on_failure="mask")
        assert sol.ys[-1, :, 0].isnan().tolist() == [False, False, False, True]
        found.append(torch.autograd.grad(sol.ys[-1, :3].sum(), rate)[0])
    assert found[0] < 0
    assert_close(*found)
