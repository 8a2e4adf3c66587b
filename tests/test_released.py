"""Pickles, plugins and seeded paths of the release b5fb71f."""

import pickle

import pytest
import torch
from helpers import double
from released import CASES, FILE

STORED = pickle.loads(FILE.read_bytes())
pytestmark = pytest.mark.filterwarnings("ignore::amil_torch.AmilWarning")  # The steps are coarse.


@pytest.mark.parametrize("name", STORED)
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
