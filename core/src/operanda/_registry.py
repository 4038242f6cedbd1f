"""Finds installed plugins and looks them up by name. Nothing else causes an import."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from operanda._engines.contract import Engine
from operanda._errors import PluginError
from operanda._operators.contract import Operator
from operanda._parameters import suggestion

if TYPE_CHECKING:
    import pluggy

Kind = TypeVar("Kind", Operator, Engine)

# Which `operanda-…` package brings which name: only for the "install this" message.
_PACKAGES = {
    "operator": {
        **{name: name for name in ("zfp", "sz3", "mgard", "blosc", "png", "bzip2", "null")},
        **{name: name for name in ("encryption", "decimate")},
        **dict.fromkeys(("sz", "sperr"), "filters"),
        "encryptionoperator": "encryption",
    },
    "engine": {
        **{name: name for name in ("null", "hdf5", "netcdf", "npy", "vtk", "staging")},
        **{name: name for name in ("trigger", "simulate")},
        **dict.fromkeys(("bp", "bp3", "bp4", "bp5", "file", "bpfile", "filestream"), "bp"),
        "nullcore": "null",
    },
}
_REPLACEMENTS = dict.fromkeys(("sst", "ssc", "dataman"), "staging")


class NotInstalledError(PluginError, KeyError):
    """A KeyError too, so that a catalogue behaves as a mapping."""


class Catalogue(Mapping[str, type[Kind]], Generic[Kind]):
    """Operator or engine classes by name. Look-ups ignore case and take aliases."""

    def __init__(self, base: type[Kind], broken: dict[str, str]) -> None:
        self._base: type[Kind] = base
        self._kind = base.__name__.lower()
        self._broken = broken
        self._offers: dict[str, dict[type[Kind], str]] = {}

    def _add(self, offered: type[Kind], package: str) -> None:
        if not (isinstance(offered, type) and issubclass(offered, self._base)):
            raise TypeError(
                f"{offered!r} is not a subclass of operanda.plugin.{self._kind.title()}"
            )
        plugin: Any = offered
        for name in (plugin.name, *plugin.aliases):
            self._offers.setdefault(name.lower(), {})[offered] = package

    def __getitem__(self, name: str) -> type[Kind]:
        key = str(name).strip().lower()
        offers = self._offers.get(key)
        if not offers:
            raise NotInstalledError(self._why_missing(key))
        if len(offers) > 1:
            raise PluginError(self._clash(key))
        return next(iter(offers))

    def __contains__(self, name: object) -> bool:
        return str(name).strip().lower() in self._offers

    def __iter__(self) -> Iterator[str]:
        for key, offers in sorted(self._offers.items()):
            if len(offers) == 1 and (name := next(iter(offers)).name).lower() == key:
                yield name

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        return f"<{self._kind}s: {', '.join(self)}>"

    def package(self, name: str) -> str:
        """The distribution that brings `name`."""
        return self._offers[name.strip().lower()][self[name]]

    def problems(self) -> list[str]:
        """A line for each plugin that failed to load, and for each name that two plugins claim."""
        twice: list[str] = [key for key in self._offers if len(self._offers[key]) > 1]
        return [*self._broken.values(), *map(self._clash, twice)]

    def _clash(self, key: str) -> str:
        rivals = (f"{package} ({c.__module__})" for c, package in self._offers[key].items())
        return f"{self._kind} {key!r} comes from both {' and '.join(rivals)}; uninstall one"

    def _why_missing(self, key: str) -> str:
        plugin = _PACKAGES[self._kind].get(key)
        if failure := self._broken.get(plugin or key):
            return f"{self._kind} {key!r} is not available: {failure}"
        if plugin:
            return f"{self._kind} {key!r} is not installed: install the package operanda-{plugin}"
        if self._base is Engine and key in _REPLACEMENTS:
            return (
                f"ADIOS2's engine {key!r} is not supported: to stream steps without a file, "
                f"use the engine {_REPLACEMENTS[key]!r} in both writer and reader"
            )
        missing = f"no installed plugin has the {self._kind} {key[:80]!r}"
        installed = f"installed: {', '.join(self) or 'none'}"
        hint = suggestion(key[:80], self._offers)
        return "; ".join([missing + hint, installed, *self._broken.values()])


class _Registry:
    def __init__(self) -> None:
        # Imported here so that `import operanda` stays as quick as `import numpy`.
        from importlib.metadata import entry_points

        import pluggy

        from operanda import _hooks

        self.manager = pluggy.PluginManager("operanda")
        self.manager.add_hookspecs(_hooks)
        self.broken: dict[str, str] = {}
        self.origins: dict[str, tuple[str, str]] = {}
        for point in entry_points(group="operanda"):
            package = point.dist.name if point.dist else point.module
            with self._guard(point.name, package):
                self.origins[f"{package}:{point.name}"] = point.name, package
                self.manager.register(point.load(), f"{package}:{point.name}")
        self.collect()

    def collect(self) -> None:
        hooks = self.manager.hook
        self.operators = self._ask(Operator, hooks.operanda_operators)  # type: ignore[type-abstract]
        self.engines = self._ask(Engine, hooks.operanda_engines)

    def _ask(self, base: type[Kind], hook: pluggy.HookCaller) -> Catalogue[Kind]:
        catalogue = Catalogue(base, self.broken)
        # One plugin at a time, so that a failure is that plugin's alone.
        for implementation in hook.get_hookimpls():
            label = implementation.plugin_name
            name, package = self.origins.get(label, (label, label))
            with self._guard(name, package):
                offer: Callable[[], Any] = implementation.function
                for offered in offer():
                    catalogue._add(offered, package)
        return catalogue

    @contextmanager
    def _guard(self, name: str, package: str) -> Iterator[None]:
        try:
            yield
        except (Exception, SystemExit) as error:
            cause = f"{type(error).__name__}: {error}"
            self.broken[name.lower()] = f"the plugin {package} failed to load ({cause})"


_lock = threading.RLock()
_loaded: _Registry | None = None


def _registry() -> _Registry:
    global _loaded
    if _loaded is None:
        with _lock:
            _loaded = _loaded or _Registry()
    return _loaded


def operators() -> Catalogue[Operator]:
    """The installed operators, by name."""
    return _registry().operators


def engines() -> Catalogue[Engine]:
    """The installed engines, by name."""
    return _registry().engines


def plugin_manager() -> pluggy.PluginManager:
    """The pluggy manager with every installed plugin, for a plugin that adds a hook of its own."""
    return _registry().manager


@contextmanager
def registered(*classes: type[Operator] | type[Engine]) -> Iterator[None]:
    """Offer operators or engines inside a `with` block without installing them."""
    from operanda._hooks import hookimpl

    class Temporary:
        @hookimpl
        def operanda_operators(self) -> list[type[Operator]]:
            return [offered for offered in classes if issubclass(offered, Operator)]

        @hookimpl
        def operanda_engines(self) -> list[type[Engine]]:
            return [offered for offered in classes if issubclass(offered, Engine)]

    registry, plugin = _registry(), Temporary()
    registry.manager.register(plugin, f"registered-{id(plugin)}")
    try:
        registry.collect()
        yield
    finally:
        registry.manager.unregister(plugin)
        registry.collect()
