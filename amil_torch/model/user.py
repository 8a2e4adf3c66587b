"""Reads a model by torchsde's conventions, as a few functions of a scalar t and a flat state."""

from __future__ import annotations

import contextlib
import functools
import numbers
from collections.abc import Callable, Mapping, Sequence, Set, ValuesView
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .. import internals
from ..advice import advise, fewer_paths
from ..arguments import one_of
from ..devices import require_memory
from ..errors import warn
from .bounds import Bounds, Domain
from .jumps import Jumps, kinds_of_jumps
from .shared_calls import SharedCalls
from .substitution import Substitution

Function = Callable[[Tensor, Tensor], Tensor]

METHOD_NAMES = {
    "drift": "f",
    "diffusion": "g",
    "prior_drift": "h",
    "diffusion_prod": "g_prod",
    "drift_and_diffusion": "f_and_g",
    "drift_and_diffusion_prod": "f_and_g_prod",
}
_NOISE_TYPES = ("diagonal", "additive", "scalar", "general")
_SDE_TYPES = ("ito", "stratonovich")
_AUTOCAST_DEVICES = ("cpu", "cuda", "xpu", "mps")
_COPIES_OF_G = 2  # The model's tape is checked against a second call.
_SMALLEST_DIVISOR = 1e-7  # Where g is 0. torchsde takes it for any smaller g, whatever its unit.
_WRONG_BOUNDS = (
    "bounds must be one amil_torch.Bounds, as in Bounds(lower=0) or Bounds([0, -1], [1, 2]), "
    "not {!r}."
)
_WRONG_JUMPS = "jumps must be an amil_torch.Jumps or a list of them, not {!r}."
_UNUSED = " So the solver does not use it. If it has another purpose, rename it to silence this."
_NAMES_OF_LIMITS = ("lower", "upper", "lb", "ub", "low", "high", "lower_bound", "upper_bound")


class SDE(nn.Module):
    """A model made of two functions f(t, y) and g(t, y), which may be modules.

    Any other model can have `bounds` and `jumps` as attributes too.

    Args:
        f: The drift. It gets a scalar tensor t and the states y, and returns the shape of y.
        g: The diffusion. It returns the shape of y for diagonal noise, and else (batch, d, m).
        noise_type: "diagonal" for one Brownian motion for each coordinate, "scalar" for m = 1,
            "additive" if g does not depend on y, or "general".
        sde_type: "ito" or "stratonovich".
        bounds: The domain that the state stays in.
        jumps: One kind of jump, or a list of them.
    """

    bounds: Bounds | None

    def __init__(
        self,
        f: Function,
        g: Function,
        noise_type: str = "diagonal",
        sde_type: str = "ito",
        bounds: Bounds | None = None,
        jumps: Jumps | Sequence[Jumps] | None = None,
    ) -> None:
        super().__init__()
        if not (callable(f) and callable(g)):
            raise TypeError("f and g must be functions of (t, y).")
        self.f, self.g = f, g
        self.noise_type = one_of("noise_type", noise_type, *_NOISE_TYPES)
        self.sde_type = one_of("sde_type", sde_type, *_SDE_TYPES)
        if not isinstance(bounds, Bounds | None):
            raise TypeError(_WRONG_BOUNDS.format(bounds))
        kinds = kinds_of_jumps(jumps)
        if not kinds and not _is_empty(jumps):
            raise TypeError(_WRONG_JUMPS.format(jumps))
        self.bounds = bounds
        self.jumps = jumps if isinstance(jumps, Jumps) else nn.ModuleList(kinds) or None


def _under_autocast(dtypes: dict[str, torch.dtype], function: Callable[..., Any]) -> Any:
    """The caller's autocast state holds for the user's functions, and for nothing else."""

    def cast(*args: Tensor) -> Any:
        now = autocast_dtypes() if internals.any_autocast() else {}
        if not (now or dtypes):
            return function(*args)
        with contextlib.ExitStack() as stack:
            for device in now | dtypes:
                dtype, enabled = dtypes.get(device), device in dtypes
                # A cached cast would hide its parameter from a recording, and from autograd.
                stack.enter_context(torch.autocast(device, dtype, enabled, cache_enabled=False))
            return function(*args)

    return cast


def check_matrix(y: Tensor, m: int, why: str = "", remedy: str = "") -> None:
    """That g fits in memory, for the states `y`."""
    require_memory(
        _COPIES_OF_G * y.nbytes * m,
        y.device,
        lambda: (f"{why}The matrix g, of shape {(*y.shape, m)},", remedy + fewer_paths()),
    )


