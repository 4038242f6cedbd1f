"""The VTK library judges what we write."""

from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

import operanda
from operanda.plugin import (
    NUMBERS,
    Chain,
    Kind,
    Operator,
    Settings,
    UnsupportedError,
    UsageError,
    as_attribute,
    make_block,
    open_writer,
)

FIELD = np.arange(6.0).reshape(2, 3)
TRIANGLES = {"type": "unstructured", "points-single-var": "p", "cdata": "c", "ctype": "triangle"}
CORNERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1.0]])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.pvd"


def write(path, *steps, mesh=None, on=None, append=False):
    """A tuple is the blocks of a local array. `on` gives the centering of the mesh's data."""
    attributes = {f"/adios_schema/m/{key}": value for key, value in (mesh or {}).items()}
    for name, centering in (on or {}).items():
        attributes |= {f"{name}/adios_schema": "m", f"{name}/adios_schema/centering": centering}
    with open_writer(path, "vtk:MaxBufferSize=40", append=append) as out:
        for name, value in attributes.items():
            out.put_attribute(name, as_attribute(value))
        for variables in steps:
            for name, data in variables.items():
                kind = Kind.LOCAL_ARRAY if isinstance(data, tuple) else None
                for array in map(np.asarray, data if kind else [data]):
                    out.put(make_block(name, array.dtype, array.shape, kind=kind), array)
            out.end_step()


def read(path):
    """The time and the grid of each file in the series."""
    found = []
    for item in ElementTree.parse(path).iter("DataSet"):
        reader = vtkXMLGenericDataObjectReader()
        reader.SetFileName(str(path.parent / item.get("file")))
        reader.Update()
        found.append((float(item.get("timestep")), reader.GetOutput()))
    return found


def values(data, name):
    return vtk_to_numpy(data.GetArray(name))


def test_arrays_without_a_mesh_get_a_unit_grid_in_every_type(path):
    arrays = {dtype.name: FIELD.astype(dtype) for dtype in NUMBERS}
    with pytest.warns(operanda.OperandaWarning, match="long double"):
        write(path, {**arrays, "line": [1, 2], "n": 5, "who": "é<"})
    (_, plane), (_, line) = read(path)
    assert (plane.GetDimensions(), line.GetDimensions()) == ((3, 2, 1), (2, 1, 1))
    for name in arrays:
        assert_array_equal(values(plane.GetPointData(), name).reshape(6, -1)[:, 0], range(6))
    assert values(line.GetFieldData(), "n") == [5]
    assert line.GetFieldData().GetAbstractArray("who").GetValue(0) == "é<"


@pytest.mark.parametrize(
    "keys",
    [
        {"dimensions": "2,nx", "origins": [10, 20], "spacings0": "0.5", "spacings1": "2"},
        {"dimensions": "3,2", "origins": "20,10", "maximums": "24,10.5", "order": "fortran"},
        {"dimensions": "not,stored", "origins": "10,20", "spacings": "0.5,2"},
    ],
)
def test_uniform(path, keys):
    step = {"T": FIELD, "c": [[7, 8]], "v": np.ones((2, 3, 3)), "nx": 3, "t": 0.25}
    mesh = {"type": "uniform", "time-steps-var": "t", **keys}
    write(path, step, mesh=mesh, on={"T": "point", "c": "cell", "v": "point"})
    ((time, grid),) = read(path)
    assert (time, grid.GetBounds()) == (0.25, (20, 24, 10, 10.5, 0, 0))
    assert values(grid.GetCellData(), "c").tolist() == [7, 8]
    assert values(grid.GetPointData(), "v").shape == (6, 3)


