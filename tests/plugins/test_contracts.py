"""What the library promises to a plugin, and how it tells of a plugin's mistake."""

import pytest
import torch
from helpers import area_model, assert_close, both_engines, double, gbm, states, with_drift

import amil_torch as amil

CUBIC = with_drift(lambda t, y: -(y**3), 0)
ODD_DTYPES = torch.bool, torch.int8, torch.float16


class ToOne(amil.Scheme):
    def forward(self, sde, t, y, inc):
        return torch.ones_like(y)


@pytest.mark.filterwarnings("ignore:The tolerances:amil_torch.AmilWarning")
@pytest.mark.parametrize("steps", [{"dt": 0.01}, {"rtol": 1e-4, "atol": 1e-6, "dt": 0.01}])
def test_backstop_changes_the_backstop_and_nothing_else(steps):
    y0 = double([[1e9], [0.5]])
    ours, usual = (amil.solve(CUBIC, y0, [0, 0.05], backstop=x, **steps) for x in (ToOne(), None))
    assert ours.n_backstop.bool().tolist() == [True, False]
    assert_close(ours.ys[-1, 0], 1.1**-0.5, 1e-4)
    assert torch.equal(ours.ys[:, 1], usual.ys[:, 1])


def test_every_front_end_takes_a_backstop():
    y0, options = states(2, 1e9), {"dt": 0.01, "backstop": ToOne()}
    assert_close(amil.prepare(CUBIC, y0, [0, 0.05], **options)().ys[-1], 1.1**-0.5, 1e-4)
    found = amil.estimate(CUBIC, y0[0], [0, 0.05], lambda ys: ys[-1], paths=2, **options)
    assert_close(found.mean, 1.1**-0.5, 1e-4)
    assert "Tamed" in amil.explain(CUBIC, y0 / 1e9, [0, 1], backstop="tmil")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"backstop": "euler"}, ValueError, "Unknown backstop 'euler'.*ssbm"),
        ({"backstop": ToOne}, TypeError, "instance of amil_torch.Scheme"),
        ({"backstop": "ssbm", "solver": amil.FixedStep("euler", 1)}, ValueError, "own backstop"),
    ],
)
def test_a_bad_backstop(options, error, message):
    with pytest.raises(error, match=message):
        amil.solve(gbm(), states(1, 1), [0, 1], **options)


def faulty(base, **members):
    members = {name: staticmethod(x) if callable(x) else x for name, x in members.items()}
    return type("Mine", (base,), members)


def controlled(scheme="milstein", **members):
    members.setdefault("forward", lambda sde, t, y: 0.1 + 0 * t)
    return amil.AdaptiveMilstein(faulty(amil.Controller, **members)(0.1), scheme=scheme)


def attempting(attempt):
    return faulty(amil.Scheme, estimates_error=True, attempt=attempt)()


def with_area(**members):
    return amil.FixedStep("milstein", 0.1, faulty(amil.LevyArea, **members)())


FLAT = faulty(amil.Scheme, forward=lambda sde, t, y, inc: y[:, 0])()
MISTAKES = {
    r"forward must return a real tensor of the shape of y, \(3, 2\), but .* shape \(3,\)": [
        amil.FixedStep(FLAT, 0.1),
        amil.AdaptiveMilstein(amil.PathBounded(0.1, rho=2, scale=0.1), backstop=FLAT),
        amil.AdaptiveMilstein(amil.PathBounded(0.1), scheme=FLAT),
    ],
    "attempt must return a pair": [controlled(attempting(lambda sde, t, y, inc: y))],
    "attempt must return a real tensor": [controlled(attempting(lambda sde, t, y, inc: (y, 0)))],
    r"forward must return a tensor of steps, of shape \(3, 1\)": [
        controlled(forward=lambda sde, t, y: y),
        controlled(forward=lambda sde, t, y: 0.1),
    ],
    "plan must return a pair": [controlled(plan=lambda sde, t, y, memory: t)],
    "plan must return a memory like": [controlled(plan=lambda sde, t, y, memory: (t, (y,)))],
    "first_memory must return nested tuples": [controlled(first_memory=lambda y: [y])],
    "review must return a bool mask": [
        controlled("corrected", review=lambda sde, step, memory: (step.y > 9, memory))
    ],
    r"forward must return the areas, of shape \(\d+, 2, 2\)": [
        amil.FixedStep("milstein", 0.1, faulty(amil.LevyArea, forward=lambda h, dW, *_: dW)())
    ],
    "cost must return a number": [with_area(cost=lambda m, terms: None)],
    "error_bound must return a number": [with_area(error_bound=lambda h, m, terms: "small")],
}


@pytest.mark.parametrize(
    ("message", "solver"), [(x, solver) for x in MISTAKES for solver in MISTAKES[x]]
)
def test_a_mistake_names_the_plugin_the_method_and_what_was_expected(message, solver):
    with pytest.raises(TypeError, match=rf"Mine\.{message}"):
        amil.solve(area_model(), states(3, 1, 1), [0, 1], solver)
    with pytest.raises((TypeError, ValueError), match=r"Mine\.\w+ must return"):
        amil.solve(area_model(), states(3, 1, 1), [0, 1], solver, engine="fused")


class Uninitialised(ToOne):
    def __init__(self):
        pass