def autocast_dtypes() -> dict[str, torch.dtype]:
    enabled = filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES)
    return {device: torch.get_autocast_dtype(device) for device in enabled}


class UserModel:
    """`functions` has "f" and "g", and the others that the solve needs: "event", "integrand", and
    "rate k" and "effect k" for each kind of jump. If there are jumps, each may be given the marks
    as a third argument, which only the effects read.
    """

    direction = 1  # The user's time is this times the one that `functions` take.
    in_parts = False  # Whether they take each complex coordinate as two real ones.

    def __init__(
        self,
        sde: Any,
        y0: Tensor,
        event: Function | None = None,
        names: Mapping[str, str] | None = None,
        logqp: bool = False,
        channels: int | None = None,
        substitution: Substitution | None = None,
        together: bool = False,
    ) -> None:
        """`together` says that f and g are wanted at the same points, so f_and_g is preferred."""
        shape = y0.shape
        self.sde, self.shape, self.channels, self.user_event = sde, tuple(shape), channels, event
        self.noise_type = _attribute(sde, "noise_type", _NOISE_TYPES)
        self.sde_type = _attribute(sde, "sde_type", _SDE_TYPES)
        if len(shape) > 2 and self.noise_type != "diagonal":
            raise ValueError(
                f"y0 has shape {self.shape}, which needs diagonal noise. For {self.noise_type} "
                "noise, flatten it to (batch, d)."
            )
        self._autocast = functools.partial(_under_autocast, autocast_dtypes())
        methods = _methods(sde, names or {})
        if together and "f_and_g" in methods and not {"drift", "diffusion"} & set(names or ()):
            methods = {name: x for name, x in methods.items() if name not in ("f", "g")}
        self.methods = {name: self._autocast(method) for name, method in methods.items()}
        called = (*METHOD_NAMES.values(), *(names or {}).values())
        self.attributes_in_use = (*called, "bounds", "jumps")
        self.shared_calls = SharedCalls()
        twice = {"f", "g"} if logqp else set()
        if not methods.keys() >= {"f", "g"}:
            twice.add("f_and_g")
        for name in methods.keys() & twice:
            self.methods[name] = self.shared_calls.around(self.methods[name])
        functions: dict[str, Callable[..., Tensor]] = {"f": self.f, "g": self.g}
        if event is not None:
            if not callable(event):
                raise TypeError("event must be a function event(t, y) of shape (batch,).")
            functions["event"] = self.event
        if logqp:
            if "h" not in self.methods:
                raise ValueError("logqp=True needs the prior drift. Give the sde a method h(t, y).")
            functions["integrand"] = self.divergence

        kinds = _jumps_of(sde)
        self.marks = [jumps.marks for jumps in kinds]
        for k, jumps in enumerate(kinds):
            functions[f"rate {k}"] = functools.partial(self.rate, jumps)
            functions[f"effect {k}"] = functools.partial(self.effect, jumps)
        bounds = _bounds_of(sde)
        if bounds and y0.is_complex():
            raise ValueError(
                "Bounds need a real state, since complex numbers have no order. Leave them out, "
                "or write the model in its real and imaginary parts."
            )
        domain: Callable[..., Domain] = Domain
        if substitution:
            functions = {name: substitution.around(f) for name, f in functions.items()}
            domain = substitution.around(Domain)
        self.domain = domain(bounds, y0) if bounds else None
        if self.domain:
            functions = {x: self.domain.confine(x, f) for x, f in functions.items()}
        self.functions = functions

    def time(self, s: Any) -> Any:
        """The user's, for one of the solve's. A zero keeps its sign."""
        return s if self.direction > 0 else 0 - s

    def joined(self, y: Tensor) -> Tensor:
        """The user's numbers. A complex view would need an even stride, which a slice may lack."""
        return torch.complex(y[..., ::2], y[..., 1::2]) if self.in_parts else y

    def unflat(self, y: Tensor) -> Tensor:
        return y if len(self.shape) == 2 else torch.unflatten(y, -1, self.shape[1:])

    def name_of(self, coordinate: int | None) -> str:
        if coordinate is None:
            return "the state"
        if self.in_parts:
            part = "imaginary" if coordinate % 2 else "real"
            return f"the {part} part of coordinate {coordinate // 2}"
        return f"coordinate {coordinate}"

    def _like_state(self, name: str, returned: Any, state: Tensor) -> Tensor:
        value = _tensor(name, returned, state)
        if value.shape != state.shape:
            hint = ' For a matrix, set noise_type="general".' if name == "g" else ""
            raise ValueError(
                f"{name} must return the shape of y0, {self.shape}, not {tuple(value.shape)}.{hint}"
            )
        return value if len(self.shape) == 2 else value.flatten(1)

    def f(self, t: Tensor, y: Tensor, *marks: Tensor) -> Tensor:
        state, methods = self.unflat(y), self.methods
        if "f" in methods:
            value = methods["f"](t, state)
        elif "f_and_g" in methods:
            value = methods["f_and_g"](t, state)[0]
        else:
            value = methods["f_and_g_prod"](t, state, self._probes(state)[0])[0]
        return self._like_state("f", value, state)

    def g(self, t: Tensor, y: Tensor, *marks: Tensor) -> Tensor:
        state, methods = self.unflat(y), self.methods
        if "g" in methods:
            value = methods["g"](t, state)
        elif "f_and_g" in methods:
            value = methods["f_and_g"](t, state)[1]
        else:
            product = methods.get("g_prod") or (lambda *args: methods["f_and_g_prod"](*args)[1])
            columns = [product(t, state, probe) for probe in self._probes(state)]
            value = columns[0] if self.noise_type == "diagonal" else torch.stack(columns, -1)
        if self.noise_type == "diagonal":
            return self._like_state("g", value, state)
        value, m = _tensor("g", value, y), "1" if self.noise_type == "scalar" else "m"
        fits = value.dim() == 3 and value.shape[:2] == y.shape and value.shape[2] > 0
        if not fits or (m == "1" and value.shape[2] != 1):
            raise ValueError(
                f"For {self.noise_type} noise g must return the shape ({self.shape[0]}, "
                f"{self.shape[1]}, {m}), not {tuple(value.shape)}. Fix g, or its noise_type."
            )
        # It may be a view, which takes no memory until it is copied.
        check_matrix(y, value.shape[2])
        return value

    def _probes(self, state: Tensor) -> list[Tensor]:
        """The vectors whose products with g reveal it."""
        if self.noise_type == "diagonal":
            return [torch.ones_like(state)]
        m = 1 if self.noise_type == "scalar" else self.channels
        if m is None:
            raise ValueError(
                "The number of noise channels cannot be told from a product with g. "
                "Give the sde a method g."
                + advise("Or pass {}.", "noise")
                + advise("Or pass {}.", "bm")
            )
        units = torch.eye(m, dtype=state.dtype, device=state.device)
        return [unit.expand(len(state), m) for unit in units]

    def event(self, t: Tensor, y: Tensor, *marks: Tensor) -> Tensor:
        assert self.user_event is not None
        value = self._autocast(self.user_event)(t, self.unflat(y))
        is_number = isinstance(value, Tensor) and value.dtype != torch.bool
        if not is_number or value.shape not in ((), (len(y),), (len(y), 1)):
            raise ValueError(
                f"event must return numbers of shape ({len(y)},), which are <= 0 where a path "
                "is to stop. For example: lambda t, y: 1 - y[:, 0].abs()."
            )
        return _tensor("event", value, y.real).reshape(-1, 1).expand(len(y), 1)

    def rate(self, jumps: Jumps, t: Tensor, y: Tensor, *marks: Tensor) -> Tensor:
        rate = jumps.rate
        value = self._autocast(rate)(t, self.unflat(y)) if callable(rate) else rate
        if isinstance(value, numbers.Real):
            return torch.full_like(y.real[:, :1], float(value))
        if not isinstance(value, Tensor) or value.shape not in ((), (1,), (len(y),), (len(y), 1)):
            found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(
                f"The rate of jumps must be one number or have shape ({len(y)},), not {found}."
            )
        value = value if value.dim() else value.to(y.device)
        return _tensor("rate", value, y.real).reshape(-1, 1).expand(len(y), 1)

    def effect(self, jumps: Jumps, t: Tensor, y: Tensor, marks: Tensor) -> Tensor:
        change = self._autocast(jumps.effect)(t, state := self.unflat(y), marks[:, : jumps.marks])
        return self._like_state("effect", change, state)

    def divergence(self, t: Tensor, y: Tensor, *marks: Tensor) -> Tensor:
        """The rate ½‖g⁻¹(f - h)‖² at which the paths' law departs from the prior's."""
        gap = self.f(t, y) - self._like_state("h", self.methods["h"](t, y), y)
        g = self.g(t, y)
        if self.noise_type == "diagonal":
            control = gap / torch.where(g != 0, g, _SMALLEST_DIVISOR)
        else:
            # In float64, which TF32 does not reach, but with the cutoff of g's own precision.
            inverse = torch.linalg.pinv(
                g.double(), rtol=max(g.shape[1:]) * torch.finfo(g.dtype).eps
            )
            control = (inverse @ gap.double()[:, :, None]).squeeze(2).to(g.dtype)
        return 0.5 * control.square().sum(1, keepdim=True)


