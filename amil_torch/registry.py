"""Finds schemes, backstops, Lévy-area generators and controllers by name, through pluggy."""

from __future__ import annotations

import functools
import importlib.metadata
import types
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import pluggy

from .controllers import GrowthBounded, PathBounded, RateBounded
from .errors import warn
from .interfaces import Controller, LevyArea, Scheme

PROJECT = "amil_torch"
hookimpl = pluggy.HookimplMarker(PROJECT)
_hookspec = pluggy.HookspecMarker(PROJECT)

Part = TypeVar("Part")
Factories = Mapping[str, Callable[..., Any]]

_PARTS = Scheme, Controller, LevyArea
_HOOKS = {
    "scheme": "amil_schemes",
    "backstop": "amil_backstops",
    "levy_area": "amil_levy_areas",
    "controller": "amil_controllers",
}

# Users' plugins had these names before the bundled ones did, so theirs win.
_GIVE_WAY = {"srk", "midpoint", "heun", "euler_heun", "reversible_heun"}


class _Hooks:
    """Each hook returns a dictionary from names to classes, or to functions that make one."""

    @_hookspec
    def amil_schemes(self) -> Factories | None:
        """Schemes for a fixed step."""

    @_hookspec
    def amil_backstops(self) -> Factories | None:
        """Schemes that stay stable for large states. They run at a fixed step too."""

    @_hookspec
    def amil_levy_areas(self) -> Factories | None:
        """Lévy-area generators."""

    @_hookspec
    def amil_controllers(self) -> Factories | None:
        """Step-size controllers. Each is called with h_max."""


class _Controllers:
    @hookimpl
    def amil_controllers(self) -> Factories:
        return {
            "path-bounded": PathBounded,
            "growth-bounded": GrowthBounded,
            "rate-bounded": RateBounded,
        }


class Entry(NamedTuple):
    kind: str
    name: str
    factory: Callable[..., Any]
    origin: str


@functools.cache
def _manager() -> pluggy.PluginManager:
    manager = pluggy.PluginManager(PROJECT)
    manager.add_hookspecs(_Hooks)
    manager.register(_Controllers(), PROJECT)
    for point in importlib.metadata.entry_points(group=PROJECT):
        origin = f"{point.value} ({point.dist.name})" if point.dist else point.value
        try:
            plugin = point.load()
            if not manager.has_plugin(origin):
                _add(manager, plugin() if isinstance(plugin, type) else plugin, origin)
        except Exception as error:
            warn(f"The plugin {origin} failed to load, and is left out: {error!r}")
    return manager


def _add(manager: pluggy.PluginManager, plugin: object, origin: str) -> None:
    manager.register(plugin, origin)
    try:
        manager.check_pending()
        if not manager.get_hookcallers(plugin):
            raise ValueError(
                f"{origin} implements no hook. Mark one of {', '.join(_HOOKS.values())} "
                "with @amil_torch.hookimpl."
            )
        for kind in _HOOKS:
            _entries(manager, kind)
    except Exception:
        manager.unregister(plugin)
        raise


def _entries(manager: pluggy.PluginManager, kind: str) -> list[Entry]:
    found = []
    for implementation in getattr(manager.hook, _HOOKS[kind]).get_hookimpls():
        offered, origin = implementation.function() or {}, implementation.plugin_name
        if not isinstance(offered, Mapping) or not all(map(callable, offered.values())):
            raise TypeError(f"{_HOOKS[kind]} of {origin} must return a dict from names to classes.")
        found += [Entry(kind, name, factory, origin) for name, factory in offered.items()]
    return found


def entries(*kinds: str) -> list[Entry]:
    """Everything that is registered, of these kinds or of all."""
    needed = {"scheme", "backstop", *(kinds or _HOOKS)}
    found = {kind: _entries(_manager(), kind) for kind in needed}
    taken = {x.name for x in found["scheme"] + found["backstop"] if not _gives_way(x)}
    wanted = (entry for kind in kinds or _HOOKS for entry in found[kind])
    return [entry for entry in wanted if not (_gives_way(entry) and entry.name in taken)]


