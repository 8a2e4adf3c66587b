"""The tests of a scheme, and of a backstop.

Orders come from the errors of one step, by Milstein's theorems: strong order p follows from a mean
error O(h^(p+1)) and an RMS error O(h^(p+1/2)), and weak order q from moments within O(h^(q+1)).
The expectations are Gauss–Hermite sums, so no verdict depends on a random sample.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..api.solve import solve
from ..controllers import PathBounded
from ..interfaces import Increment, Scheme
from ..model.ito import ItoSDE
from ..solvers import AdaptiveMilstein, FixedStep
from . import common
from .common import MILD, SIZES, STEPS, TIMES
from .expansions import HIGHEST_WEAK_ORDER, Expansion
from .models import MODELS, T0, VARIANTS, Y0, Formula, Model, column, in_a_step, normal
from .report import Result, Tests, judged

_STEPS = [4.0**-k for k in range(2, 9)]
_NODES = 6  # For each ΔW. They are exact up to degree 11, and none is zero.
_NEGLIGIBLE = 1e-9, 1e-12  # An iteration's tolerance, and rounding. Such errors have no order.
_SLACK = 0.2  # Of a measured order. True orders are multiples of a half, or of a quarter.
_LONG_STEPS, _LARGE_STARTS = (1 / 4, 1 / 50), (10.0, -100.0, 1000.0)
_MOST_GROWTH = 10  # Noise alone moves a bounded path this far with no real probability.
_DIFFERENCE, _GRADIENT_ERROR = 1e-5, 1e-5
_STIFF_SIZE = 10  # Then the step times the drift's rate is above 1.
_VANISHING = 1e-60  # Even a limit on the state that grows as a twelfth root of 1/h is far away.
_STILL = 1e-6
_WORST_FIRST = "FAIL", "note", "pass"
_STAGE_ERROR = 0.05  # Schemes that converge differ by about √h, which is a tenth of that.


def scheme_tests(scheme: Scheme, is_backstop: bool) -> Tests:
    refusals = {model.name: _refusal(scheme, model) for model in MODELS}
    models = [x.autonomous() if refusals[x.name] else x for x in MODELS]
    models = [x for x in models if x in MODELS or not _refusal(scheme, x)]
    if refused := [name for name, why in refusals.items() if why]:
        found = f"it refuses {', '.join(refused)}: {refusals[refused[0]]}"
        verdict = ("note", found, "") if models else ("FAIL", found, "Let check accept a model.")
        yield "kinds of noise", lambda: verdict
    if not models:
        return
    some = models[::-2][:2]  # If it accepts all, g is a matrix in one and a diagonal in the other.
    calls = [common.Call(functools.partial(_sample, scheme, x), x.size[:1]) for x in some]
    yield from common.common_tests(calls)
    yield "gradients", functools.partial(_gradients, scheme, some, is_backstop)
    yield "at rest", functools.partial(_at_rest, scheme, some)
    if scheme.carries_stage:
        yield "carried stage", functools.partial(_carried_stage, scheme, some)
    # At this scale the larger starts take the backstop, and the smaller ones do not.
    adaptive = AdaptiveMilstein(PathBounded(2**-6, rho=2, scale=0.3), scheme)
    solver = adaptive if is_backstop else FixedStep(scheme, 2**-6)
    yield "both engines", functools.partial(common.engines, models[-1], solver)
    for model in models:
        yield f"order, {model.name}", functools.partial(_orders, scheme, model)
    for variant, changed in VARIANTS.items():
        if accepted := [x for x in map(changed, some) if not _refusal(scheme, x)]:
            yield f"order, {variant}", functools.partial(_orders_of_variants, scheme, accepted)
    yield "bounded, cubic f", functools.partial(_bounded, scheme, 1, is_backstop)
    if is_backstop:
        yield "bounded, quadratic g", functools.partial(_bounded, scheme, 2, False)


def _refusal(scheme: Scheme, model: Model) -> str | None:
    def check(sde: ItoSDE, t: Tensor, y: Tensor, inc: Increment) -> str | None:
        try:
            scheme.check(sde, t, y, float(inc.h.max()))
        except Exception as refusal:
            return str(refusal) or repr(refusal)
        return None

    return in_a_step(check, model.sde(), model.states(SIZES[MILD]), STEPS[MILD])  # type: ignore[no-any-return]


def _noise(h: Tensor, numbers: Tensor) -> tuple[Increment, Tensor, Tensor]:
    """The increment, H and the signs, from 3m + 1 symmetric numbers of variance 1 in each row."""
    z, H, signs = numbers[:, 1:].chunk(3, 1)
    above = torch.ones(z.shape[1], z.shape[1]).triu(1)
    area = numbers[:, :1] * h * ((1 + z.square().sum(1, keepdim=True)) / 12).sqrt()
    inc = Increment(h, h.sqrt() * z, area[:, :, None] * (above - above.T))
    return inc, (h / 12).sqrt() * H, signs.sign()


def _around(ends: Tensor, idle: Tensor) -> Tensor:
    return torch.cat([ends[:, :1], idle, ends[:, 1:]], 1)


def _stepping(scheme: Scheme, numbers: Tensor, rate: float | None = None) -> Any:
    """The scheme's step, with noise from `numbers` and not the solve's, and perhaps one `rate`."""

    def step(sde: Any, t: Tensor, y: Tensor, given: Increment) -> Tensor:
        (h, dW, area), H, signs = _noise(given.h.double(), numbers)
        if sde.m > dW.shape[1]:
            # Idle channels take products of signs, which are uncorrelated with their factors.
            coins = (numbers[:, :1] * H).sign()
            dW, H = _around(dW, h.sqrt() * coins * signs), _around(H, 0 * H)
            signs, area = _around(signs, coins), _around(area, 0 * area)
            area = _around(area.mT, 0 * area.mT).mT
        dW, H, signs, area = (x.to(y.dtype) for x in (dW, H, signs, area))
        if sde.commutative or not scheme.uses_area:
            area = torch.zeros_like(area)
        sde.space_time_area, sde.random_signs = lambda inc: H, lambda: signs
        if rate is not None:
            sde.drift_rate = sde.noise_rate = lambda t, y, units=None: torch.full_like(
                y[:, :1], rate
            )
        return scheme(sde, t, y, Increment(given.h, dW, area))  # type: ignore[no-any-return]

    return step


def _sample(scheme: Scheme, model: Model, rows: slice, dtype: torch.dtype) -> Any:
    step = _stepping(scheme, _numbers(model)[rows])
    return in_a_step(
        step, model.sde(), model.states(SIZES[rows]).to(dtype), STEPS[rows], TIMES[rows]
    )


def _numbers(model: Model) -> Tensor:
    return normal(len(SIZES), 3 * model.size[1] + 1)


def _gradients(scheme: Scheme, models: list[Model], is_backstop: bool) -> Result:
    def loss(model: Model, size: float, shifts: Tensor) -> Tensor:
        """`shifts` moves the start and a parameter. Rates have no gradient, so they stand still."""
        step = _stepping(scheme, _numbers(model)[MILD], size**2)
        y0 = model.states(size * SIZES[MILD])
        after: Tensor = in_a_step(
            step, model.sde(1 + shifts[1]), y0 + shifts[0], STEPS[MILD], TIMES[MILD]
        )
        return (after * normal(*after.shape, seed=1)).sum()

    errors = []
    for model, size in itertools.product(models, (1, _STIFF_SIZE) if is_backstop else (1,)):
        shifts = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        (gradient,) = torch.autograd.grad(loss(model, size, shifts) + 0 * shifts.sum(), shifts)
        moves = _DIFFERENCE * torch.eye(2, dtype=torch.float64)
        slopes = torch.stack([loss(model, size, x) - loss(model, size, -x) for x in moves])
        errors.append(common.distance(gradient[None], slopes[None] / (2 * _DIFFERENCE)))
    change = "Remove detach, no_grad, item and numpy, and keep NaN out of both sides of a where."
    off = max(errors)
    return judged(off <= _GRADIENT_ERROR, f"off from finite differences by {off:.0e}", change)


def _vanishing(step: Any, sde: ItoSDE, t: Tensor, y: Tensor, inc: Increment) -> Any:
    return step(sde, t, y, inc._replace(h=_VANISHING * inc.h))


def _at_rest(scheme: Scheme, models: list[Model]) -> Result:
    """In a step so short that any true scheme leaves y as it is, and where f and g are zero."""
    for model in models:
        step, y0 = _stepping(scheme, _numbers(model)), model.states(SIZES)
        large = _LARGE_STARTS[0] * y0
        after = in_a_step(functools.partial(_vanishing, step), model.sde(), large.clone(), STEPS)
        if not common.distance(after, large) < _STILL:
            change = "Let a limit on the state grow as h shrinks, or no path ever gets beyond it."
            return "FAIL", "a step of almost no length moves a large state", change
        if not in_a_step(step, model.sde(0.0), 0 * y0, STEPS).isfinite().all():
            change = "Keep each divisor above zero, as by clamp(min=torch.finfo(y.dtype).tiny)."
            return "note", "it gives NaN or inf where y, f and g are zero", change
    return "pass", "it copes with h near 0, and with f = g = 0", ""


def _carried_stage(scheme: Scheme, models: list[Model]) -> Result:
    """A wrong stage shows only from the second step on. Without noise, the drift's does."""
    errors = []
    for model in models:
        y0, ts = model.states(SIZES[MILD]), [T0, T0 + 8 * _STEPS[-1]]
        quiet = model.sde()
        quiet.g = model.sde(0.0).g
        for sde in model.sde(), quiet:
            solvers = (FixedStep(x, _STEPS[-1]) for x in (scheme, "euler"))
            own, euler = (
                solve(sde, y0, ts, x, seed=0, engine="eager").ys[-1] - y0 for x in solvers
            )
            errors.append(float((own - euler).norm() / euler.norm()))
    off = float(np.max(errors))
    change = "Leave a state in sde.stage, with its Stratonovich drift and its diffusion."
    return judged(
        off <= _STAGE_ERROR, f"eight short steps differ from Euler's by {off:.0e}", change
    )


