"""Whether the steps were too long for the model's fast modes, and which step would do.

The model is linearised at states that the paths visited. The solver itself then takes one step of
each mode's equation dz = μ z dt + dW, whose exact solution is known. So a scheme that copes, a
user's own included, is never blamed, and the advice has been tried.

It serves where no measured error is conclusive: named solvers, models that keep state, most solves
of a loop, solves too costly to repeat, and pairs that part. It also finds a mode so fast that
quartered steps damp it away too, and it names the cause of an error that was measured.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..measuring.pairs import REFINEMENT
from ..model.coefficients import Coefficients
from ..model.ito import ItoSDE
from ..model.user import SDE, UserModel
from ..noise.increment import without_area
from ..noise.philox import round_keys
from ..schedule import Schedule
from ..solvers import Solver
from ..stepping.dynamics import Dynamics
from ..stepping.observer import PROBE_FIRST, PROBE_PERIOD
from ..stepping.state import State
from .finished import Finished
from .sampled_states import STIFF, SampledState, SampledStates, not_stiff

_GOOD_ENOUGH = 0.055  # The relative error that an advised step may leave in a variance.
_FEW_STATES, _MOST_STATES = 64, 1024  # For a dense eigenproblem: always, and after as many steps.
_SMALL = 1e-9  # An amplitude at which no scheme tames or projects.


class _Modes(NamedTuple):
    """`rates` (k,) are the eigenvalues. `shares` (d, k) is each one's noise in each coordinate."""

    rates: Tensor
    shares: Tensor


def unmeasured(solve: Finished) -> list[str]:
    """A measured error has the last word on every mode that its shorter steps resolve."""
    found = list(doubts(solve, REFINEMENT * solve.verdict.is_conclusive))
    model = solve.dynamics.model
    has_weights = model.is_network or any(x.dim() > 1 for x in model.inspection.trainable)
    if has_weights and not found:
        model.inspection.findings.known[not_stiff(solve.dynamics)] = True
    return found


