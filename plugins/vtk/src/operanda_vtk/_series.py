"""The files that make steps a series: a .pvd for ParaView, and .visit lists for VisIt."""

import os
import re
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from operanda.plugin import CorruptError
from operanda_vtk._xml import SUFFIXES, tag

_STEP_FILE = re.compile(r"([\w-]+)\.(\d+)\.(\d+)\.vt[irsu]", re.ASCII)


class Entry(NamedTuple):
    mesh: str
    step: int
    block: int
    file: str
    time: float
    label: str


class Series:
    def __init__(self, path: str) -> None:
        self._index = Path(path if path.lower().endswith(".pvd") else f"{path}.pvd").absolute()
        self.folder = self._index.with_name(f"{self._index.stem}_steps")
        self._entries: list[Entry] = []

    def open(self, append: bool) -> int:
        """Gives the number of steps that it has."""
        if append and self._index.exists():
            self._entries = self._load()
        self.folder.mkdir(exist_ok=True)
        self._publish(self._entries)
        listed = {name for e in self._entries for name in (e.file, f"{e.mesh}.visit")}
        files = [file for file in self.folder.iterdir() if _STEP_FILE.fullmatch(file.name)]
        lists = {self.folder / f"{file.name.partition('.')[0]}.visit" for file in files}
        for file in (*files, *lists):
            if file.name not in listed:
                file.unlink(missing_ok=True)
        return max((entry.step + 1 for entry in self._entries), default=0)

    def entry(self, label: str, step: int, block: int, kind: str, time: float) -> Entry:
        """A user's name reaches a file name as letters, digits and escapes only."""
        escaped = re.sub(r"[^A-Za-z0-9_]", lambda found: f"-{ord(found[0]):x}-", label)
        return Entry(
            escaped, step, block, f"{escaped}.{step:06}.{block}{SUFFIXES[kind]}", time, label
        )

    def add(self, entries: list[Entry]) -> None:
        self._publish(self._entries + entries)
        self._entries += entries

    def _load(self) -> list[Entry]:
        entries = []
        try:
            for item in ElementTree.parse(self._index).iter("DataSet"):
                found = _STEP_FILE.fullmatch(item.get("file", "").rpartition("/")[2])
                if not found:
                    raise ValueError("another program wrote it")
                time, label = float(item.get("timestep", "")), item.get("name", "")
                entries.append(Entry(found[1], int(found[2]), int(found[3]), found[0], time, label))
        except (ElementTree.ParseError, ValueError) as error:
            raise CorruptError(f"cannot append to {self._index}: {error}") from None
        return entries

    def _publish(self, entries: list[Entry]) -> None:
        parts: dict[tuple[str, int], int] = {}
        by_mesh: dict[str, dict[int, list[str]]] = {}
        lines = [
            '<?xml version="1.0"?>',
            '<VTKFile type="Collection" version="1.0">',
            "<Collection>",
        ]
        for entry in entries:
            by_mesh.setdefault(entry.mesh, {}).setdefault(entry.step, []).append(entry.file)
            described = {
                "timestep": entry.time,
                "part": parts.setdefault((entry.mesh, entry.block), len(parts)),
                "name": entry.label,
                "file": f"{self.folder.name}/{entry.file}",
            }
            lines.append(tag("DataSet", described, "/"))
        for mesh, steps in by_mesh.items():
            # VisIt needs the same number of blocks in every step, so a short step repeats one.
            blocks = max(map(len, steps.values()))
            files = [file for own in steps.values() for file in (own * blocks)[:blocks]]
            _replace(self.folder / f"{mesh}.visit", [f"!NBLOCKS {blocks}", *files])
        _replace(self._index, [*lines, "</Collection>", "</VTKFile>"])


def _replace(path: Path, lines: list[str]) -> None:
    """A viewer, or a kill, finds the old text or the new."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.write_text("\n".join(lines) + "\n", encoding="utf-8")
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