def _slope(errors: Tensor) -> float:
    """A right scheme may lose its slope to a tolerance, or gain it late. A wrong one has none."""
    return max(_last_slope(errors, negligible) for negligible in _NEGLIGIBLE)


def _last_slope(errors: Tensor, negligible: float) -> float:
    last = max((k for k, error in enumerate(errors) if not error <= negligible), default=0)
    if last == 0:
        return math.inf
    slope = (errors[last - 1] / errors[last]).log() / math.log(_STEPS[0] / _STEPS[1])
    return float(slope.nan_to_num(0, 0, 0))


def _measured_orders(scheme: Scheme, model: Model) -> tuple[float, float]:
    m, exact = model.size[1], Expansion(model)
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    gauss, coin = list(zip(nodes, weights / weights.sum(), strict=True)), [(-1, 0.5), (1, 0.5)]
    rule = list(itertools.product(coin, *[gauss] * m, *[coin] * 2 * m))
    numbers, shares = torch.tensor(rule, dtype=torch.float64).unbind(2)
    numbers, weight = numbers.repeat(len(_STEPS), 1), shares.prod(1)
    h = column(*_STEPS).repeat_interleave(len(rule), 0)

    def mean(x: Tensor) -> Tensor:
        return torch.matmul(weight, x.unflatten(0, (len(_STEPS), -1)))

    y0 = model.states(torch.ones_like(h))
    change = in_a_step(_stepping(scheme, numbers), model.sde(), y0.clone(), h).detach() - y0
    change = change[:, [0, -1]] if model.idle else change
    rms = mean((change - exact.change(*_noise(h, numbers)[:2])).square()).sum(1).sqrt()
    moments = mean((change[:, None] ** exact.powers).prod(2))
    bias = moments - torch.stack([exact.moments(step) for step in _STEPS])
    of_mean = bias[:, exact.powers.sum(1) == 1]
    # Higher orders need integrals that no scheme is given.
    highest = 1 if model.name.startswith("non-commutative") else 1.5
    strong = min(_slope(rms) - 0.5, _slope(of_mean.norm(dim=1)) - 1, highest)
    return max(0, strong), max(0, min(_slope(bias.norm(dim=1)) - 1, HIGHEST_WEAK_ORDER))