@torch.no_grad()
def doubts(solve: Finished, least: float = 0) -> Iterator[str]:
    """Of the paths whose step times their rate is at `least` so much."""
    dynamics, start, state = solve.dynamics, solve.start, solve.state
    if solve.distorted or dynamics.method.tolerated_error == math.inf:
        return
    sample, lasting = _sample_and_duration(solve)
    if lasting is None:
        return
    if not len(rows := (lasting * (sample.h * sample.rate >= least))[:, 0].nonzero()[:, 0]):
        return
    # One state may be special by chance, so the typical one needs a second to agree.
    rows = rows[(sample.h * sample.rate)[rows, 0].argsort()]
    typical, *others = dict.fromkeys(int(rows[len(rows) * k // 4]) for k in (2, 1, 3))

    def advice(row: int) -> float | None:
        guarded = bool(2 * state.n_backstop[row] > state.place.step[row])
        return _advice(dynamics, start, sample, row, int(lasting[row]), guarded)

    if not (step := advice(typical)):
        return
    seconds = [x for x in map(advice, others) if x]
    if others and not seconds:
        return
    yield (
        "The steps are too long for this stiff or oscillating problem, so the result may be far "
        f"off though it looks plausible. The drift changes at a rate of about "
        f"{float(sample.rate[typical]):.3g}. Use dt (h_max) <= {min([step, *seconds]):.1g}."
    )


def _sample_and_duration(solve: Finished) -> tuple[SampledState, Tensor | None]:
    """For how many steps each path may have been like its sample: 0 or None if harmless."""
    dynamics, start, state = solve.dynamics, solve.start, solve.state
    sample, steps = solve.observed(SampledStates), state.place.step
    unguarded = dynamics.solver.adaptive and not dynamics.method.backstop_is_a_guard
    probes = (steps + PROBE_PERIOD - PROBE_FIRST - 1) // PROBE_PERIOD
    if unguarded and 0 < int(steps.max()) <= PROBE_FIRST:
        # Too short for a probe on the way, so the end stands in.
        t, y = start.place.t, solve.last_states
        h, rate = (state.place.t - t) / steps, dynamics.sde(start.place, y).drift_rate(t, y)
        probes = (state.status == 0).long()
        sample = SampledState(t, y, h, rate, probes * (h * rate > STIFF), t)
    # Any path may meet a steep spot now and then. Stiffness is common, or lasts on one path.
    if sample.n_stiff.any():
        n_stiff = sample.n_stiff * ~_is_large_start(start, sample, probes)
        if int(n_stiff.sum()) <= 0.05 * int(probes.sum()):
            n_stiff = n_stiff * ((n_stiff >= 4) & (4 * n_stiff >= probes))
        if n_stiff.any():
            return sample, torch.minimum(n_stiff * PROBE_PERIOD, steps)
    # Shorter steps do harm only to an oscillation, by a small error in each of many of them.
    if dynamics.model.d == 1:
        return sample, None
    adds_up = (sample.n_stiff == 0) & (steps * (sample.h * sample.rate) ** 2 > 1)
    return sample, steps * adds_up if int(adds_up.sum()) > 0.05 * len(steps) else None


def _is_large_start(start: State, sample: SampledState, probes: Tensor) -> Tensor:
    """Whether the path was stiff only while it fell from afar, long before its first output."""
    t0 = start.place.t
    return (sample.n_stiff < probes) & (sample.t - t0 < 0.1 * (start.place.target - t0))


def _advice(
    dynamics: Dynamics, start: State, sample: SampledState, row: int, steps: int, guarded: bool
) -> float | None:
    """A step that would do, if this path's did not. A `guarded` one mostly took the backstop."""
    solver, h, rate = dynamics.solver, float(sample.h[row]), float(sample.rate[row])
    # A look at the result must not make the solve fail, whatever the model or a plugin does here.
    with contextlib.suppress(Exception):
        modes = _Modes(torch.tensor([-rate + 0j], device="cpu"), torch.ones(1, 1, device="cpu"))
        if affords_jacobians(dynamics, steps):
            t = sample.t[row].expand_as(sample.t)
            modes = _modes(dynamics.sde(start.place._replace(t=t), sample.y), t, sample.y, row)
        z = h * modes.rates
        lifetime = (0.5 / z.real.abs()).clamp(max=steps)
        if (z.abs() <= STIFF).all() and (lifetime * z.imag**2 < 0.2).all():
            return None
        backstop = solver.adaptive and (guarded or h <= 1.01 * solver.h_min)
        if _errors(solver, modes, [h], h * steps, backstop) <= dynamics.method.tolerated_error:
            return None
        top = math.ceil(math.log10(h))
        shorter = [x for k in range(top, top - 12, -1) for n in (5, 2, 1) if (x := n * 10.0**k) < h]
        errors = _errors(solver, modes, shorter, h * steps, backstop=False).tolist()
        return next(x for k, x in enumerate(shorter) if max(errors[k : k + 3]) <= _GOOD_ENOUGH)
    return 0.1 / rate if h * rate > 2 * STIFF else None


def affords_jacobians(dynamics: Dynamics, steps: int) -> bool:
    model = dynamics.model
    return model.d <= min(max(_FEW_STATES, steps), _MOST_STATES) and not model.couples_rows


def jacobians(sde: ItoSDE, t: Tensor, y: Tensor, rows: list[int]) -> Tensor:
    """Of the drift in these rows, on the CPU. The model may need the whole batch."""
    slope, units = sde._slope_of_f(t, y), torch.eye(sde.d, dtype=y.dtype, device=y.device)
    columns = [slope.jvp(unit.expand_as(y))[rows] for unit in units]
    return torch.stack(columns, 2).cpu().double().nan_to_num(0, 0, 0)


def _modes(sde: ItoSDE, t: Tensor, y: Tensor, row: int) -> _Modes:
    rates, vectors = torch.linalg.eig(jacobians(sde, t, y, [row])[0])
    g = sde.diffusion(t, y)[row].cpu().to(vectors.dtype)
    driven = torch.linalg.solve_ex(vectors, g.diag() if g.dim() == 1 else g).result
    return _Modes(rates, vectors.abs().square() * driven.abs().square().sum(1).nan_to_num(1, 1))


def _errors(
    solver: Solver, modes: _Modes, steps: list[float], span: float, backstop: bool
) -> Tensor:
    """For each step: the largest relative error of a mode's energy, or a coordinate's variance."""
    rates = modes.rates.to(torch.complex128)
    h = rates.real.new_tensor(steps)[:, None]
    decay, gain = _response(solver, rates, h, backstop)
    exponent = 2 * rates.real
    # A mode that grows soon leaves the linear regime, so it is followed for one e-fold only.
    time = torch.where(exponent * span > 1, torch.maximum(1 / exponent, h), span)

    def grown(exponent: Tensor) -> Tensor:
        return (exponent * time).clamp(max=100).exp()

    def accumulated(exponent: Tensor, time: Tensor) -> Tensor:
        total = (exponent * time).clamp(max=100)
        return time * torch.where(total.abs() > 1e-12, total.expm1() / total, 1)

    own_exponent = decay.clamp(min=1e-300).log() / h
    energy = (grown(own_exponent) - grown(exponent)).abs() / grown(exponent).clamp(min=1)
    own_variance = gain * accumulated(own_exponent, time) * h / accumulated(own_exponent, h)
    own, exact = (x @ modes.shares.double().T for x in (own_variance, accumulated(exponent, time)))
    variance = torch.where(exact > 0, (own / exact - 1).abs(), 0)
    return torch.maximum(energy.amax(1), variance.amax(1)).nan_to_num(math.inf)


def _response(solver: Solver, rates: Tensor, h: Tensor, backstop: bool) -> tuple[Tensor, Tensor]:
    """The squared results of one step: from z = 1 without noise, and from 0 with ΔW = 1."""
    shape = 2, len(h), len(rates)
    h, rates = (x.expand(shape).reshape(-1, 1) for x in (h, rates))
    real, imaginary = rates.real.clone(), rates.imag * h.new_tensor([-1, 1])
    y = h.new_tensor([[_SMALL, 0], [0, 0]]).repeat_interleave(len(h) // 2, 0)
    linear = SDE(
        lambda t, z: real * z + imaginary * z.flip(1), lambda t, z: torch.ones_like(z) * _SMALL
    )
    schedule = Schedule(h.new_tensor([[0], [2 * float(h.max())]]), h.dtype)
    model = Coefficients(UserModel(linear, y), schedule, y, insist_on_order=False)
    place = schedule.first_place(len(y), 0)
    sde = ItoSDE(model, round_keys(0, y.device), place, y)
    inc = without_area(h, y.flip(0) / _SMALL)
    after = solver(sde, place.t, y, inc, torch.full_like(h, backstop, dtype=torch.bool))
    decay, gain = (after / _SMALL).square().sum(1).view(shape)
    return decay, gain
