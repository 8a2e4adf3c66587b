"""Each test of `verify` fails for a plugin with that fault, and right plugins pass."""

import math

import pytest
import torch

import amil_torch as amil
from amil_torch import cli, registry
from amil_torch.errors import collecting_warnings
from amil_torch.verification.api import _identified, _tests

slow = pytest.mark.slow


def finding(plugin, test, kind=None):
    """One row of the table, without the time that the others take."""
    with collecting_warnings():
        return dict(_tests(*_identified(plugin, kind)))[test]()


def scheme(step, **claims):
    def forward(self, sde, t, y, inc):
        return step(sde, t, y, inc)

    return type("Own", (amil.Scheme,), {"forward": forward, **claims})()


def milstein(sde, t, y, inc):
    return sde.milstein_step(t, y, inc)


def euler(sde, t, y, inc):
    return y + inc.h * sde.drift(t, y) + sde.euler_noise_term(t, y, inc)


def without_ito_term(sde, t, y, inc):
    return y + inc.h * sde.drift(t, y) + sde.noise_term(t, y, inc._replace(h=0 * inc.h))


def with_area(factor):
    return lambda sde, t, y, inc: milstein(sde, t, y, inc._replace(area=factor * inc.area))


def tamed(size):
    def step(sde, t, y, inc):
        f = sde.drift(t, y)
        return y + inc.h * f / (1 + inc.h * size(f)) + sde.noise_term(t, y, inc)

    return step


def norm(x):
    return x.norm(dim=1, keepdim=True)


def sri_with_negated_H(sde, t, y, inc):
    H = sde.space_time_area(inc)
    sde.space_time_area = lambda inc: -H
    return amil.scheme("sri")(sde, t, y, inc)


def only_if(condition, wrong):
    return scheme(lambda sde, *step: (wrong if condition(sde) else milstein)(sde, *step))


def in_the_given_form(sde, t, y, inc):
    return y + inc.h * sde.stratonovich_drift(t, y) + sde.noise_term(t, y, inc)


def first_two_channels(sde, t, y, inc):
    kept = torch.arange(sde.m) < 2
    return milstein(sde, t, y, inc._replace(dW=inc.dW * kept))


def tamed_where_stiff_without_gradient(sde, t, y, inc):
    return tamed(lambda f: torch.where(norm(f) > 50, norm(f).detach(), norm(f)))(sde, t, y, inc)


def tamed_by_the_first_coordinate(sde, t, y, inc):
    return tamed(lambda f: 9 * f[:, :1].abs())(sde, t, y, inc)


def with_a_stale_stage(sde, t, y, inc):
    after = amil.scheme("reversible_heun")(sde, t, y, inc)
    z, f, g = sde.stage
    sde.stage = z, 0 * f, g
    return after


GENERAL = "order, non-commutative"
WRONG_SCHEMES = {
    "no Itô term": (scheme(without_ito_term), "order, diagonal"),
    "no t": (scheme(lambda sde, t, y, inc: milstein(sde, 0 * t, y, inc)), "order, additive"),
    "1% more noise": (
        scheme(lambda s, t, y, i: euler(s, t, y, i._replace(dW=1.01 * i.dW))),
        "order, 1-D",
    ),
    "negated area": (scheme(with_area(-1), strong_order=1), GENERAL),
    "area too small": (scheme(with_area(0.9), strong_order=1), GENERAL),
    "no area drawn": (scheme(milstein, strong_order=1, uses_area=False), GENERAL),
    "Euler at order 1": (scheme(euler, strong_order=1), "order, scalar"),
    "weak order 2": (scheme(milstein, weak_order=2), "order, additive"),
    "weak order 3": (scheme(amil.scheme("corrected"), weak_order=3), "order, 1-D"),
    "strong order 1.5": (scheme(amil.scheme("corrected"), strong_order=1.5), "order, additive"),
    "negated H": (scheme(sri_with_negated_H, strong_order=1.5), "order, diagonal"),
    "Stratonovich drift": (
        only_if(lambda sde: sde.stratonovich, in_the_given_form),
        "order, Stratonovich",
    ),
    "a shortcut without t": (only_if(lambda sde: sde.autonomous, without_ito_term), "order, no t"),
    "two channels": (scheme(first_two_channels), "order, d = 4"),
    "a fixed limit": (scheme(lambda *step: milstein(*step).clamp(-5, 5)), "at rest"),
    "stale stage": (scheme(with_a_stale_stage, carries_stage=True), "carried stage"),
    "detached where stiff": (scheme(tamed_where_stiff_without_gradient), "gradients"),
    "tamed by one coordinate": (scheme(tamed_by_the_first_coordinate), "bounded, cubic f"),
    "NaN": (scheme(lambda sde, t, y, inc: y * math.nan), "order, 1-D"),
    "one column": (scheme(lambda *step: milstein(*step)[:, :1]), "shapes"),
    "float64 from t": (scheme(lambda s, t, y, inc: milstein(s, t, y, inc) + 0 * t), "dtypes"),
    "always float32": (scheme(lambda *step: milstein(*step).float()), "dtypes"),
    "cancellation": (scheme(lambda *step: milstein(*step) + 1e6 - 1e6), "float32"),
    "the batch's norm": (scheme(tamed(torch.norm)), "independent rows"),
    "the first step": (
        scheme(lambda s, t, y, i: euler(s, t, y, i._replace(h=i.h[:1]))),
        "independent rows",
    ),
    "detached": (scheme(lambda *step: milstein(*step).detach()), "gradients"),
    "detached taming": (scheme(tamed(lambda f: norm(f).detach())), "gradients"),
    "explicit": (scheme(milstein), "bounded, cubic f"),
}


