"""`operanda new`."""

import re
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

import operanda
from operanda.plugin import StorageError, UsageError
from operanda_cli._options import Force
from operanda_cli._outputs import new_output
from operanda_cli._terminal import say


def new(
    name: Annotated[
        str, typer.Argument(metavar="NAME", help="The name of its operator and its engine.")
    ],
    folder: Annotated[
        str | None,
        typer.Argument(metavar="FOLDER", help="Where it goes. By default, operanda-NAME."),
    ] = None,
    force: Force = False,
) -> None:
    """Start a plugin: a package with a working operator, an engine, and their tests.

    Example: operanda new myround
    """
    name = re.sub(r"^operanda[-_]", "", name)
    if not re.fullmatch(r"[a-z][a-z0-9]*([-_][a-z0-9]+)*", name):
        raise UsageError(f"{name!r} cannot name a plugin: use a-z, 0-9 and -, as in my-codec")
    module = f"operanda_{name.replace('-', '_')}"
    if name in operanda.operators() or name in operanda.engines() or find_spec(module):
        raise UsageError(f"an installed plugin has the name {name!r}: choose another")
    folder = folder or f"operanda-{name}"
    template = _template()
    with new_output(folder, force=force, inputs=[str(template)]) as draft:
        for source in _files(template):
            copy = draft / _renamed(source.relative_to(template).as_posix(), name)
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_text(_renamed(source.read_text("utf-8"), name), "utf-8")
    say(f"Wrote {folder}. In that folder, install and test it with:")
    say('  pip install -e ".[test]" && pytest')


def _template() -> Path:
    package = Path(__file__).resolve().parent.parent
    # A wheel has a copy; an editable install lies in the repository, in plugins/cli/src.
    for folder in (package / "template", (package / "../../../../plugin-template").resolve()):
        if (folder / "pyproject.toml").is_file():
            return folder
    raise StorageError("the plugin template is missing: reinstall operanda-cli")


def _files(template: Path) -> Iterator[Path]:
    for path in template.rglob("*"):
        parts = path.relative_to(template).parts
        is_litter = any(part.startswith(".") or part in ("__pycache__", "dist") for part in parts)
        if path.is_file() and not is_litter:
            yield path


def _renamed(text: str, name: str) -> str:
    words = re.split("[-_]", name)
    forms = {"_example": "_" + "_".join(words), "Example": "".join(map(str.title, words))}
    return re.sub("_example|Example|example", lambda found: forms.get(found[0], name), text)
