"""Models and shorthands that many tests share."""

import contextlib
import math
import re
import warnings

import pytest
import torch

import amil_torch as amil
from amil_torch.montecarlo.sampling import torch_threads

ENGINES = ["eager", "fused"]
both_engines = pytest.mark.parametrize("engine", ENGINES)
MODES = {
    "backprop": {"engine": "eager", "gradient": "backprop"},
    "adjoint": {"engine": "eager", "gradient": "adjoint"},
    "fused": {"engine": "fused"},
}
all_modes = pytest.mark.parametrize("mode", MODES.values(), ids=list(MODES))


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def states(batch, *y0, dtype=torch.float64):
    return torch.tensor(y0, dtype=dtype).repeat(batch, 1)


def paper(name, batch):
    problem = amil.problems.get(name)
    return problem.sde, problem.y0.repeat(batch, 1)


def adaptive(h, backstop="ssbm", levy_area="auto", **options):
    return amil.AdaptiveMilstein(amil.PathBounded(h, **options), backstop, levy_area)


def growth_bounded(h):
    return amil.AdaptiveMilstein(amil.GrowthBounded(h))


def gbm(mu=0.3, sigma=0.5, sde_type="ito"):
    return amil.SDE(lambda t, y: mu * y, lambda t, y: sigma * y, sde_type=sde_type)


def with_drift(f, sigma=0.3):
    return amil.SDE(f, lambda t, y: sigma * torch.ones_like(y))


def area_model():
    """dX1 = dW1, dX2 = X1 dW2. Milstein is exact, and X2(T) = I_12(0, T) from zero."""

    def g(t, y):
        return torch.diag_embed(torch.stack([torch.ones_like(y[:, 0]), y[:, 0]], 1))

    return amil.SDE(lambda t, y: torch.zeros_like(y), g, "general")


def rms(difference):
    return difference.square().sum(-1).mean().sqrt().item()


def order(steps, errors):
    x, y = double(steps).log(), double(errors).log()
    x = x - x.mean()
    return float((x * y).sum() / (x * x).sum())


def assert_close(actual, expected, tolerance=1e-10):
    expected = torch.as_tensor(expected, dtype=actual.dtype).expand_as(actual)
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance, equal_nan=True)


def advised_step(warning):
    return float(re.search(r"dt \(h_max\) <= (\S+)\.$", warning)[1])


def assert_mean(samples, expected, bias=0.0):
    """Within four standard errors, plus an allowance for the method's own bias."""
    stderr = samples.std().item() / math.sqrt(samples.numel())
    assert abs(samples.mean().item() - expected) <= 4 * stderr + bias


@contextlib.contextmanager
def allowing(message):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*{message}", amil.AmilWarning)
        yield


threads = torch_threads
