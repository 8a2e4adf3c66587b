"""`sdeint` and `sdeint_adjoint`, with torchsde's signatures."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from types import SimpleNamespace
from typing import Any

import torch
import torchsde
from torch import Tensor, nn
from torchsde.settings import METHODS

from .. import registry
from ..adapter import SPREAD, STRETCH
from ..advice import front_end
from ..arguments import real_number
from ..controllers import GrowthBounded, PathBounded, RateBounded
from ..errors import warn
from ..model.user import METHOD_NAMES
from ..noise.grid import Lattice
from ..solvers import DEFAULT_STEP, AdaptiveMilstein, FixedStep, Solver
from ..transforms import graph_break, refuse_transforms
from . import validation
from .defaults import default_solver, default_step, tolerances
from .integrate import integrate
from .options import Options


class _Default(float):
    """A default value that can be told from the same number passed in."""


_DT, _RTOL, _ATOL, _DT_MIN = map(_Default, (DEFAULT_STEP, 1e-5, 1e-4, 1e-5))
_SHAPE_OPTIONS = {None: ("rho", "theta"), "amil": ("rho", "kappa", "scale")}
_SOLVE_OPTIONS = ("engine", "clock", "breakpoints", "check", "accuracy")
_OWN_OPTIONS = ("rho", "theta", "kappa", "scale", "backstop", "levy_area", "seed", *_SOLVE_OPTIONS)
_ALWAYS_USED = ("sde", "y0", "ts", "bm", "method", "dt", "options", "names", "logqp", "extra")


class _Call(SimpleNamespace):
    """The arguments by their names, as torchsde would get them."""


@graph_break
@front_end(_OWN_OPTIONS)
def sdeint(
    sde: Any,
    y0: Tensor,
    ts: Any,
    bm: Any = None,
    method: str | None = None,
    dt: float | Tensor = _DT,
    adaptive: bool = False,
    rtol: float | Tensor = _RTOL,
    atol: float | Tensor = _ATOL,
    dt_min: float | Tensor = _DT_MIN,
    options: Mapping[str, Any] | None = None,
    names: Mapping[str, str] | None = None,
    logqp: bool = False,
    extra: bool = False,
    extra_solver_state: Iterable[Tensor] | None = None,
    **unused_kwargs: Any,
) -> Any:
    """Solves an SDE as `torchsde.sdeint` does, and returns the states, of shape (T, batch, d).

    `method` is None for the default solver with h_max = `dt`, "amil" for the paper's method, or a
    registered scheme at the fixed step `dt`. With `adaptive=True` and no method, each path's steps
    follow `rtol` and `atol`. `options` takes rho, theta, kappa, scale, backstop, levy_area, seed,
    engine, clock, breakpoints, check and accuracy, and `dt_min` sets h_min. What only torchsde does
    goes to torchsde, such as "log_ode", or `adaptive=True` with its methods or Brownian objects.
    """
    return _dispatch(torchsde.sdeint, "auto", **locals())


@graph_break
@front_end(_OWN_OPTIONS)
def sdeint_adjoint(
    sde: Any,
    y0: Tensor,
    ts: Any,
    bm: Any = None,
    method: str | None = None,
    adjoint_method: str | None = None,
    dt: float | Tensor = _DT,
    adaptive: bool = False,
    adjoint_adaptive: bool = False,
    rtol: float | Tensor = _RTOL,
    adjoint_rtol: float | Tensor = _RTOL,
    atol: float | Tensor = _ATOL,
    adjoint_atol: float | Tensor = _ATOL,
    dt_min: float | Tensor = _DT_MIN,
    options: Mapping[str, Any] | None = None,
    adjoint_options: Mapping[str, Any] | None = None,
    adjoint_params: Iterable[Tensor] | None = None,
    names: Mapping[str, str] | None = None,
    logqp: bool = False,
    extra: bool = False,
    extra_solver_state: Iterable[Tensor] | None = None,
    **unused_kwargs: Any,
) -> Any:
    """`sdeint`, with the gradient of backpropagation in memory that grows as √steps.

    Every tensor that the model uses gets its gradient, whether or not `adjoint_params` lists it.
    Second derivatives, and a model that remembers its calls, take the memory of backpropagation.
    """
    return _dispatch(torchsde.sdeint_adjoint, "adjoint", **locals())


def _dispatch(original: Any, gradient: str, unused_kwargs: dict[str, Any], **arguments: Any) -> Any:
    call = _Call(**arguments, **unused_kwargs)
    method, options = call.method, dict(call.options or {})
    others = {name: x for name, x in vars(call).items() if name not in _ALWAYS_USED}
    ours = method in _SHAPE_OPTIONS or method in registry.names("scheme", "backstop")
    if not ours and method not in METHODS:
        known = dict.fromkeys(["amil", *registry.names("scheme", "backstop"), *METHODS.all()])
        raise ValueError(f"Unknown method {method!r}. The known ones are: {', '.join(known)}.")
    if not ours or (call.adaptive and not _adapts_here(call)) or _needs_torchsde(call):
        return _hand_over(original, call, options)

    refuse_transforms(original.__name__)
    y0 = call.y0
    if isinstance(y0, Tensor) and y0.dim() > 2:
        raise ValueError(
            f"y0 must have shape (batch, d), not {tuple(y0.shape)}. Flatten it, or use solve."
        )
    listed = others.pop("adjoint_params", None)
    adjoint_params = tuple(_tensors(listed))
    solver = _solver(call, others, options)
    settings = {name: options.pop(name) for name in _SOLVE_OPTIONS if name in options}
    if call.bm is None:
        settings["seed"] = options.pop("seed", None)
    if method is None and (idle := [x for x in ("rtol", "atol") if _given(others.pop(x, None))]):
        warn(f"{', '.join(idle)}: no effect by default. To turn tolerances on, pass adaptive=True.")
    ignored = [name for name, value in others.items() if _given(value)]
    ignored += [f"options[{name!r}]" for name in options]
    ignored += [f"names[{name!r}]" for name in call.names or () if name not in METHOD_NAMES]
    if registry.stands_in_for_torchsde(method):  # Libraries such as torchcde pass them unasked.
        ignored = [f"options[{name!r}]" for name in options if name in _OWN_OPTIONS]
    _warn_of(ignored, f"with method={method!r}" + (" and a bm" if "seed" in options else ""))

    chosen = Options(
        noise=call.bm,
        gradient=gradient,
        names=call.names,
        logqp=call.logqp,
        adjoint_params=adjoint_params,
        as_torchsde=True,
        **settings,
    )
    ys = integrate(call.sde, y0, call.ts, solver, chosen).ys
    if gradient == "adjoint":
        by_default = listed is None and isinstance(call.sde, nn.Module)
        params = call.sde.parameters() if by_default else adjoint_params
        ys = _ZeroGradients.apply(ys, *(x for x in params if not nn.parameter.is_lazy(x)))  # type: ignore[no-untyped-call]
    results: list[Any] = [ys]
    if call.logqp:
        results = [ys[:, :, :-1].contiguous(), ys[:, :, -1].diff(dim=0)]
    results += [()] if call.extra else []
    return results[0] if len(results) == 1 else tuple(results)


class _ZeroGradients(torch.autograd.Function):
    """As in torchsde, the result depends on every parameter, even one that the model never uses."""

    @staticmethod
    def forward(ctx: Any, ys: Tensor, *params: Tensor) -> Tensor:
        ctx.params = params
        return ys.detach()

    @staticmethod
    def backward(ctx: Any, by_ys: Tensor) -> tuple[Tensor | None, ...]:
        return by_ys, *(torch.zeros_like(x) if x.requires_grad else None for x in ctx.params)


def _tensors(params: Any) -> Iterable[Tensor]:
    return () if params is None else [params] if isinstance(params, Tensor) else params


def _given(value: Any) -> bool:
    empty = isinstance(value, tuple | list | dict) and not value
    return not (value is None or value is False or empty or isinstance(value, _Default))


def _warn_of(ignored: list[str], where: str) -> None:
    if ignored:
        verb = "has" if len(ignored) == 1 else "have"
        warn(f"{', '.join(ignored)} {verb} no effect {where}, and can be left out.")


def _adapts_here(call: _Call) -> bool:
    """Our tolerances give each path its own mesh, which a torchsde Brownian object cannot serve."""
    if call.method is not None:
        return bool(call.method == "amil")
    try:
        refuse_transforms("sdeint")
    except ValueError:  # torchsde can run under them.
        return False
    return isinstance(call.bm, Lattice | None)


def _needs_torchsde(call: _Call) -> bool:
    """Whether a method that both libraries have is asked for something that only torchsde does."""
    if not registry.stands_in_for_torchsde(call.method):
        return False
    if call.method == "reversible_heun" and (call.extra or call.extra_solver_state is not None):
        return True
    if isinstance(call.bm, Lattice) or any(name in _OWN_OPTIONS for name in call.options or ()):
        return False
    try:
        refuse_transforms("sdeint")
        validation.check_state(call.y0)
        validation.check_finite(call.y0)
        if call.bm is not None:
            schedule = validation.schedule_of(call.ts, call.y0)
            validation.check_noise(call.bm, len(call.y0), call.bm.shape[1:], schedule)
    except (TypeError, ValueError, AttributeError):
        return True
    # torchsde makes the noise of a complex state complex, and integrates logqp by the scheme.
    return bool(call.y0.is_complex() or call.logqp) or _has_cheaper_products(call)


def _has_cheaper_products(call: _Call) -> bool:
    """Whether torchsde would take one product with g, where we need one for each column."""
    sde, names = call.sde, call.names or {}
    if call.method == "reversible_heun":
        return False
    combined = hasattr(sde, names.get("drift_and_diffusion_prod", "f_and_g_prod"))
    has_columns = getattr(sde, "noise_type", None) in ("general", "additive")
    return (combined and call.method != "srk") or (has_columns and hasattr(sde, "g_prod"))


def _solver(call: _Call, others: dict[str, Any], options: dict[str, Any]) -> Solver:
    """Takes what it uses out of `others` and `options`."""
    method, dt = call.method, real_number("dt", call.dt, above=0)
    levy_area = options.pop("levy_area", "auto")
    if method is not None and method != "amil":
        solver = FixedStep(method, dt, levy_area)
        solver.stretch, solver._spread = STRETCH, SPREAD * (method in METHODS)
        return solver
    parts = {"backstop": options.pop("backstop", "ssbm"), "levy_area": levy_area}
    dt_min = None
    if _given(others["dt_min"]) and "rho" not in options:
        dt_min = real_number("dt_min", others.pop("dt_min"), above=0)
    if others.pop("adaptive") and method is None:  # torchsde's dt is then only its first step.
        rtol, atol = others.pop("rtol"), others.pop("atol")
        return default_solver(tolerances(call.ts, call.y0, rtol, atol, h_min=dt_min), **parts)

    by_growth = method is None and "kappa" in options
    if method is None and not by_growth and call.dt is _DT:
        dt = max(
            default_step(call.ts, call.y0, options.get("accuracy")), min(dt, 2 * (dt_min or 0))
        )
    keys = ("rho", "kappa") if by_growth else _SHAPE_OPTIONS[method]
    shape = {name: options.pop(name) for name in keys if name in options}
    if dt_min and dt_min >= dt:
        raise ValueError(f"dt_min must be below dt = {dt:g}, but it is {dt_min:g}. Lower it.")
    shape |= {"rho": dt / dt_min} if dt_min else {}
    if method is None and not by_growth:
        return default_solver(RateBounded(dt, **shape), **parts)
    return AdaptiveMilstein((GrowthBounded if by_growth else PathBounded)(dt, **shape), **parts)


def _hand_over(original: Any, call: _Call, options: dict[str, Any]) -> Any:
    method, arguments = call.method, vars(call)
    if method is not None and method not in METHODS:
        raise ValueError(
            f"adaptive=True is torchsde's error control, and it has no method {method!r}. "
            'Leave adaptive out, or use method="amil".'
        )
    if isinstance(call.bm, Lattice):
        raise TypeError(
            f"torchsde runs method={method!r}, so bm must be a torchsde Brownian object."
        )
    _warn_of(
        [f"options[{name!r}]" for name in options if name in _OWN_OPTIONS], "when torchsde solves"
    )
    return original(
        **{name: float(x) if isinstance(x, _Default) else x for name, x in arguments.items()}
    )
