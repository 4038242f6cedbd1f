"""The trigger engine: after each step, run a command or send a line to a socket."""

from operanda.plugin import Engine, hookimpl
from operanda_trigger._actions import allow_commands
from operanda_trigger._dispatch import wait
from operanda_trigger._engine import TriggerEngine

__all__ = ["allow_commands", "wait"]


@hookimpl
def operanda_engines() -> list[type[Engine]]:
    return [TriggerEngine]
