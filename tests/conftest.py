import os
import tempfile

import pytest
import torch
from drifts import DENSITIES
from hypothesis import HealthCheck, settings

from amil_torch.engines import loops
from amil_torch.measuring import history
from amil_torch.model.analysis import findings
from amil_torch.model.coefficients import Coefficients
from amil_torch.montecarlo import bias

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
torch.set_num_threads(1)  # The tests run in parallel processes.


def pytest_configure(config):
    """The run has its own cache of kernels, which its workers and subprocesses inherit."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="amil_torch_kernels_")
        config.add_cleanup(folder.cleanup)
        os.environ["AMIL_TORCH_CACHE"] = folder.name


@pytest.fixture
def no_stored_kernels(monkeypatch):
    """For a test that watches the compiler at work, or changes it."""
    monkeypatch.setenv("AMIL_TORCH_CACHE", "off")


@pytest.fixture(autouse=True)
def a_new_program():
    torch.manual_seed(0)
    for memory in (findings, history, loops):
        memory.forget()


@pytest.fixture(autouse=True)
def _measured_only_where_marked(request, monkeypatch):
    """Measuring every solve's error would double the suite's time, and many steps are coarse."""
    if not request.node.get_closest_marker("measured"):
        monkeypatch.setattr("amil_torch.checks.error._is_the_default", lambda _: False)
        monkeypatch.setattr(bias, "measured", lambda *_: bias.Bias(None))


@pytest.fixture
def replaying(monkeypatch):
    """Paths on their own clocks use the tape even while their times happen to be equal."""

    def differ(self, name, t):
        return self.reads_time(name) and self.inspection.obstacle is None

    monkeypatch.setattr(Coefficients, "_differ", differ)


# What older releases of torch lack, by a part of the test's name.
_NEEDS_RECENT_TORCH = {
    "simulated_device": "a device written in Python",
    "vector_maths[log1p-dtype1": "a finite log1p of the largest numbers",
    "ties_are_torch_s[origins": "finite gradients of std and atan2 at 0",
    "ordinary_drifts[POTENTIALS": "gradients of all these potentials that can be traced",
    "of a trace": "a gradient of diagonal that can be traced",
    **dict.fromkeys(
        [" score]", "ordinary_drifts[DENSITIES", *(f"replayed[{name}]" for name in DENSITIES)],
        "distributions that check their arguments without reading them into Python",
    ),
}


def pytest_collection_modifyitems(items):
    for item in items if torch.__version__ < "2.13" else ():
        for part, feature in _NEEDS_RECENT_TORCH.items():
            if part in item.name:
                item.add_marker(pytest.mark.skip(reason=f"older torch may lack {feature}"))
