"""`sdeint` and `sdeint_adjoint`, with torchsde's signatures."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import torchsde
from torch import Tensor
from torchsde.settings import METHODS

from .. import registry
from ..arguments import real_number
from ..errors import warn
from ..model.user import METHOD_NAMES
from ..noise.grid import Lattice
from ..solvers import AdaptiveMilstein, FixedStep, Solver
from ..transforms import graph_break, refuse_transforms
from .integrate import integrate
from .request import Request


class _Default(float):
    """A default value that can be told from the same number passed in."""


_RTOL, _ATOL, _DT_MIN = _Default(1e-5), _Default(1e-4), _Default(1e-5)
_CONTROLLERS = {None: "growth-bounded", "amil": "path-bounded"}
_OWN_OPTIONS = ("rho", "kappa", "scale", "backstop", "levy_area", "seed", "engine", "clock")
_SAYS_NOTHING = {"sde", "y0", "ts", "bm", "method", "dt", "options", "names", "logqp", "extra"}


@graph_break
def sdeint(
    sde: Any,
    y0: Tensor,
    ts: Any,
    bm: Any = None,
    method: str | None = None,
    dt: float | Tensor = 1e-3,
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

    `method` is None for adaptive Milstein with the GrowthBounded controller and h_max = `dt`,
    "amil" for the PathBounded controller, or a registered scheme at the fixed step `dt`. `options`
    takes rho, kappa, scale, backstop, levy_area, seed, engine and clock, and `dt_min` sets h_min.
    torchsde's other methods, and its error control (`adaptive=True`), go to torchsde.
    """
    return _dispatch(torchsde.sdeint, "auto", dict(locals()))


@graph_break
def sdeint_adjoint(
    sde: Any,
    y0: Tensor,
    ts: Any,
    bm: Any = None,
    method: str | None = None,
    adjoint_method: str | None = None,
    dt: float | Tensor = 1e-3,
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
    """
    return _dispatch(torchsde.sdeint_adjoint, "adjoint", dict(locals()))


def _dispatch(original: Any, gradient: str, arguments: dict[str, Any]) -> Any:
    arguments |= arguments.pop("unused_kwargs")
    method, options = arguments["method"], dict(arguments["options"] or {})
    ours = method in _CONTROLLERS or method in registry.names("scheme", "backstop")
    if not ours and method not in METHODS:
        known = dict.fromkeys(["amil", *registry.names("scheme", "backstop"), *METHODS.all()])
        raise ValueError(f"Unknown method {method!r}. The known ones are: {', '.join(known)}.")
    if not ours or (arguments["adaptive"] and method != "amil"):
        return _hand_over(original, arguments, options)

    refuse_transforms(original.__name__)
    y0 = arguments["y0"]
    if isinstance(y0, Tensor) and y0.dim() > 2:
        raise ValueError(
            f"y0 must have shape (batch, d), not {tuple(y0.shape)}. Flatten it, or use solve."
        )
    adjoint_params = tuple(_tensors(arguments.pop("adjoint_params", None)))
    solver = _solver(arguments, options)
    settings = {name: options.pop(name) for name in ("engine", "clock") if name in options}
    if arguments["bm"] is None:
        settings["seed"] = options.pop("seed", None)
    ignored = [
        name for name, value in arguments.items() if name not in _SAYS_NOTHING and _given(value)
    ]
    ignored += [f"options[{name!r}]" for name in options]
    ignored += [f"names[{name!r}]" for name in arguments["names"] or () if name not in METHOD_NAMES]
    _warn_of(ignored, f"with method={method!r}" + (" and a bm" if "seed" in options else ""))

    request = Request(
        arguments["sde"],
        y0,
        arguments["ts"],
        solver=solver,
        noise=arguments["bm"],
        gradient=gradient,
        names=arguments["names"],
        logqp=arguments["logqp"],
        adjoint_params=adjoint_params,
        **settings,
    )
    ys = integrate(request).ys
    results: list[Any] = [ys]
    if arguments["logqp"]:
        results = [ys[:, :, :-1].contiguous(), ys[:, :, -1].diff(dim=0)]
    results += [()] if arguments["extra"] else []
    return results[0] if len(results) == 1 else tuple(results)


def _tensors(params: Any) -> Iterable[Tensor]:
    return () if params is None else [params] if isinstance(params, Tensor) else params


def _given(value: Any) -> bool:
    empty = isinstance(value, tuple | list | dict) and not value
    return not (value is None or value is False or empty or isinstance(value, _Default))


def _warn_of(ignored: list[str], where: str) -> None:
    if ignored:
        verb = "has" if len(ignored) == 1 else "have"
        warn(f"{', '.join(ignored)} {verb} no effect {where}, and can be left out.")


def _solver(arguments: dict[str, Any], options: dict[str, Any]) -> Solver:
    """Takes what it uses out of `arguments` and `options`."""
    method, dt = arguments["method"], real_number("dt", arguments["dt"], above=0)
    levy_area = options.pop("levy_area", "auto")
    if method not in _CONTROLLERS:
        return FixedStep(method, dt, levy_area)
    arguments.pop("adaptive")
    keys = ("rho", "kappa", "scale") if method == "amil" else ("rho", "kappa")
    shape = {name: options.pop(name) for name in keys if name in options}
    if _given(arguments["dt_min"]) and "rho" not in shape:
        dt_min = real_number("dt_min", arguments.pop("dt_min"), above=0)
        if dt_min >= dt:
            raise ValueError(f"dt_min must be below dt = {dt:g}, but it is {dt_min:g}. Lower it.")
        shape["rho"] = dt / dt_min
    controller = registry.controller(_CONTROLLERS[method], dt, **shape)
    return AdaptiveMilstein(controller, options.pop("backstop", "ssbm"), levy_area)


def _hand_over(original: Any, arguments: dict[str, Any], options: dict[str, Any]) -> Any:
    method = arguments["method"]
    if method is not None and method not in METHODS:
        raise ValueError(
            f"adaptive=True is torchsde's error control, and it has no method {method!r}. "
            'Leave adaptive out, or use method="amil".'
        )
    if isinstance(arguments["bm"], Lattice):
        raise TypeError(
            f"torchsde runs method={method!r}, so bm must be a torchsde Brownian object."
        )
    _warn_of(
        [f"options[{name!r}]" for name in options if name in _OWN_OPTIONS], "when torchsde solves"
    )
    return original(
        **{name: float(x) if isinstance(x, _Default) else x for name, x in arguments.items()}
    )
