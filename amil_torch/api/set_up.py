"""Puts a model, a solver, a source of noise and a clock together."""

from __future__ import annotations

import functools
from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from .. import contracts
from ..adapter import Method, method_of
from ..advice import advise
from ..checks import OBSERVERS
from ..devices import naming_exhaustion
from ..engines import clock
from ..errors import warn
from ..model.analysis.python_state import Snapshot
from ..model.coefficients import MOST_CHANNELS_AS_GENERAL, Coefficients
from ..model.user import autocast_dtypes, check_matrix
from ..noise.external import ExternalSource
from ..noise.grid import Lattice, LatticeSource
from ..noise.philox import round_keys
from ..noise.sobol import KnottedSource
from ..noise.source import FreshSource, Source
from ..noise.tree import TreeSource
from ..schedule import Schedule
from ..solvers import AdaptiveMilstein, FixedStep, Solver, areas_for
from ..stepping.bounds import NaturalBounds
from ..stepping.dynamics import Dynamics
from ..stepping.events import Event
from ..stepping.integral import Integral
from ..stepping.jumps import JumpTimes
from ..stepping.knots import Knots
from ..stepping.last_stage import LastStage
from ..stepping.reflection import Reflection
from ..stepping.rule import Rule
from ..stepping.sensitivity import Sensitivity
from . import sizes, validation
from .complex_states import warn_of_cost
from .options import Options, Problem


class SetUp(NamedTuple):
    dynamics: Dynamics
    first_path: int  # The noise's number for the path in row 0.
    why_shared: str | None  # The reason for a shared clock.
    trainable: list[Tensor]  # What needs a gradient, apart from y0.


def set_up(problem: Problem, options: Options, distrust: str | None) -> SetUp:
    """`distrust` is a reason to use no tape of the model."""
    (user, given, schedule, solver), noise = problem, options.noise
    y0 = given.detach().clone()
    area, method = solver.levy_area, method_of(solver)
    declined = area is not None and contracts.number(area, "cost", area.cost(2, 1)) == 0
    with naming_exhaustion(sizes.calling_the_model(y0)):
        insists = area is not None and not declined
        # The rules for bounds need the Itô drift.
        as_declared = derivative_free_for(solver) == user.sde_type and not user.domain
        needs = _has_half_order(solver), as_declared
        model = Coefficients(
            user, schedule, y0, insists, distrust, *needs, _call(problem, options, method)
        )
    if model.as_matrix:
        remedy = advise("For strong order 1/2 with no matrix, pass {}.", "levy_area", "zero")
        check_matrix(y0, model.m, "This diagonal noise mixes coordinates. ", f"{remedy} ".lstrip())
    # With logqp, torchsde wants a channel for its extra coordinate, and never uses it.
    spare = [model.m + 1] if model.has("integrand") and user.noise_type == "diagonal" else []
    external = noise is not None and not isinstance(noise, Lattice)
    validation.check_noise(noise, len(y0), [model.m, *(spare if external else [])], schedule)

    why_shared = clock.why_shared(options.clock, model.inspection, external)
    if why_shared and bool((schedule.times[0] != schedule.start).any()):
        raise ValueError(
            f"All paths share one clock, because {why_shared}. So they must all start at one "
            "time: make ts[0] the same for every path."
        )
    trainable = _set_up_gradients(problem, options, method, model)
    rules = [Knots] * bool(options.sobol and schedule.span) + _rules(model, solver, len(y0))
    own_times = any(rule.needs_own_times(model) for rule in rules)
    one_mesh = not (solver.adaptive or schedule.per_path or own_times) or len(y0) == 1
    model.in_lockstep = one_mesh or bool(why_shared)

    wants_area = solver.uses_area and not declined and not model.structure.commutative
    if wants_area and model.half_order:
        warn(
            "The noise is declared diagonal, but g_i depends on other coordinates than y_i. Above "
            f"{MOST_CHANNELS_AS_GENERAL} channels such noise is solved at strong order 1/2."
            + advise(
                "For order 1, at m times the cost, pass {}.", "levy_area", "mrongowius-roessler"
            )
            + advise("To accept order 1/2 and silence this, pass {}.", "levy_area", "zero")
        )
    source = _source(model, method, schedule, options, wants_area and not model.half_order)
    first_path = None if options.first_path is None else int(options.first_path)
    if isinstance(noise, Lattice):
        first_path = noise.first_path(len(y0), first_path)
    if options.sobol and isinstance(source, KnottedSource) and schedule.span:
        source.pin(options.sobol, first_path or 0, len(y0), schedule.start, schedule.span)
    dynamics = Dynamics(model, method, source, schedule, bool(why_shared), rules, OBSERVERS)
    warn_of_cost(user, dynamics)
    return SetUp(dynamics, first_path or 0, why_shared, trainable)