@pytest.mark.parametrize("fault", WRONG_SCHEMES)
def test_a_wrong_scheme_fails(fault):
    outcome, _, change = finding(*WRONG_SCHEMES[fault], kind="backstop")
    assert outcome == "FAIL"
    assert change


@pytest.mark.parametrize(
    ("plugin", "test", "orders"),
    [
        ("euler", GENERAL, "strong 0.5, weak 1.0"),
        ("euler", "order, additive", "strong 1.0, weak 1.0"),
        ("sri", "order, additive", "strong 1.5, weak 2.0"),
        (scheme(with_area(0)), "order, commutative", "strong 1.0, weak 1.0"),
    ],
)
def test_the_known_orders_are_measured(plugin, test, orders):
    assert finding(plugin, test)[:2] == ("pass", orders)


def test_a_division_by_the_drift_gets_a_note():
    def exponential(sde, t, y, inc):
        f = sde.drift(t, y)
        return y - f / norm(f) * torch.expm1(-inc.h * norm(f)) + sde.noise_term(t, y, inc)

    assert finding(scheme(exponential), "at rest")[0] == "note"


def test_a_scheme_for_the_law_alone_must_say_so():
    def coins(sde, t, y, inc):
        return euler(sde, t, y, inc._replace(dW=inc.dW.sign() * inc.h.sqrt()))

    assert finding(scheme(coins), "order, 1-D")[0] == "FAIL"
    assert finding(scheme(coins, weak_order=1), "order, 1-D")[0] == "note"


def generator(change, base="davie", bound=None):
    inner = amil.levy_area(base)

    class Own(amil.LevyArea):
        def forward(self, h, dW, normals, terms):
            return change(inner(h, dW, normals, terms), h[:, :, None], dW, normals)

        def error_bound(self, h, m, terms):
            return bound and bound(h, terms)

    return Own()


def blind_to_the_increment(A, h, dW, normals):
    G = normals(1, *A.shape[1:])
    return h * (G - G.mT) / math.sqrt(8)


def biased(A, h, dW, normals):
    above = (dW[:, :, None] * dW[:, None]).triu(1)
    return A + 0.1 * (above - above.mT)


def neighbours_only(A, *_):
    i = torch.arange(A.shape[1])
    return A * ((i[:, None] - i).abs() < 3)


VARIANCE = "variance given ΔW"
WRONG_GENERATORS = {
    "too wide": (generator(lambda A, *_: 1.05 * A), VARIANCE),
    "too narrow": (generator(lambda A, *_: 0.94 * A), VARIANCE),
    "a wrong power of h": (generator(lambda A, h, *_: A / h.sqrt()), VARIANCE),
    "right only on average": (generator(blind_to_the_increment), VARIANCE),
    "three channels at most": (generator(neighbours_only), VARIANCE),
    "biased": (generator(biased), "mean"),
    "one triangle": (generator(lambda A, *_: A.triu()), "antisymmetry"),
    "float64": (generator(lambda A, *_: A.double()), "dtypes"),
    "centred on the batch": (generator(lambda A, *_: A - A.mean(0)), "independent rows"),
    "zero with a bound": (generator(lambda A, *_: 0 * A, bound=lambda h, p: h / p), "error_bound"),
    "Davie with a bound": (generator(lambda A, *_: A, bound=lambda h, p: h / p**2), "error_bound"),
}


@slow
@pytest.mark.parametrize("fault", WRONG_GENERATORS)
def test_a_wrong_generator_fails(fault):
    assert finding(*WRONG_GENERATORS[fault])[0] == "FAIL"


@slow
def test_a_series_may_be_short_but_its_bound_must_hold():
    assert amil.verify(generator(lambda A, *_: A, "fourier")).passed
    bold = generator(lambda A, *_: A, "fourier", lambda h, p: 0.04 * h / math.sqrt(p))
    assert finding(bold, "error_bound")[0] == "FAIL"


def test_an_approximate_generator_is_told_how_far_off_it_is():
    outcome, found, _ = finding("zero", "error_bound")
    assert outcome == "note"
    assert float(found.split(" h ")[0].split()[-1]) == pytest.approx(0.5, abs=0.01)