def _gives_way(entry: Entry) -> bool:
    return entry.name in _GIVE_WAY and entry.origin.startswith("amil_torch_plugins.")


def stands_in_for_torchsde(name: str | None) -> bool:
    """Whether this is a bundled scheme that torchsde could run in its place."""
    return name in _GIVE_WAY and any(x.name == name and _gives_way(x) for x in entries("scheme"))


def _only(claims: list[Entry]) -> Entry:
    origins = list(dict.fromkeys(claim.origin for claim in claims))
    if len(origins) > 1:
        raise ValueError(
            f"The {claims[0].kind} name {claims[0].name!r} is claimed by {' and '.join(origins)}."
            " Rename one of them, or remove one plugin."
        )
    return claims[0]


def register(plugin: object) -> None:
    """Adds a plugin: an object or a module with methods marked by `hookimpl`."""
    manager = _manager()
    if isinstance(plugin, type):
        raise TypeError(f"Register an instance, as in register({plugin.__name__}()).")
    if manager.is_registered(plugin):
        raise ValueError(f"{manager.get_name(plugin)} is registered already.")
    kind = type(plugin)
    is_module = isinstance(plugin, types.ModuleType)
    origin = vars(plugin)["__name__"] if is_module else f"{kind.__module__}.{kind.__qualname__}"
    origin += f" at {id(plugin):#x}" if manager.has_plugin(origin) else ""
    _add(manager, plugin, origin)
    try:
        for entry in entries():
            if entry.origin == origin:
                _only([rival for rival in entries(entry.kind) if rival.name == entry.name])
    except ValueError:
        manager.unregister(plugin)
        raise


def unregister(plugin: object) -> None:
    """Removes a plugin that `register` added. Solvers that were made from it keep working."""
    if not _manager().is_registered(plugin):
        raise ValueError(f"{plugin!r} is not registered. Pass the object that register() got.")
    _manager().unregister(plugin)


def names(*kinds: str) -> list[str]:
    return sorted({entry.name for entry in entries(*kinds)})


def make(base: type[Part], kinds: list[str], part: Part | str, *args: Any, **options: Any) -> Part:
    """`part` itself, or a new one if it is a name. The first of `kinds` that has the name wins."""
    made: object = part
    if isinstance(part, str):
        by_kind = ([entry for entry in entries(kind) if entry.name == part] for kind in kinds)
        claims = next(filter(None, by_kind), None)
        if claims is None:
            known = ", ".join(names(*kinds)) or "none; install amil-torch to get the bundled ones"
            raise ValueError(f"Unknown {kinds[0]} {part!r}. The known ones are: {known}.")
        *_, factory, origin = _only(claims)
        kind = factory if isinstance(factory, type) else type(factory)
        if issubclass(kind, _PARTS) and not (kind is factory and issubclass(kind, base)):
            wanted = f"a subclass of amil_torch.{base.__name__}"
            raise TypeError(f"{origin} must give {wanted} as {part!r}, not {factory!r}.")
        made = factory(*args, **options)
    if not isinstance(made, base):
        raise TypeError(
            f"{kinds[0]} must be a name or an instance of amil_torch.{base.__name__}, not {made!r}."
        )
    if not hasattr(made, "training"):
        raise TypeError(f"{type(made).__name__}.__init__ must call super().__init__ first.")
    return made


def scheme(name: str | Scheme, **options: Any) -> Scheme:
    """Makes a registered scheme or backstop, as in `scheme("pmil", q=2)`."""
    return make(Scheme, ["scheme", "backstop"], name, **options)


def levy_area(name: str | LevyArea, **options: Any) -> LevyArea:
    """Makes a registered Lévy-area generator, as in `levy_area("fourier", terms=20)`."""
    name = "mrongowius-roessler" if name == "auto" else name
    return make(LevyArea, ["levy_area"], name, **options)


def controller(name: str | Controller, h_max: float, **options: Any) -> Controller:
    return make(Controller, ["controller"], name, h_max, **options)