def _orders(scheme: Scheme, model: Model) -> Result:
    strong, weak = _measured_orders(scheme, model)
    found = f"strong {strong:.1f}, weak {weak:.1f}"
    if weak < _SLACK or (strong < _SLACK and not scheme.weak_order):
        change = "A step must be y + h f + g ΔW + terms of mean o(h). Pass t on, and keep Itô's -h."
        return "FAIL", f"it does not converge to the solution: {found}", change
    orders = ("strong", strong, scheme.strong_order), ("weak", weak, scheme.weak_order)
    for kind, order, claim in orders:
        if claim is not None and not order >= claim - _SLACK:
            change = f"Lower {kind}_order, mend the step, or refuse this noise in check."
            if kind == "strong" and claim <= 1 and model.name.startswith("non-commutative"):
                change += " Order 1 needs uses_area, and inc.area with its sign as in noise_term."
            return "FAIL", f"{found}, but it claims {kind} order {claim:g}", change
    return judged(strong >= _SLACK, found, "Its paths do not converge, only its law.", "note")


def _orders_of_variants(scheme: Scheme, models: list[Model]) -> Result:
    results = [(x.name.removesuffix(" without t"), *_orders(scheme, x)) for x in models]
    _, outcome, _, change = min(results, key=lambda x: _WORST_FIRST.index(x[1]))
    return outcome, "; ".join(f"{name}: {found}" for name, _, found, _ in results), change