def controller(steps):
    class Own(amil.Controller):
        def forward(self, sde, t, y):
            return self.h_max * steps(t, y)

    return Own


class Fading(amil.Controller):
    def first_memory(self, y):
        return (torch.ones_like(y[:, :1]),)

    def plan(self, sde, t, y, memory):
        return self.h_max * memory[0], (memory[0] - 0.03,)


class Forgetful(Fading):
    def plan(self, sde, t, y, memory):
        return self.h_max * memory[0], memory

    def outdated(self, memory, rows):
        return (memory[0] * ~rows,)


POSITIVE = "positive, finite steps"
WRONG_CONTROLLERS = {
    "NaN": (controller(lambda t, y: y[:, :1].sqrt()), POSITIVE),
    "negative": (controller(lambda t, y: 1 - norm(y) / 50), POSITIVE),
    "zero": (controller(lambda t, y: (norm(y) < 5).to(y.dtype)), POSITIVE),
    "negative later": (controller(lambda t, y: 0.55 - t), POSITIVE),
    "negative long after": (controller(lambda t, y: 50 - t), POSITIVE),
    "divided by t": (controller(lambda t, y: 1 / t), POSITIVE),
    "a memory that runs out": (Fading, POSITIVE),
    "zero after a breakpoint": (Forgetful, POSITIVE),
    "for each coordinate": (controller(lambda t, y: 1 / (1 + y.abs())), "shapes"),
    "by the batch": (
        controller(lambda t, y: torch.ones_like(t) / (1 + y.norm())),
        "independent rows",
    ),
    "timid": (controller(lambda t, y: torch.full_like(t, 1e-6)), "backstop's share"),
}


@pytest.mark.parametrize("fault", WRONG_CONTROLLERS)
def test_a_wrong_controller_fails(fault):
    assert finding(*WRONG_CONTROLLERS[fault])[0] == "FAIL"


def test_a_step_longer_than_the_trial_is_not_blamed_on_the_controller():
    assert finding(amil.PathBounded(h_max=1.0), "backstop's share")[0] == "pass"
    assert finding(amil.RateBounded(h_max=10.0), POSITIVE)[0] == "pass"


def test_engines_that_disagree_fail():
    def step(sde, t, y, inc):
        return milstein(sde, t, y, inc) + 1e-3 * amil.rows.tracing()

    assert finding(scheme(step), "both engines")[0] == "FAIL"


class Counting(amil.Scheme):
    calls = 0

    def forward(self, sde, t, y, inc):
        self.calls += 1
        if y.isnan().any():
            return y
        torch.rand(1)
        return tamed(norm)(sde, t, y, inc)


def test_a_right_plugin_that_does_not_compile_passes_and_nothing_is_changed():
    plugin, state = Counting(), torch.get_rng_state()
    with torch.no_grad():
        result = amil.verify(plugin, kind="backstop")
    assert result.passed, result
    assert plugin.calls == 0
    assert torch.equal(state, torch.get_rng_state())
    (row,) = (row for row in result.rows if row.test == "both engines")
    assert row.outcome == "note"
    assert "test_verify.py" in row.found and "y.isnan().any()" in row.found


class Raising(amil.Scheme):
    def forward(self, sde, t, y, inc):
        return y + inc.dt


def test_an_exception_is_a_failed_row_and_an_exit_status(capsys):
    result = amil.verify(Raising)
    assert not result.passed and not result
    assert "AttributeError" in result.rows[-1].found and "test_verify.py" in result.rows[-1].change
    assert cli.main(["verify", f"{__name__}:Raising"]) == 1
    assert "inc.dt" in capsys.readouterr().out
    assert cli.main(["verify", "nothing"]) == 1
    assert "The known ones are" in capsys.readouterr().err
    assert cli.main(["verify", "zero"]) == 0


def test_only_a_backstop_must_stay_bounded():
    assert finding("milstein", "bounded, cubic f")[0] == "note"
    assert finding("milstein", "bounded, cubic f", kind="backstop")[0] == "FAIL"
    explicit = scheme(milstein)

    class Plugin:
        @amil.hookimpl
        def amil_backstops(self):
            return {"explicit": type(explicit)}

    amil.register(plugin := Plugin())
    try:
        assert [finding(x, "bounded, cubic f")[0] for x in ("explicit", explicit)] == ["FAIL"] * 2
    finally:
        amil.unregister(plugin)


def test_what_is_no_plugin_is_an_error():
    with pytest.raises(TypeError, match="Scheme, LevyArea or Controller"):
        amil.verify(milstein)
    with pytest.raises(TypeError, match="Controller"):
        amil.verify(Raising(), kind="controller")


@slow
@pytest.mark.parametrize("name", registry.names())
def test_each_bundled_plugin_passes_and_compiles(name):
    result = amil.verify(name)
    assert result.passed, result
    assert ("both engines", "pass") in [row[:2] for row in result.rows]
    if name in registry.names("scheme"):
        assert amil.scheme(name).strong_order and amil.scheme(name).weak_order