def _is_empty(declared: Any) -> bool:
    return declared is None or (isinstance(declared, list | tuple | nn.ModuleList) and not declared)


def _leaves(declared: Any, depth: int = 3) -> list[Any]:
    """What is in nested containers."""
    if depth and isinstance(declared, Mapping | nn.ModuleDict | nn.ParameterDict):
        return _leaves(list(declared.values()), depth)
    if depth and isinstance(declared, Set | ValuesView | list | tuple | nn.ModuleList):
        return [leaf for item in declared for leaf in _leaves(item, depth - 1)]
    return [declared]


def _refuse_if_meant(sde: Any, declared: Any, kind: type, message: str) -> None:
    """Only a model that was not written for this library can have another use for the name."""
    if isinstance(sde, SDE) or any(x is kind or isinstance(x, kind) for x in _leaves(declared)):
        raise TypeError(message.format(declared))


def _bounds_of(sde: Any) -> Bounds | None:
    declared = getattr(sde, "bounds", None)
    if isinstance(declared, Bounds | None):
        return declared
    _refuse_if_meant(sde, declared, Bounds, _WRONG_BOUNDS)
    for x in _leaves(declared):
        is_number = isinstance(x, numbers.Real | Tensor | np.ndarray) and not isinstance(x, bool)
        has_limits = not isinstance(x, str) and any(hasattr(x, name) for name in _NAMES_OF_LIMITS)
        if is_number or has_limits or callable(x):
            warn("The model's " + _WRONG_BOUNDS.format(declared) + _UNUSED)
            break
    return None


