"""Packs the repository's plugin-template/ into wheels and sdists, for `operanda new`."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Template(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        root = Path(self.root).resolve()
        # An sdist has its copy already, and an editable install reads the repository's.
        if version == "editable" or (root / "src" / "operanda_cli" / "template").is_dir():
            return
        template = root.parent.parent / "plugin-template"
        if not template.is_dir():
            raise FileNotFoundError(f"{template} is missing: build from a whole checkout")
        package = Path("src/operanda_cli" if self.target_name == "sdist" else "operanda_cli")
        build_data["force_include"][str(template)] = (package / "template").as_posix()
