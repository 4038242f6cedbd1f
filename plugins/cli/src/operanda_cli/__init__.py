"""The `operanda` command. Plugins that bring commands may use `operanda_cli.toolkit`."""

from operanda_cli._main import main

__all__ = ["main"]
