"""Matplotlib figures that need no display, and that take every label as plain text."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from operanda.plugin import UsageError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@contextmanager
def new_figure(width: float, height: float) -> Iterator[Figure]:
    """A figure of that size in inches. Draw and save it inside the block."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context({"text.parse_math": False, "text.usetex": False}):
        yield Figure(figsize=(width, height), dpi=100, layout="constrained")


def save_figure(figure: Figure, path: Path) -> None:
    """Save in the format that the suffix of `path` names."""
    if path.suffix.lower().removeprefix(".") not in figure.canvas.get_supported_filetypes():
        raise UsageError(f"{path.name} names no picture format: end it in .png, .svg or .pdf")
    figure.savefig(path)
