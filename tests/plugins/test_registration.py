"""Registering plugins, and running them in both engines."""

import contextlib
import pickle

import pytest
import torch
from helpers import ENGINES, adaptive, assert_close, gbm, paper, states

import amil_torch as amil
from amil_torch import registry


class Halved(amil.Scheme):
    def forward(self, sde, t, y, inc):
        middle = y + 0.5 * inc.h * sde.drift(t, y)
        return y + inc.h * sde.drift(t + 0.5 * inc.h, middle) + sde.noise_term(t, y, inc)


class Rosenbrock(amil.Scheme):
    def forward(self, sde, t, y, inc):
        with torch.enable_grad():
            x = y.detach().requires_grad_()
            f = sde.drift(t, x)
            (slope,) = torch.autograd.grad(f.sum(), x)
        return y + inc.h * f.detach() / (1 - inc.h * slope) + sde.noise_term(t, y, inc)


class ForwardMode(amil.Scheme):
    def forward(self, sde, t, y, inc):
        f, slope = torch.func.jvp(lambda x: sde.drift(t, x), (y,), (torch.ones_like(y),))
        return y + inc.h * f / (1 - inc.h * slope) + sde.noise_term(t, y, inc)


class Shrinking(amil.Scheme):
    def forward(self, sde, t, y, inc):
        (z,) = amil.while_loop(
            lambda z: z.norm(dim=1, keepdim=True) > 2, lambda z: (0.9 * z,), (y,)
        )
        return amil.branch(
            z[:, :1] > 1, lambda z: z - inc.h, lambda z: z, sde.milstein_step(t, z, inc)
        )


class Timid(amil.Controller):
    def forward(self, sde, t, y):
        return self.h_max / (1 + y.square().sum(1, keepdim=True))


class Leading(amil.LevyArea):
    def forward(self, h, dW, normals, terms):
        return amil.wedge((h / 12).sqrt() * normals(0, dW.shape[1]), dW)


class Plugin:
    @amil.hookimpl
    def amil_backstops(self):
        return {"halved": Halved}

    @amil.hookimpl
    def amil_schemes(self):
        return {"rosenbrock": Rosenbrock}

    @amil.hookimpl
    def amil_levy_areas(self):
        return {"leading": Leading}

    @amil.hookimpl
    def amil_controllers(self):
        return {"timid": Timid}


@contextlib.contextmanager
def registered(plugin):
    amil.register(plugin)
    try:
        yield
    finally:
        amil.unregister(plugin)


def assert_engines_agree(solver, name="planar_noncommutative"):
    sde, y0 = paper(name, 9)
    a, b = (amil.solve(sde, y0 / 2, [0, 0.5, 1], solver, seed=0, engine=e) for e in ENGINES)
    assert_close(a.ys, b.ys)
    return a


def test_all_four_hooks():
    with registered(Plugin()):
        solver = amil.AdaptiveMilstein("timid", "halved", "leading", h_max=2**-5)
        for method in ("halved", "rosenbrock"):
            assert_close(
                amil.sdeint(gbm(-1, 0), states(2, 1), [0, 1], method=method)[-1], 0.368, 1e-3
            )
    assert assert_engines_agree(pickle.loads(pickle.dumps(solver))).n_backstop.all()
    with pytest.raises(ValueError, match="Unknown backstop 'halved'"):
        adaptive(0.1, "halved")


@pytest.mark.parametrize("scheme", [Halved, Rosenbrock, ForwardMode, Shrinking])
def test_plugins_are_compiled_as_they_are_written(scheme):
    assert_engines_agree(amil.FixedStep(scheme(), 2**-6))


def test_a_plugin_with_python_state_runs_eagerly():
    class Counting(Halved):
        calls = 0

        def forward(self, *args):
            self.calls += 1
            return super().forward(*args)

    scheme = Counting()
    sol = amil.solve(gbm(), states(100, 1), [0, 1], amil.FixedStep(scheme, 2**-9))
    assert scheme.calls >= 512
    assert "solver changes from call to call" in repr(sol)


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(ValueError, match="pmil, ssbm, tmil, tsrk1"):
        adaptive(0.1, "milstein")
    with pytest.raises(ValueError, match=r"mrongowius-roessler.*zero"):
        adaptive(0.1, levy_area="none")


def test_two_plugins_with_one_name():
    class Rival:
        @amil.hookimpl
        def amil_backstops(self):
            return {"ssbm": Halved}

    with pytest.raises(ValueError, match=r"'ssbm' is claimed by amil_torch_plugins\.ssbm.*Rival"):
        amil.register(Rival())
    assert type(adaptive(0.1).backstop).__module__ == "amil_torch_plugins.ssbm"


def test_mistakes_in_a_plugin_are_named():
    class Misspelt:
        @amil.hookimpl
        def amil_backstop(self):
            return {}

    for plugin, message in [
        (Plugin, "instance"),
        (object(), "no hook"),
        (Misspelt(), "amil_backstop"),
    ]:
        with pytest.raises(Exception, match=message):
            amil.register(plugin)
    with pytest.raises(ValueError, match="not registered"):
        amil.unregister(Plugin())


def test_a_plugin_that_fails_to_import_is_only_a_warning(tmp_path, monkeypatch):
    info = tmp_path / "broken-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: broken\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[amil_torch]\nbroken = no_such_module\n")
    monkeypatch.syspath_prepend(tmp_path)
    registry._manager.cache_clear()
    with pytest.warns(amil.AmilWarning, match=r"no_such_module \(broken\) failed to load"):
        assert amil.sdeint(gbm(), states(2, 1), [0, 0.01]).isfinite().all()
