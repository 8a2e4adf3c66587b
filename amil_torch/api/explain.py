"""`explain`: what a solve would run, why, and which line of the model to rewrite."""

from __future__ import annotations

import linecache
import textwrap
from typing import Any

from torch import Tensor

from ..advice import front_end
from ..engines.choice import Choice
from ..engines.fused.gpu import GpuSolve
from ..errors import NotFusable, collecting_warnings
from ..interfaces import Scheme
from ..model.analysis.culprits import Culprit, culprits, locating
from ..noise.source import FreshSource
from ..solvers import Solver
from ..stepping.dynamics import Dynamics
from ..transforms import untransformed
from .defaults import chosen_solver
from .integrate import engine_for, with_problem
from .options import Options, Problem
from .set_up import set_up


@untransformed
@front_end()
def explain(
    sde: Any,
    y0: Tensor,
    ts: Any,
    solver: Solver | None = None,
    *,
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    backstop: Scheme | str | None = None,
    **options: Any,
) -> str:
    """Says what `solve` would run with these arguments, and why. It takes no step.

    For each line of the model that forces the slow engine, it gives a form that would compile.
    """
    solver = chosen_solver(solver, ts, y0, dt, rtol, atol, backstop, options.get("accuracy"))
    options.setdefault("seed", 0)  # So that torch's generator is left alone.
    with locating(), collecting_warnings() as doubts:
        text = with_problem(_describe, sde, y0, ts, solver, Options(**options))
    return "\n".join([text, *(_entry("warning", doubt) for doubt in doubts)])


def _describe(problem: Problem, options: Options, distrust: str | None) -> str:
    if not len(problem.y0):
        return "y0 has no rows, so nothing would run."
    ready = set_up(problem, options, distrust)
    dynamics, first_path, why_shared, *_ = ready
    start = dynamics.start(problem.y0.clone(), first_path)
    try:
        choice = engine_for(options, ready, start, many_steps=False)
    except NotFusable as error:
        choice = Choice(why_eager=str(error.__cause__))
    lines = [
        _entry("solver", " ".join(repr(dynamics.solver).split())),
        _entry("engine", _engine(choice)),
        _entry("clock", f"shared, because {why_shared}" if why_shared else "each path has its own"),
        _entry("noise", _noise(dynamics)),
        _entry("gradients", _gradients(options, dynamics, choice)),
    ]
    if not choice.fused:
        lines += map(_rewrite, culprits(dynamics.model.inspection, choice.why_eager))
    return "\n".join(lines)


def _entry(subject: str, text: str) -> str:
    return textwrap.fill(text, 100, initial_indent=f"{subject:<11}", subsequent_indent=" " * 11)


def _engine(choice: Choice) -> str:
    if isinstance(choice.fused, GpuSolve):
        return (
            "fused: the whole solve is compiled for the GPU. No hardware has run this engine yet."
        )
    if choice.fused:
        return "fused: the whole solve is compiled"
    return f"eager, because {choice.why_eager}" if choice.why_eager else "eager, as asked"


def _noise(dynamics: Dynamics) -> str:
    model, noise = dynamics.model, dynamics.noise
    kind = f"{model.noise_type}, with {model.m} Brownian motion{'s' * (model.m > 1)}"
    if not model.structure.varies:
        return f"{kind}. g does not depend on y, so it needs no derivative."
    if model.half_order:
        return f"{kind}. g mixes the coordinates, so the strong order is 1/2."
    if model.structure.commutative:
        return f"{kind}. It commutes, so it needs no Lévy areas."
    if isinstance(noise, FreshSource) and noise.area:
        cost = noise.area.cost(model.m, noise.terms)
        each = "each step of the backstop" if noise.defers_area else "each step"
        return f"{kind}. It may not commute, so {each} draws {cost} numbers for Lévy areas."
    return f"{kind}. It may not commute."


def _gradients(options: Options, dynamics: Dynamics, choice: Choice) -> str:
    if not dynamics.model.differentiable:
        return "none are needed"
    if choice.fused:
        return "by a compiled backward pass"
    return "by replaying the steps" if options.gradient == "adjoint" else "by backpropagation"


def _rewrite(culprit: Culprit) -> str:
    file, line = culprit.where or ("the model", 0)
    code = linecache.getline(file, line).strip()
    heading = f"\n{file}:{line}: {culprit.what}" + (f"\n    {code}" if code else "")
    return f"{heading}\n{textwrap.indent(textwrap.fill(culprit.remedy, 96), '    ')}"
