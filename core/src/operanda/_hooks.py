"""The two hooks. A plugin is a module, named by an `operanda` entry point, that has either."""

from collections.abc import Iterable

import pluggy

from operanda._engines.contract import Engine
from operanda._operators.contract import Operator

hookspec = pluggy.HookspecMarker("operanda")
hookimpl = pluggy.HookimplMarker("operanda")


@hookspec
def operanda_operators() -> Iterable[type[Operator]]:  # type: ignore[empty-body]
    """The operator classes that this plugin brings."""


@hookspec
def operanda_engines() -> Iterable[type[Engine]]:  # type: ignore[empty-body]
    """The engine classes that this plugin brings."""
