"""The model as a scheme sees it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .. import internals
from ..noise.increment import Increment, along, variances
from ..noise.philox import Draw, Normals, random_signs
from ..noise.source import FreshSource, Source
from ..rows import Table, matmul, subroutine, tracing
from ..schedule import MeshPlace
from . import rates
from .analysis.saved_state import SavedState
from .coefficients import Coefficients
from .derivatives import Linearisation, StateFunction
from .implicit import ImplicitStep
from .shared_calls import Results
from .spectrum import relative_units

Result = TypeVar("Result")
Fence = Callable[[Tensor, Tensor, Tensor], Tensor]
"""From (t, y, row) to the mask of the states that the model must not see."""


class ItoSDE:
    """A model in Itô form for the length of one step, whatever methods and noise type it has.

    States have shape (batch, d) and times (batch, 1). `noise_type` is the one in effect: noise
    that was declared diagonal counts as "general" if g_i depends on other coordinates.
    `commutative` is True or False where that is established, and otherwise None.
    `g_depends_on` holds "t" and "y", unless g is known to be free of them.
    `stratonovich` says whether the model was given in that form, and `autonomous` whether f and g
    are known to be free of t.
    """

    stage: tuple[Tensor, Tensor, Tensor] | None = None
    """For a scheme that `carries_stage`: a state, with its Stratonovich drift and its diffusion.
    It is y0's or what the last step left here, or None in a solve that cannot carry it."""

    def __init__(
        self,
        model: Coefficients,
        keys: Table,
        place: MeshPlace,
        start: Tensor,
        beyond: Fence | None = None,
        noise: Source | None = None,
    ) -> None:
        self._beyond, self._noise = beyond, noise
        self._model, self._keys, self._place, self._start = model, keys, place, start
        self._at_start: dict[Hashable, Any] = {}
        self._points: dict[bool, tuple[Tensor, Tensor, tuple[int, int], Results]] = {}
        self._draws: dict[str, SavedState] | None = None
        self._has_slope = False
        self.noise_type, self.d, self.m = model.noise_type, model.d, model.m
        self.commutative = False if model.half_order else model.structure.commutative or None
        self.g_depends_on, self.stratonovich = model.g_depends_on, model.stratonovich
        self.autonomous = model.autonomous

    def drift(self, t: Tensor, y: Tensor) -> Tensor:
        """f(t, y), with the Itô correction if the model is a Stratonovich one."""
        if self.stratonovich and self._model.structure.varies:
            return self._once(self._call, ItoSDE._converted_drift, t, y)
        return self._once(self._evaluate, "f", t, y)

    def stratonovich_drift(self, t: Tensor, y: Tensor) -> Tensor:
        """The drift of the Stratonovich form. It costs an Itô model a derivative of g."""
        if not self.stratonovich and self._model.structure.varies:
            return self._once(self._call, ItoSDE._converted_drift, t, y)
        return self._once(self._evaluate, "f", t, y)

    def diffusion(self, t: Tensor, y: Tensor) -> Tensor:
        """g(t, y), of shape (batch, d) for diagonal noise and (batch, d, m) otherwise."""
        if y is self._start and self._model.structure.varies and not self._model.as_declared:
            return self._slope_of_g(t, y).value  # The noise term is about to need it.
        return self._once(self._evaluate, "g", t, y)

    def euler_noise_term(self, t: Tensor, y: Tensor, inc: Increment) -> Tensor:
        """Σ_i g_i ΔW_i."""
        # Euler's scheme has no use for the slope that `diffusion` prepares.
        g = self.diffusion(t, y) if self._has_slope else self._once(self._evaluate, "g", t, y)
        return along(g, inc.dW)

    def noise_term(self, t: Tensor, y: Tensor, inc: Increment) -> Tensor:
        """Milstein's N(y) = Σ_i g_i ΔW_i + Σ_i Dg_i (Σ_j g_j I_ji)."""
        if not self._model.structure.varies or self._model.half_order:
            return self.euler_noise_term(t, y, inc)
        bounded = self._model.domain and self._model.domain.natural
        if not bounded or self.noise_type == "diagonal":
            return self._call(ItoSDE._noise_term, t, y, inc)
        # The slope of √y has no limit at a bound, and the other channels would multiply it.
        near = bounded.near(y, inc.h * variances(self.diffusion(t, y)))
        moving = bounded.put(torch.ones_like(y), (~near).to(y.dtype))
        return self._call(ItoSDE._noise_term, t, y, inc, moving)

    def milstein_step(self, t: Tensor, y: Tensor, inc: Increment) -> Tensor:
        """y + h f(y) + N(y)."""
        return torch.addcmul(y, inc.h, self.drift(t, y)) + self.noise_term(t, y, inc)

    def solve_implicit(self, t: Tensor, y: Tensor, h: Tensor) -> Tensor:
        """The z with z = y + h f(t, z), or NaN if the iteration fails. It is differentiable."""
        return self._call(ItoSDE._solve_implicit, t, y, h)

    def end_of_step(self, t: Tensor, h: Tensor, closed: bool = False) -> Tensor:
        """t + h, or a rounding error before it if that is an output time or a breakpoint.

        The model may be singular there, or belong to the next interval. With `closed`, as in
        torchsde's schemes, that holds only in a solve with breakpoints.
        """
        if closed and not self._model.has_breakpoints:
            return torch.minimum(t + h, self._place.target)
        return torch.minimum(t + h, self._model.last_time(self._place))

    def _ahead(self, t: Tensor, horizon: Tensor, h: Tensor) -> Tensor:
        """t + horizon, which may pass output times if it is beyond the step `h`."""
        far = self._model.within_span(t + horizon, self._place.row)
        return torch.where(horizon > self._common(h), far, self.end_of_step(t, horizon))

    def _common(self, h: Tensor) -> Tensor:
        """`h`, or its least entry in all rows if the model can be given only one time at once."""
        return h.min().expand_as(h) if self._model.in_lockstep and not tracing() else h

    def random_signs(self) -> Tensor:
        """ξ = ±1 (batch, m), independent of ΔW."""
        like, place = self._start.new_ones((len(self._start), self.m)), self._place
        return torch.where(random_signs(self._keys, place.path, place.step, self.m), like, -like)

    def space_time_area(self, inc: Increment) -> Tensor:
        """H (batch, m), the mean of W - W(t) over the step less ΔW/2, for the step's own `inc`.

        It is normal with variance h/12. It is independent of ΔW, and drawn apart from `inc.area`.
        """
        if self._noise is None:  # A trial step on a straight path.
            return torch.zeros_like(inc.dW)
        return self._noise.space_time_area(self._place, inc)

    def _with_deferred_area(self, inc: Increment) -> Increment:
        noise = self._noise
        if isinstance(noise, FreshSource) and noise.defers_area:
            return noise.with_area(self._place, inc)
        return inc

    def drift_rate(self, t: Tensor, y: Tensor, units: Tensor | None = None) -> Tensor:
        """An estimate of the spectral radius of Df, of shape (batch, 1), without a gradient.

        `units` (batch, d), such as each coordinate's recent move, frees it from those of y.
        """
        return self._rate(ItoSDE._drift_rate, t, y, units)

    def noise_rate(self, t: Tensor, y: Tensor, units: Tensor | None = None) -> Tensor:
        """Likewise of Σ_i ρ(Dg_i)². For noise in separate coordinates it is the largest term."""
        model = self._model
        # Noise that vanishes at a bound has an infinite slope there, and a step of its own.
        bounded = model.domain is not None and model.domain.natural is not None
        if not model.structure.varies or model.half_order or bounded:
            return torch.zeros_like(y[:, :1])
        return self._rate(ItoSDE._noise_rate, t, y, units)

    def _rate(
        self, method: Callable[..., Tensor], t: Tensor, y: Tensor, units: Tensor | None
    ) -> Tensor:
        units = torch.ones_like(y) if units is None or self.d <= 2 else relative_units(units)
        with torch.set_grad_enabled(tracing()), self._model.inspection.undisturbed():
            return self._call(method, t, y.detach(), units, like=y[:, :1]).detach()

    def _call(
        self,
        method: Callable[..., Tensor],
        t: Tensor,
        y: Tensor,
        *rest: Any,
        like: Tensor | None = None,
    ) -> Tensor:
        """In a trace, the method is one operation. That keeps the trace of every solve short."""
        if not tracing():
            return method(self, t, y, *rest)

        def run(place: MeshPlace, start: Tensor, *args: Any) -> Tensor:
            return method(ItoSDE(self._model, self._keys, place, start, self._beyond), *args)

        arguments = self._place, self._start, self._time(t), y, *rest
        return subroutine(run, method.__name__, y if like is None else like, *arguments)

    def _once(self, compute: Callable[..., Result], what: Hashable, t: Tensor, y: Tensor) -> Result:
        """The controller and the scheme share what they evaluate at the start of the step."""
        if y is not self._start or t is not self._place.t:
            return compute(what, t, y)
        # A plugin may write to y in place.
        key = compute.__name__, what, torch.is_grad_enabled(), internals.version(y)
        found: Result | None = self._at_start.get(key)
        if found is None:
            found = self._at_start[key] = compute(what, t, y)
        return found

    def _time(self, t: Tensor | float) -> Tensor:
        like = self._place.t
        if t is like:
            return self._model.start_of_step(self._place)
        is_column = isinstance(t, Tensor) and t.shape == like.shape and t.dtype == like.dtype
        return cast(Tensor, t) if is_column else torch.zeros_like(like) + t

    def _beyond_event(self, t: Tensor, y: Tensor) -> Tensor:
        assert self._beyond is not None
        return self._beyond(self._time(t), y, self._place.row)

    def _evaluate(self, name: str, t: Tensor, y: Tensor) -> Tensor:
        shared = self._shared_at(t, y) if self._model.shared_calls.in_use else None
        if self._beyond and y is not self._start:
            y = torch.where(self._beyond_event(t, y), self._start, y)
        if self._draws is None:
            return self._model.evaluate(name, self._time(t), y, self._place.row, shared=shared)
        first = self._draws.get(name)
        self._draws[name] = first or self._model.inspection.random_state()
        with first.revisited() if first else SavedState():
            return self._model.evaluate(name, self._time(t), y, self._place.row, shared=shared)

    def _repeat_draws(self) -> None:
        """From now on a network draws the same random numbers in all its calls. Otherwise a
        new mask of dropout would pass for a fast change of the drift."""
        self._draws = {} if self._model.is_network and self._model.inspection.draws else None

    def _shared_at(self, t: Tensor, y: Tensor) -> Results | None:
        """They are kept for the start of the step, and for the last other point."""
        if tracing() or not isinstance(t, Tensor):
            return None
        is_start, versions = y is self._start, (internals.version(t), internals.version(y))
        point = self._points.get(is_start)
        if not (point and point[0] is t and point[1] is y and point[2] == versions):
            point = self._points[is_start] = t, y, versions, {}
        return point[3]

    def _slope_of_g(self, t: Tensor, y: Tensor) -> Linearisation:
        self._has_slope |= y is self._start and t is self._place.t
        return self._once(self._linearise, "g", t, y)

    def _linearise(self, name: str, t: Tensor, y: Tensor) -> Linearisation:
        model, sees_state = self._model, self._model.inspection.autograd_sees_state[name]
        if sees_state and y is self._start and self._draws is None:
            # It is kept, so a reference to self would be a cycle.
            function = functools.partial(model.evaluate, name, self._time(t), row=self._place.row)
        else:
            function = functools.partial(self._evaluate, name, t)
        return model.linearise(sees_state, function, y, joint=False)

    def _slope_of_drift(self, function: StateFunction, y: Tensor, joint: bool) -> Linearisation:
        sees_state = self._model.inspection.autograd_sees_state
        sees_all = sees_state["f"] and (sees_state["g"] or not self._model.stratonovich)
        return self._model.linearise(sees_all, function, y, joint)

    def _second_order(
        self, g: Linearisation, integrals: Tensor, moving: Tensor | None = None
    ) -> Tensor:
        """Σ_i Dg_i (Σ_j g_j I_ji). Where only the diagonal of I counts, it is given alone."""
        if self.noise_type == "diagonal":
            return g.jvp_or_vjp(g.value * integrals)
        diagonal = integrals.dim() == 2
        directions = g.value * integrals[:, None] if diagonal else matmul(g.value, integrals)
        directions = directions if moving is None else directions * moving[:, :, None]
        return functools.reduce(torch.add, g.jvp_of_columns(directions))

    def _noise_term(self, t: Tensor, y: Tensor, inc: Increment, *moving: Tensor) -> Tensor:
        g = self._slope_of_g(t, y)
        if self.noise_type == "diagonal" or self.m == 1:
            integrals = 0.5 * (inc.dW * inc.dW - inc.h)
        else:
            integrals = inc.iterated_integrals()
        second = self._second_order(g, integrals, *moving)
        if g.value.dim() == 2:
            return torch.addcmul(second, g.value, inc.dW)
        return along(g.value, inc.dW) + second

    def _converted_drift(self, t: Tensor, y: Tensor) -> Tensor:
        """f ± ½ Σ_i Dg_i g_i, the drift of the form that the model was not given in."""
        f, g = self._evaluate("f", t, y), self._slope_of_g(t, y)
        half = 0.5 if self.stratonovich else -0.5
        if not self._model.half_order:
            return f + self._second_order(g, y.new_full((len(y), self.m), half))
        # With random signs, one product gives the Jacobian's diagonal on average (Hutchinson).
        normals = Normals(self._keys, self._place.path, self._place.step, y.dtype)
        signs = normals(Draw.DIAGONAL, self.m).sign()
        return f + half * g.value * signs * g.jvp(signs)

    def _solve_implicit(self, t: Tensor, y: Tensor, h: Tensor) -> Tensor:
        model = self._model

        def drift(z: Tensor) -> Tensor:
            value = self.drift(t, z)
            # Without a value beyond the event, the iteration cannot find a false root there.
            return value.masked_fill(self._beyond_event(t, z), math.nan) if self._beyond else value

        may_couple = model.inspection.obstacle is not None
        step = ImplicitStep(
            model.inspection.repeatable(drift), self._slope_of_drift, y, h, may_couple
        )
        z = step.solve()
        failed = z.isnan().any(1, keepdim=True)
        if tracing() or (torch.is_grad_enabled() and (model.differentiable or y.requires_grad)):
            z = step.with_gradient(torch.where(failed, y.detach(), z)).masked_fill(failed, math.nan)
        # A drift that changes with every call has no root. Nor has a mode that runs away to an
        # event, or only one on its far side, against the drift. An explicit step follows both.
        erratic = not model.inspection.traceable and failed.any() and step.drift_is_erratic()
        if not (erratic or self._beyond):
            return z
        f = self.drift(t, y)
        if self._beyond:
            onwards = (z - y) * f
            failed = failed | ((onwards <= 0).all(1, True) & (onwards < 0).any(1, True))
        return torch.where(failed, y + h * f, z)

    def _slope_of_f(self, t: Tensor, y: Tensor) -> Linearisation:
        unconverted = self.stratonovich and self._model.as_declared
        drift = self.stratonovich_drift if unconverted else self.drift
        return self._slope_of_drift(functools.partial(drift, t), y, self._model.couples_rows)

    def _drift_rate(self, t: Tensor, y: Tensor, units: Tensor) -> Tensor:
        return rates.of_drift(self._slope_of_f(t, y), units, self._model.couples_rows)

    def _noise_rate(self, t: Tensor, y: Tensor, units: Tensor) -> Tensor:
        slope, separate = self._slope_of_g(t, y), self.noise_type == "diagonal"
        return rates.of_separate_noise(slope) if separate else rates.of_noise(slope, units, self.m)