def _call(problem: Problem, options: Options, method: Method) -> Hashable:
    """All but the model that has a say in the engine, if the steps are those of torchsde."""
    user, y0, schedule, solver = problem
    has_rules = user.domain or user.marks or schedule.per_path or options.breakpoints is not None
    is_usual = options.gradient == options.check == options.clock == "auto"
    is_plain = type(solver) is FixedStep and method.identity
    if has_rules or not (options.as_torchsde and is_usual and is_plain):
        return None
    return (
        (
            user.shape,
            y0.shape,
            y0.dtype,
            y0.device,
            y0.requires_grad,
            user.direction,
            user.sde_type,
        ),
        (schedule.start, schedule.end, len(schedule.times), method.identity),
        (options.engine, options.accuracy, options.logqp, user.attributes_in_use),
        (type(options.noise), options.seed_is_drawn),
        (torch.is_grad_enabled(), *autocast_dtypes().items()),
    )


def derivative_free_for(solver: Solver) -> str | None:
    return solver.scheme.derivative_free_for if type(solver) is FixedStep else None


def _has_half_order(solver: Solver) -> bool:
    """On the Itô form. Converting to the other form needs the structure of g."""
    if type(solver) is not FixedStep or derivative_free_for(solver) == "stratonovich":
        return False
    return solver.scheme.strong_order == 0.5 and not solver.uses_area


def _set_up_gradients(
    problem: Problem, options: Options, method: Method, model: Coefficients
) -> list[Tensor]:
    """Leaves autograd on only if something needs it."""
    wanted = torch.is_grad_enabled()
    own = [] if method.identity else Snapshot(problem.solver).tensors
    held = *model.inspection.trainable, *own, *options.adjoint_params
    trainable = list({id(x): x for x in held if x.requires_grad}.values())
    model.differentiable = wanted and bool(problem.y0.requires_grad or trainable)
    # A model that runs Python may reach for a parameter late, so its graph is always kept.
    torch.set_grad_enabled(model.differentiable or (wanted and not model.inspection.traceable))
    return trainable


def _rules(model: Coefficients, solver: Solver, batch: int) -> list[type[Rule]]:
    """In the order in which they act on a step's end."""
    has_stage = type(solver) is FixedStep and solver.scheme.carries_stage
    needed = {
        Integral: model.has("integrand"),
        LastStage: has_stage and LastStage.stays_valid(model),
        NaturalBounds: model.domain and model.domain.natural,
        Sensitivity: Sensitivity.is_needed(model, batch),
        Event: model.has("event"),
        Reflection: model.domain and model.domain.reflecting,
        JumpTimes: model.marks,
    }
    return [rule for rule, wanted in needed.items() if wanted]


def _source(
    model: Coefficients, method: Method, schedule: Schedule, options: Options, area: bool
) -> Source:
    noise, solver = options.noise, method.solver
    if isinstance(noise, Lattice):
        device = schedule.times.device
        parts = noise.grid(schedule), noise.cells_on(device), round_keys(noise.seed, device)
        kind = functools.partial(TreeSource, depth=noise.depth) if noise.depth else LatticeSource
        source: Source = kind(*parts, schedule, model.dtype, area)
        if source.shortest_step > solver.h_max * (1 + 1e-9):
            warn(
                f"The lattice's cells of {source.shortest_step:g} are longer than the step of "
                f"{solver.h_max:g}, so each step is one cell. Give the lattice more cells."
            )
        return source
    keys = round_keys(options.seed or 0, schedule.times.device)
    common = keys, model.dtype, schedule.slack(solver.h_min)
    if noise is not None:
        steps = None if solver.adaptive else solver.h_max, method.stretch, method.spread
        return ExternalSource(*common, noise, model.m, area, schedule, *steps)
    generator, terms = areas_for(solver, schedule.span, model.m) if area else (None, 0)
    for_the_backstop = type(solver) is AdaptiveMilstein and not solver.scheme.uses_area
    return (KnottedSource if options.sobol else FreshSource)(
        *common, model.m, generator, terms, solver.h_max, for_the_backstop
    )
