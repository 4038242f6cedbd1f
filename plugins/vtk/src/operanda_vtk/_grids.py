"""From a mesh and its data to a VTK grid. The axis that is fastest in memory is VTK's x."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from operanda.plugin import Array, Shape
from operanda_vtk._fields import Field
from operanda_vtk._schema import Mesh
from operanda_vtk._xml import Column, Grid

# By the start of their names: VTK's number for each type of cell, and its number of corners.
_CELLS = {
    **{"pt": (1, 1), "point": (1, 1), "line": (3, 2), "tri": (5, 3), "quad": (9, 4)},
    **{"tet": (10, 4), "hex": (12, 8), "pri": (13, 6), "pyr": (14, 5)},
}
_RUN = 2**16


class Datum(NamedTuple):
    field: Field
    centering: str
    """`point`, `cell`, or empty for whichever fits."""


def build_grid(mesh: Mesh, data: Sequence[Datum]) -> Grid:
    builders = {
        "uniform": _uniform,
        "rectilinear": _rectilinear,
        "structured": _structured,
        "unstructured": _unstructured,
    }
    if mesh.word("type") not in builders:
        raise mesh.error(f"its type is {mesh.word('type')!r}, not one of {', '.join(builders)}")
    grid, points, cells = builders[mesh.word("type")](mesh, data)
    places = {"point": points, "cell": cells}
    for field, centering in data:
        if centering and centering not in places:
            raise mesh.error(f"{field.name!r} has centering {centering!r}, not point or cell")
        for place in [centering] if centering else places:
            if components := _components(field.shape, places[place]):
                count = math.prod(places[place])
                column = Column(field.name, field.dtype, count, components, field.parts())
                grid.sections.setdefault(f"{place.title()}Data", []).append(column)
                break
        else:
            raise mesh.error(
                f"{field.name!r} of shape {field.shape} does not fit its "
                f"{centering or 'point'}s, of shape {places[centering or 'point']}"
            )
    return grid


def _components(shape: Shape, places: Shape) -> int:
    """The size of a last axis that is left over, or 1; 0 if the array does not fit."""
    wanted = [_squeezed(places), _squeezed((math.prod(places),))]
    if _squeezed(shape) in wanted:
        return 1
    return shape[-1] if len(shape) > 1 and _squeezed(shape[:-1]) in wanted else 0


def _squeezed(shape: Shape) -> Shape:
    return tuple(extent for extent in shape if extent != 1)


def _xyz(values: Sequence[object], spare: object) -> list[object]:
    return [*reversed(values), *[spare] * (3 - len(values))]


def _lattice(
    mesh: Mesh, kind: str, points: Shape, sections: dict[str, list[Column]], **more: str
) -> tuple[Grid, Shape, Shape]:
    if not 1 <= len(points) <= 3:
        raise mesh.error(f"it needs 1 to 3 dimensions, but has {len(points)}")
    extent = " ".join(f"0 {last}" for last in _xyz([length - 1 for length in points], 0))
    grid = Grid(kind, {"WholeExtent": extent, **more}, {"Extent": extent}, sections)
    return grid, points, tuple(length - (length > 1) for length in points)


def _points_of(data: Sequence[Datum], axes: int) -> Shape:
    """The dimensions that the data with the fewest axes implies."""
    if not data:
        return ()
    field, centering = min(data, key=lambda datum: len(datum.field.shape))
    return tuple(extent + (centering == "cell") for extent in field.shape[:axes])


def _uniform(mesh: Mesh, data: Sequence[Datum]) -> tuple[Grid, Shape, Shape]:
    points = mesh.dimensions() or _points_of(data, len(mesh.items("dimensions")) or 3)
    origins, spacings, maximums = map(mesh.numbers, ("origins", "spacings", "maximums"))
    if any(given and len(given) != len(points) for given in (origins, spacings, maximums)):
        raise mesh.error(f"its origins, spacings and maximums need {len(points)} numbers each")
    origins = origins or [0.0] * len(points)
    if maximums and not spacings:
        axes = zip(origins, maximums, points, strict=True)
        spacings = [(high - low) / (n - 1) if n > 1 else 1.0 for low, high, n in axes]
    origin, spacing = (" ".join(map(str, xyz)) for xyz in (_xyz(origins, 0), _xyz(spacings, 1)))
    return _lattice(mesh, "ImageData", points, {}, Origin=origin, Spacing=spacing)


def _rectilinear(mesh: Mesh, data: Sequence[Datum]) -> tuple[Grid, Shape, Shape]:
    def values(field: Field) -> Array:
        return np.concatenate([np.empty(0), *field.parts()])

    axes = [values(field) for field in mesh.arrays("coords-multi-var")]
    if not axes:
        points = mesh.dimensions() or _points_of(data, len(mesh.items("dimensions")) or 3)
        joined = mesh.arrays("coords-single-var")
        if len(joined) != 1 or joined[0].size != sum(points):
            raise mesh.error(
                f"it needs coords-multi-var, or coords-single-var with {sum(points)} numbers"
            )
        order = -1 if mesh.fortran else 1
        axes = np.split(values(joined[0]), np.cumsum(points[::order])[:-1])[::order]
    padded = [*reversed(axes), np.zeros(1), np.zeros(1)]
    columns = [Column.of(name, axis) for name, axis in zip("xyz", padded, strict=False)]
    return _lattice(mesh, "RectilinearGrid", tuple(map(len, axes)), {"Coordinates": columns})


def _positions(mesh: Mesh) -> tuple[Column, Shape]:
    """The points as triples, and their shape as the variables have it."""
    if fields := mesh.arrays("points-multi-var"):
        space, shape = len(fields), fields[0].shape
        if any(field.size != fields[0].size for field in fields):
            raise mesh.error("the variables of points-multi-var differ in size")
        runs = map(np.column_stack, zip(*(field.runs(_RUN) for field in fields), strict=True))
    elif fields := mesh.arrays("points-single-var"):
        given, stated = fields[0].shape, mesh.items("nspace")
        known = stated and (stated[0].isdecimal() or stated[0] in mesh.variables)
        space = int(mesh.numbers("nspace")[0]) if known else given[-1] if len(given) > 1 else 3
        if space < 1 or fields[0].size % space or (len(given) > 1 and given[-1] % space):
            raise mesh.error(f"the last axis of {fields[0].name!r} must hold {space} coordinates")
        shape = given[:-1] if given[1:][-1:] == (space,) else (fields[0].size // space,)
        runs = map(lambda run: run.reshape(-1, space), fields[0].runs(_RUN * space))  # noqa: C417
    else:
        raise mesh.error("it needs points-single-var or points-multi-var")
    if space > 3 or any(field.dtype.kind == "c" for field in fields):
        raise mesh.error("a point has at most 3 coordinates, which are real numbers")
    dtype = np.dtype("f4" if all(field.dtype == "f4" for field in fields) else "f8")
    triples = (np.pad(run, ((0, 0), (0, 3 - space))) for run in runs)
    return Column("Points", dtype, math.prod(shape), 3, triples), shape


def _structured(mesh: Mesh, data: Sequence[Datum]) -> tuple[Grid, Shape, Shape]:
    positions, shape = _positions(mesh)
    points = mesh.dimensions() or shape
    if math.prod(points) != positions.tuples:
        raise mesh.error(f"it has dimensions {points}, but {positions.tuples} points")
    return _lattice(mesh, "StructuredGrid", points, {"Points": [positions]})


def _unstructured(mesh: Mesh, data: Sequence[Datum]) -> tuple[Grid, Shape, Shape]:
    positions, _ = _positions(mesh)
    names, types = mesh.items("cdata"), mesh.items("ctype")
    if len(names) != len(types):
        raise mesh.error("it needs a ctype for each cdata")
    sets = []
    for name, kind in zip(names, types, strict=True):
        cell = next((v for start, v in _CELLS.items() if kind.lower().startswith(start)), None)
        if cell is None:
            raise mesh.error(f"{kind!r} is not one of pt, line, tri, quad, tet, hex, prism, pyr")
        for field in mesh.blocks(name):
            if field.dtype.kind not in "iu" or field.size % cell[1]:
                raise mesh.error(f"{name!r} must hold {cell[1]} integers for each {kind}")
            sets.append((field, *cell))
    cells = sum(field.size // corners for field, _, corners in sets)

    def connectivity() -> Iterator[Array]:
        for field, _, _ in sets:
            for part in field.parts():
                if part.min() < 0 or part.max() >= positions.tuples:
                    last = positions.tuples - 1
                    raise mesh.error(f"{field.name!r} names a point outside 0 to {last}")
                yield part

    def by_cell(ends: bool) -> Iterator[Array]:
        before = 0
        for field, code, corners in sets:
            for first in range(0, count := field.size // corners, _RUN):
                numbers = np.arange(first, min(first + _RUN, count))
                yield before + (numbers + 1) * corners if ends else np.full_like(numbers, code)
            before += field.size

    wide = np.dtype("i8")
    columns = [
        Column("connectivity", wide, sum(field.size for field, _, _ in sets), 1, connectivity()),
        Column("offsets", wide, cells, 1, by_cell(ends=True)),
        Column("types", np.dtype("u1"), cells, 1, by_cell(ends=False)),
    ]
    piece = {"NumberOfPoints": positions.tuples, "NumberOfCells": cells}
    grid = Grid("UnstructuredGrid", {}, piece, {"Points": [positions], "Cells": columns})
    return grid, (positions.tuples,), (cells,)