@pytest.mark.parametrize(
    ("factory", "message"),
    [
        (ToOne(), "must give a subclass of amil_torch.Scheme as 'mine'"),
        (amil.LevyArea, "must give a subclass of amil_torch.Scheme as 'mine'"),
        (Uninitialised, r"Uninitialised.__init__ must call super\(\)"),
    ],
)
def test_a_hook_that_gives_the_wrong_thing_is_told_so(factory, message):
    class Plugin:
        @amil.hookimpl
        def amil_backstops(self):
            return {"mine": factory}

    amil.register(plugin := Plugin())
    try:
        with pytest.raises(TypeError, match=message):
            amil.solve(gbm(), states(1, 1), [0, 1], backstop="mine")
    finally:
        amil.unregister(plugin)


@both_engines
def test_plan_needs_no_first_memory(engine):
    solver = controlled(plan=lambda sde, t, y, memory: (0.05 + 0 * t, memory))
    assert (
        amil.solve(gbm(), states(2, 1), [0, 1], solver, engine=engine).n_steps.tolist() == [20] * 2
    )


class CountsItsCalls(amil.LevyArea):
    calls = 0

    def forward(self, h, dW, normals, terms):
        self.calls += 1
        return amil.wedge(h * normals(0, 2), normals(1, 2))


@pytest.mark.parametrize(
    ("backstop", "start", "drawn"), [("ssbm", 1, 0), ("ssbm", 90, 1), (ToOne(), 90, 0)]
)
def test_areas_are_drawn_only_for_the_steps_that_use_them(backstop, start, drawn):
    if isinstance(backstop, ToOne):
        backstop.uses_area = False
    area = CountsItsCalls()
    solver = amil.AdaptiveMilstein(amil.PathBounded(0.1, scale=9), backstop, area, scheme="euler")
    amil.solve(area_model(), states(2, start, 0), [0, 0.1], solver, engine="eager")
    assert bool(area.calls) == drawn


@both_engines
def test_a_backstop_gets_the_same_areas_whatever_the_usual_scheme_reads(engine):
    def paths(scheme):
        solver = amil.AdaptiveMilstein(amil.PathBounded(0.1), scheme=scheme)
        return amil.solve(
            area_model(), states(2, 90, 0), [0, 0.1], solver, seed=0, engine=engine
        ).ys

    assert_close(paths("euler"), paths("milstein"))


@both_engines
@pytest.mark.parametrize("term", [lambda k, y: y * (k + 1), lambda k, y: 2 * y])
def test_a_term_of_fold_may_close_over_a_tensor(engine, term):
    scheme = faulty(
        amil.Scheme, forward=lambda sde, t, y, inc: amil.fold(3, lambda k, _: term(k, y), t)
    )
    y0 = double([[1, 2], [3, 4], [5, 6]])
    assert_close(
        amil.solve(gbm(), y0, [0, 1], amil.FixedStep(scheme(), 1), engine=engine).ys[-1], 6 * y0
    )


@both_engines
def test_a_term_of_fold_may_index_by_k(engine):
    def end(count):
        weights = double([1, 10, 100])

        def step(sde, t, y, inc):
            return amil.fold(count, lambda k, y: weights[k] * y, y)

        solver = amil.FixedStep(faulty(amil.Scheme, forward=step)(), 1)
        return amil.solve(gbm(), states(3, 2), [0, 1], solver, engine=engine).ys[-1]

    assert_close(end(3), 222)
    with pytest.raises(IndexError):
        end(4)


@both_engines
@pytest.mark.parametrize("d", [1, 2])
def test_random_signs_are_random_where_no_channels_meet(engine, d):
    scheme = faulty(amil.Scheme, forward=lambda sde, t, y, inc: sde.random_signs())
    y0 = torch.ones(4000, d, dtype=torch.float64)
    signs = amil.solve(gbm(), y0, [0, 1], amil.FixedStep(scheme(), 1), seed=0, engine=engine).ys[-1]
    assert signs.abs().eq(1).all()
    assert signs.mean(0).abs().max() < 0.06


@pytest.mark.parametrize(
    ("first", "later"),
    [(torch.float32, torch.float64), (torch.int64, torch.float64), *[(x, x) for x in ODD_DTYPES]],
)
def test_a_memory_that_no_kernel_can_hold_runs_eagerly(first, later):
    solver = controlled(
        first_memory=lambda y: (torch.ones_like(y, dtype=first),),
        plan=lambda sde, t, y, memory: (0.1 / (1 + memory[0].double()), ((t < 0.47).to(later),)),
    )
    # Eleven steps of 0.05 and then five of 0.1.
    assert amil.solve(gbm(), states(2, 1), [0, 1.05], solver).n_steps.tolist() == [16] * 2
    with pytest.raises(ValueError, match=f"{first}.*memory|memory.*{first}"):
        amil.solve(gbm(), states(2, 1), [0, 1.05], solver, engine="fused")


@both_engines
def test_a_subclass_may_override_the_hooks_without_a_memory(engine):
    class Halting(amil.AdaptiveMilstein):
        def propose(self, sde, t, y):
            return 0.5 * super().propose(sde, t, y)

        def forward(self, sde, t, y, inc, smallest):
            return super().forward(sde, t, y, inc, smallest) + 1

    solver, sde = Halting(amil.PathBounded(0.5, scale=99)), with_drift(lambda t, y: 2 + 0 * y, 0)
    assert_close(amil.solve(sde, states(2, 0), [0, 1], solver, engine=engine).ys[-1], 2 + 4)


def test_torchs_hooks_on_a_solver_see_each_step():
    for solver in (amil.FixedStep("euler", 0.25), controlled(forward=lambda sde, t, y: 1 + t)):
        seen = []
        solver.register_forward_hook(lambda *_, seen=seen: seen.append(1))
        sol = amil.solve(gbm(), states(1, 1), [0, 1], solver, engine="eager")
        assert len(seen) >= int(sol.n_steps) >= 4
