"""The entry point: it brings the command, if the cli plugin is there to ask for it."""

from typing import Any

from operanda.plugin import hookimpl


@hookimpl(optionalhook=True)
def operanda_commands(app: Any) -> None:
    from operanda_advise._command import advise

    app.command()(advise)
