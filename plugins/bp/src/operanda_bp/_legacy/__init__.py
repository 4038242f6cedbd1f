"""Readers for BP4, BP3 and ADIOS 1's BP. docs/formats/bp3-bp4.md gives the layouts.

`reader`, `bp3` and `bp4` touch files. The other modules turn bytes into records.
"""

from pathlib import Path

from operanda.plugin import Error, OpenOptions, Reader
from operanda_bp._legacy import bp3, bp4

__all__ = ["open_legacy", "recognises"]


def recognises(path: Path) -> bool:
    """Whether `path` is a BP4 folder, or a file of BP3 or ADIOS 1."""
    try:
        return bp4.recognises(path) if path.is_dir() else bp3.recognises(path)
    except (Error, OSError):
        return False


def open_legacy(path: str, options: OpenOptions) -> Reader:
    location = Path(path).absolute()
    return (bp4.BP4Reader if location.is_dir() else bp3.BP3Reader)(location, options)
