"""The entry point: the engine, and the command if the cli plugin is there to ask for it."""

from typing import Any

from operanda.plugin import Engine, OpenOptions, Writer, hookimpl
from operanda_simulate._parameters import ENGINE


class SimulateEngine(Engine):
    """Writes nothing, and reports the bytes and time that each step would take."""

    name = "simulate"
    parameters = ENGINE

    def writer(self, path: str, options: OpenOptions) -> Writer:
        from operanda_simulate._writer import SimulatingWriter

        return SimulatingWriter(path, options)


@hookimpl
def operanda_engines() -> list[type[Engine]]:
    return [SimulateEngine]


@hookimpl(optionalhook=True)
def operanda_commands(app: Any) -> None:
    from operanda_simulate._command import simulate

    app.command()(simulate)
