"""Sorts a step's variables onto their meshes, and writes a file for each."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from operanda.plugin import (
    STRING,
    Array,
    AttributeValue,
    Block,
    CollectedStep,
    CollectingWriter,
    Kind,
    OpenOptions,
    UnsupportedError,
    UsageError,
    warn,
)
from operanda_vtk._fields import Field, Kept, fields_of
from operanda_vtk._grids import Datum, build_grid
from operanda_vtk._schema import SCHEMA, Mesh, meshes_in, plain_name
from operanda_vtk._series import Entry, Series
from operanda_vtk._xml import Column, write_grid

_UNIT_GRID = {"type": ["uniform"]}


class VtkWriter(CollectingWriter):
    def __init__(self, path: str, options: OpenOptions) -> None:
        self._series = Series(path)
        self._append = options.append
        self._attributes: dict[str, AttributeValue] = {}
        self._kept: dict[str, Kept] = {}
        self._warned: set[str] = set()
        super().__init__(path, options, options.settings["MaxBufferSize"])

    def open_output(self) -> int:
        return self._series.open(self._append)

    def accept(self, block: Block, data: Array) -> None:
        if block.operator and block.operator.conceals:
            raise UnsupportedError(
                f"{block.name!r}: a VTK file cannot be encrypted: write it with the bp engine"
            )
        if block.operator:
            self._warn(f"{block.name}: stored without {block.operator.name}, which VTK lacks")
        if block.dtype.char == "g":
            self._warn(f"{block.name}: stored as float64, since VTK has no long double")

    def commit(self, step: CollectedStep) -> None:
        self._attributes |= {plain_name(name): value for name, value in step.changed.items()}
        meshes = meshes_in(self._attributes)
        variables = self._mesh_variables(step, meshes)
        meshes = {name: replace(mesh, variables=variables) for name, mesh in meshes.items()}
        times = (time for mesh in meshes.values() if (time := mesh.time()) is not None)
        time = next(times, float(step.number))
        field_data = list(self._field_data(step, time))
        entries: list[Entry] = []
        try:
            for mesh, data in self._parts(step, meshes):
                grid = build_grid(mesh, data)
                block = sum(entry.label == mesh.name for entry in entries)
                entries.append(self._series.entry(mesh.name, step.number, block, grid.type, time))
                write_grid(self._series.folder / entries[-1].file, grid, field_data)
            self._series.add(entries)
        except BaseException:
            for entry in entries:
                (self._series.folder / entry.file).unlink(missing_ok=True)
            raise

    def close_output(self, changed: Mapping[str, AttributeValue]) -> None:
        while self._kept:
            self._kept.popitem()[1].file.close()

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)

    def _mesh_variables(
        self, step: CollectedStep, meshes: Mapping[str, Mesh]
    ) -> dict[str, list[Field]]:
        """The latest values of the variables that meshes name."""
        mentioned = {name for mesh in meshes.values() for name in mesh.mentioned()}
        for stored in step.stored.values():
            if (name := plain_name(stored.name)) in mentioned and stored.dtype != STRING:
                fresh = Kept(fields_of(step, stored), self._series.folder)
                if name in self._kept:
                    self._kept[name].file.close()
                self._kept[name] = fresh
        return {name: kept.fields for name, kept in self._kept.items()}

    def _field_data(self, step: CollectedStep, time: float) -> Iterator[Column]:
        values = {name: v for name, v in self._attributes.items() if SCHEMA not in name.split("/")}
        for name, stored in step.stored.items():
            if stored.values is not None:
                own = stored.values[:1] if stored.kind is Kind.GLOBAL_VALUE else stored.values
                values[name] = own.tolist() if stored.dtype == STRING else own
        # ParaView takes the time from the first of these, VisIt from the others.
        clock = {"TimeValue": np.array(time), "TIME": np.array(time)}
        values = clock | {"CYCLE": np.array(step.number, np.int32)} | values
        return (Column.of(name, value) for name, value in values.items())

    def _parts(
        self, step: CollectedStep, meshes: Mapping[str, Mesh]
    ) -> list[tuple[Mesh, list[Datum]]]:
        """What goes in each file: a mesh, or one block of a mesh with local data."""
        geometry = {name for mesh in meshes.values() for name in mesh.geometry()}
        parts: dict[tuple[str, int | None], tuple[Mesh, list[Datum]]] = {}
        for stored in step.stored.values():
            name = plain_name(stored.name)
            asked = self._attributes.get(f"{name}/{SCHEMA}")
            if stored.kind.is_value or (name in geometry and asked is None):
                continue
            centering = str(self._attributes.get(f"{name}/{SCHEMA}/centering", "")).lower()
            fields = fields_of(step, stored)
            for number, field in enumerate(fields):
                if not field.size:
                    continue
                if asked is not None:
                    mesh = meshes.get(str(asked))
                    if mesh is None:
                        raise UsageError(f"{name!r} is on mesh {asked!r}, which is not described")
                elif len(field.shape) > 4:
                    self._warn(f"{name}: left out, since VTK takes 3 axes and one for components")
                    continue
                else:
                    points = (extent + (centering == "cell") for extent in field.shape[:3])
                    mesh = Mesh(f"grid_{'x'.join(map(str, points))}", _UNIT_GRID)
                block = number if len(fields) > 1 else None
                part = parts.setdefault((mesh.name, block), (replace(mesh, block=block), []))
                part[1].append(Datum(field, centering))
        # A mesh that was written without data shows too, and a step of values alone has a point.
        written, used = set(map(plain_name, step.stored)), {name for name, _ in parts}
        bare = [m for name, m in meshes.items() if name not in used and m.geometry() & written]
        bare = [mesh for mesh in bare if mesh.geometry() <= self._kept.keys()]
        found = [*parts.values(), *((mesh, []) for mesh in bare)]
        return found or [(Mesh("values", _UNIT_GRID | {"dimensions": ["1"]}), [])]
