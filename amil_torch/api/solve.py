"""`solve`, the library's own front end."""

from __future__ import annotations

import contextlib
import dataclasses
from typing import Any

from torch import Tensor

from ..advice import front_end
from ..engines.compilable import may_compile
from ..errors import NotFusable
from ..interfaces import Scheme
from ..model.user import Function
from ..solution import Solution
from ..solvers import Solver
from ..transforms import untransformed
from .defaults import chosen_solver
from .integrate import integrate
from .options import Options


@untransformed
@front_end()
def solve(
    sde: Any,
    y0: Tensor,
    ts: Any,
    solver: Solver | None = None,
    noise: Any = None,
    seed: int | None = None,
    first_path: int | None = None,
    engine: str = "auto",
    clock: str = "auto",
    event: Function | None = None,
    gradient: str = "auto",
    on_failure: str = "raise",
    record_steps: bool = False,
    progress: bool = False,
    *,
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    breakpoints: Any = None,
    backstop: Scheme | str | None = None,
    check: bool | str = "auto",
    accuracy: float | None = None,
) -> Solution:
    """Solves an SDE from the states `y0` at `ts[0]`, and returns the states at all of `ts`.

    Args:
        sde: An `SDE`, or a model by torchsde's conventions: f, g, noise_type and sde_type.
        y0: The states, of shape (batch, d), or (batch, ...) with diagonal noise. Real or complex.
        ts: Times, of shape (T,), or (T, batch) for each path's own. If they decrease, the drift
            acts with a negative dt and the noise is fresh.
        solver: By default `AdaptiveMilstein(RateBounded(dt), scheme="corrected")`.
        noise: A BrownianLattice or a torchsde Brownian object. By default, fresh increments.
        seed: Of fresh increments. None draws one from torch's generator.
        first_path: The path number of row 0, by default 0. A batch that is solved in parts with
            the right numbers gives the same paths.
        engine: "auto", "eager" or "fused". "fused" raises, with the reason, where it cannot run.
            On an NVIDIA GPU only "fused" compiles, and no GPU has run that yet.
        clock: "auto", "path" for a mesh for each path, or "shared" for one mesh.
        event: `event(t, y)` of shape (batch,). A path freezes once this is <= 0.
        gradient: "auto", "backprop", or "adjoint" for memory that grows as √steps.
        on_failure: "raise" a SolveError, or "mask" the path with NaN and set its `status`.
        record_steps: Whether to keep every step in `Solution.steps`.
        progress: Whether to show a progress bar.
        dt: In place of `solver`, the default solver's longest step. By default 1e-3, but at
            most a hundredth of the span and at least a millionth.
        rtol: With this or `atol`, each path's steps keep their error near `atol + rtol·|y|`. If
            left out, rtol is 1e-3, and atol a millionth of each coordinate's largest size so far.
        atol: See `rtol`.
        breakpoints: Times at which f or g jumps. They are stepped to, and not returned.
        backstop: The default solver's, as a registered name or a Scheme. By default "ssbm".
        check: Whether to measure `Solution.error`, and warn above 0.02. "auto" does so for the
            default solver, where that is cheap beside the solves. True does so for any solver.
        accuracy: The `error` to reach, such as 0.01. The steps are quartered until they do, from
            `dt` or from those of `solver` if one is given.
    """
    solver = chosen_solver(solver, ts, y0, dt, rtol, atol, backstop, accuracy)
    options = Options(
        noise=noise,
        seed=seed,
        first_path=first_path,
        engine=engine,
        clock=clock,
        event=event,
        gradient=gradient,
        on_failure=on_failure,
        record_steps=record_steps,
        progress=progress,
        breakpoints=breakpoints,
        check=check,
        accuracy=accuracy,
    )
    return integrate(sde, y0, ts, solver, options)


def solve_repeatedly(sde: Any, y0: Tensor, ts: Any, solver: Solver, options: Options) -> Solution:
    """For one of many solves. Compiling then always pays, they all get the same engine, and the
    caller measures its own errors."""

    def on(engine: str) -> Solution:
        own = dataclasses.replace(options, engine=engine, check=False, accuracy=None)
        return integrate(sde, y0, ts, solver, own)

    if options.engine != "auto":
        return on(options.engine)
    if may_compile("auto", y0):
        with contextlib.suppress(NotFusable):
            return on("fused")
    return on("eager")