@pytest.mark.parametrize(
    ("keys", "geometry"),
    [
        ({"type": "rectilinear", "coords-multi-var": "y,x"}, {"x": [0, 1, 4], "y": [5, 7]}),
        ({"type": "rectilinear", "coords-single-var": "yx"}, {"yx": [5, 7, 0, 1, 4]}),
        (
            {"type": "structured", "points-multi-var": "x,y"},
            {"x": [[0, 1, 4]] * 2, "y": [[5] * 3, [7] * 3]},
        ),
        (
            {"type": "structured", "points-single-var": "p", "nspace": 2, "dimensions": [2, 3]},
            {"p": [0, 5, 1, 5, 4, 5, 0, 7, 1, 7, 4, 7]},
        ),
    ],
)
def test_geometry_written_once_serves_every_step(path, keys, geometry):
    write(path, {"T": FIELD, **geometry}, {"T": FIELD + 1}, mesh=keys, on={"T": "point"})
    series = read(path)
    assert [time for time, _ in series] == [0, 1]
    for time, grid in series:
        assert [grid.GetPoint(n) for n in (2, 4)] == [(4, 5, 0), (1, 7, 0)]
        assert_array_equal(values(grid.GetPointData(), "T"), FIELD.ravel() + time)


def test_mixed_cells(path):
    mesh = {"type": "unstructured", "points-single-var": "p"}
    mesh |= {"cdata0": "a", "ctype0": "tri", "cdata1": "b", "ctype1": "quad"}
    step = {"p": CORNERS, "a": [[0, 1, 2], [1, 3, 2]], "b": [0, 1, 3, 2], "area": [0.5, 0.5, 1]}
    write(path, step, mesh=mesh, on={"area": "cell"})
    ((_, grid),) = read(path)
    assert [grid.GetCellType(n) for n in range(3)] == [5, 5, 9]
    assert [grid.GetCell(2).GetPointId(n) for n in range(4)] == [0, 1, 3, 2]
    assert values(grid.GetCellData(), "area").tolist() == step["area"]


def test_local_blocks_are_parts(path):
    step = {"p": (CORNERS[:3], CORNERS[1:]), "c": ([0, 1, 2], [0, 2, 1]), "T": ([1], [2])}
    write(path, step, mesh=TRIANGLES, on={"T": "cell"})
    assert [grid.GetPoint(0) for _, grid in read(path)] == [(0, 0, 0), (1, 0, 0)]
    visit = (path.parent / "run_steps" / "m.visit").read_text()
    assert visit == "!NBLOCKS 2\nm.000000.0.vtu\nm.000000.1.vtu\n"


@pytest.mark.parametrize(
    ("bad", "message"), [({"c": [0, 1, 4]}, "outside 0 to 3"), ({"T": [1, 2]}, "does not fit")]
)
def test_bad_step_leaves_only_the_finished_ones(path, bad, message):
    good = {"p": CORNERS, "c": [0, 1, 2], "T": [1]}
    with pytest.raises(UsageError, match=message):
        write(path, good, good | bad, mesh=TRIANGLES, on={"T": "cell"})
    assert len(read(path)) == len(list(path.parent.rglob("*.vtu"))) == 1


def test_append_continues_and_writing_again_replaces(path):
    write(path, {"T": FIELD}, {})
    write(path, {"T": FIELD}, append=True)
    assert [time for time, _ in read(path)] == [0, 1, 2]
    write(path, {"T": [1]})
    assert len(read(path)) == len(list(path.parent.rglob("*.vti"))) == 1


def test_names_stay_text(tmp_path):
    path, name = tmp_path / "a&b.pvd", '../<T a="1"/>&\'é'
    with open_writer(path) as out:
        out.put_attribute(f"/adios_schema/{name}/type", "uniform")
        out.put_attribute(f"{name}/adios_schema", name)
        out.put(make_block(name, "f8", (2, 3)), FIELD)
        out.end_step()
    assert read(path)[0][1].GetPointData().GetArrayName(0) == name
    assert sorted(file.name for file in tmp_path.iterdir()) == ["a&b.pvd", "a&b_steps"]


def test_encryption_is_refused(path):
    class Cipher(Operator):
        name, conceals, encode, decode = "cipher", True, None, None

    block = make_block("T", "f8", (2, 3), operator=Chain([Cipher(Settings((), {}))]))
    with open_writer(path) as out, pytest.raises(UnsupportedError, match="encrypted"):
        out.put(block, FIELD)