def _jumps_of(sde: Any) -> list[Jumps]:
    declared = getattr(sde, "jumps", None)
    kinds = kinds_of_jumps(declared)
    if not (kinds or _is_empty(declared)):
        _refuse_if_meant(sde, declared, Jumps, _WRONG_JUMPS)
        if any(callable(x) or hasattr(x, "rate") for x in _leaves(declared)):
            warn("The model's " + _WRONG_JUMPS.format(declared) + _UNUSED)
    return kinds


def _attribute(sde: Any, name: str, allowed: Sequence[str]) -> str:
    if not hasattr(sde, name):
        raise ValueError(f"sde has no attribute {name}. Set it to one of {', '.join(allowed)}.")
    return one_of(f"sde.{name}", getattr(sde, name), *allowed)


def _methods(sde: Any, names: Mapping[str, str]) -> dict[str, Callable[..., Any]]:
    methods = {}
    for role, default in METHOD_NAMES.items():
        method = getattr(sde, names.get(role, default), None)
        if callable(method):
            methods[default] = method
        elif role in names:
            raise ValueError(f"names[{role!r}] is {names[role]!r}, but sde has no such method.")
    for part, candidates in (("f", ["f"]), ("g", ["g", "g_prod"])):
        if not methods.keys() & {*candidates, "f_and_g", "f_and_g_prod"}:
            raise ValueError(f"sde has no method {part}(t, y). Define it, or f_and_g(t, y).")
    return methods


def _tensor(name: str, value: Any, y: Tensor) -> Tensor:
    if type(value) is Tensor and value.dtype is y.dtype and value.is_cpu and y.is_cpu:
        return value
    if not isinstance(value, Tensor):
        kind = "complex" if y.is_complex() else "real"
        raise TypeError(
            f"{name} must return a {kind} tensor, but it returned {type(value).__name__}."
        )
    if value.is_complex() and not y.is_complex():
        hint = "Take .real or .abs()." if name in ("event", "rate") else "Or make y0 complex."
        raise TypeError(f"{name} must return a real tensor, but it returned {value.dtype}. {hint}")
    if value.device != y.device:
        raise ValueError(f"{name} returned a tensor on {value.device}. Move it to {y.device}.")
    return value if value.dtype == y.dtype else value.to(y.dtype)
