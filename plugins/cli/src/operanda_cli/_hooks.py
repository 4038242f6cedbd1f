"""The hook through which a plugin brings its commands."""

import pluggy
import typer

from operanda.plugin import plugin_manager

hookspec = pluggy.HookspecMarker("operanda")


class _Hooks:
    @hookspec
    def operanda_commands(self, app: typer.Typer) -> None:
        """Add commands to `app`. Mark it `optionalhook=True`, and import Typer only inside it."""


def add_plugin_commands(app: typer.Typer) -> list[str]:
    """Give `app` the commands of all plugins. Returns a line for each plugin that failed to."""
    manager = plugin_manager()
    if not (hasattr(manager.hook, "operanda_commands") and manager.hook.operanda_commands.spec):
        manager.add_hookspecs(_Hooks)
    problems = []
    # One at a time, so that a failure is that plugin's alone.
    for implementation in manager.hook.operanda_commands.get_hookimpls():
        package = implementation.plugin_name.partition(":")[0]
        own = typer.Typer()
        try:
            implementation.function(own)
            offered = typer.main.get_group(own).commands.keys()
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            problems.append(f"the plugin {package} failed to add its commands ({cause})")
            continue
        if taken := sorted(offered & typer.main.get_group(app).commands.keys()):
            problems.append(f"the commands of {package} are left out: {taken[0]!r} is taken")
            continue
        app.registered_commands += own.registered_commands
        app.registered_groups += own.registered_groups
    return problems