def _superlinear(power: int) -> Iterator[Model]:
    """Cubic drifts, with noise that grows as y^power, or not at all."""

    def cubic(d: int) -> Formula:
        return lambda t, x, y: [y - 3 * x**3, x - 3 * y**3][:d]

    yield Model("", "diagonal", cubic(1), lambda t, x, y: [[0.2 * x**power]])
    yield Model(
        "", "diagonal", cubic(2), lambda t, x, y: [[0.2 * x**power, 0], [0, 0.2 * y**power]]
    )
    if power == 1:
        yield Model("", "additive", cubic(2), lambda t, x, y: [[0.2, 0], [0.1, 0.2]])


def _bounded(scheme: Scheme, power: int, required: bool) -> Result:
    outcome = "FAIL" if required else "note"
    change = "To be a backstop, it must make the drift implicit, or tame or project the step."
    if power > 1:
        change = "Use it where g grows at most linearly, or damp the noise term as well."
    models = [x for x in _superlinear(power) if not _refusal(scheme, x)]
    for model, h in itertools.product(models, _LONG_STEPS):
        y0 = model.states(column(*_LARGE_STARTS).repeat(8, 1))
        if y0.shape[1] > 1:  # Some start large in one coordinate alone.
            y0[::4, 0], y0[1::4, 1] = Y0
        ts, solver = [T0 + k * h for k in range(13)], FixedStep(scheme, h)
        ys = solve(model.sde(), y0, ts, solver, seed=0, engine="eager", on_failure="mask").ys
        lost = ~(ys.norm(dim=2).amax(0) <= _MOST_GROWTH * y0.norm(dim=1))
        if lost.any():
            start = y0.norm(dim=1)[lost].min()
            return outcome, f"it diverges from ‖y‖ = {start:.0f} at h = {h:g}", change
    found = f"from ‖y‖ near {max(_LARGE_STARTS):g}, at h up to {max(_LONG_STEPS):g}"
    return ("pass", found, "") if models else (outcome, "it refuses these models", "")
