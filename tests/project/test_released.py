"""Pickles, plugins and seeded paths of the release b5fb71f."""

import pickle

import pytest
import torch
from helpers import double
from released import CASES, FILE

STORED = pickle.loads(FILE.read_bytes())
pytestmark = pytest.mark.filterwarnings("ignore::amil_torch.AmilWarning")  # The steps are coarse.


@pytest.fixture(autouse=True)
def _terms_of_the_release(monkeypatch):
    """These spans are below 1, where the release chose an area's terms from the step alone."""
    monkeypatch.setattr("amil_torch.solvers.relative_step", lambda h, span: h)


@pytest.mark.parametrize("name", [name for name in STORED if name != "event"])
@pytest.mark.parametrize("origin", ["unpickled", "made anew"])
def test_the_numbers_are_those_of_the_release(name, origin):
    (make, use), (pickled, expected) = CASES[name], STORED[name]
    numbers = use(pickle.loads(pickled) if origin == "unpickled" else make())
    torch.testing.assert_close(
        [torch.as_tensor(x, dtype=torch.float64) for x in numbers],
        list(map(double, expected)),
        rtol=1e-9,
        atol=1e-11,
        equal_nan=True,
    )


def test_an_event_moves_only_the_states_at_which_paths_stop():
    """The release stopped at the end of a step, beyond the surface y = 1.4."""
    (_, use), (pickled, expected) = CASES["event"], STORED["event"]
    ys, released = use(pickle.loads(pickled))[0], double(expected[0])
    moved = (ys - released).abs() > 1e-9
    assert 0 < moved.sum() < moved.numel() / 2
    assert ((ys[moved] - 1.4).abs() < 1e-9).all()
