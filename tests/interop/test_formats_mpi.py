"""The engines that one rank writes, under MPI, read by h5py, xarray and vtk."""

import h5py
import hdf5plugin  # noqa: F401 - registers the filters
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

PROGRAM = """
import numpy as np
from mpi4py import MPI
from operanda import Error
from operanda.plugin import JOINED, Kind, build_chain, make_block, open_writer

comm, field = MPI.COMM_WORLD, np.arange(33 * 20.0).reshape(33, 20) / 7
rank = comm.rank
first, end = [(0, 17), (17, 33), (33, 33)][rank]

def put(out, step, name="T", operator=None, shape=field.shape):
    part = field[first:end] + step
    block = make_block(name, "f8", part.shape, shape=shape, start=(first, 0), operator=operator)
    out.put(block, part)

def fails_everywhere(action, words):
    try:
        action()
        message = "no error"
    except Error as error:
        message = str(error)
    assert all(words in text for text in comm.allgather(message)), message

for path in ("run.h5", "run.nc", "run.pvd"):
    fails_everywhere(lambda: open_writer("absent/" + path, comm=comm), "No such file")
    with open_writer(path, None, {"MaxBufferSize": 0}, comm=comm) as out:
        put(out, 0, shape=(33 + rank, 20))
        fails_everywhere(out.end_step, "disagree")
        put(out, 0)
        if path == "run.h5":
            put(out, 0, "Z", build_chain(["zfp:accuracy=1e-3"]))
        out.put(make_block("rank", "i8", kind=Kind.LOCAL_VALUE), np.array(rank))
        joined = make_block("j", "i8", (rank,), kind=Kind.JOINED_ARRAY, shape=(JOINED,))
        out.put(joined, np.full(rank, rank))
        if rank == 1:
            out.put_attribute("T/units", "K")
        out.end_step()
    for quitter in (1, 0):
        out = open_writer(path, append=True, comm=comm)
        assert out.first_step == 2 - quitter
        put(out, out.first_step)
        out.end_step()
        put(out, 99)
        try:
            if rank == quitter:
                raise Error("gave up")
            out.end_step()
        except Error as error:
            assert "gave up" in str(error)
            out.abort(error)
        else:
            raise AssertionError("a step ended without one rank")
"""
STEPS = np.arange(33 * 20.0).reshape(33, 20) / 7 + np.arange(3).reshape(3, 1, 1)


@pytest.fixture(scope="module")
def folder(tmp_path_factory, mpiexec):
    folder = tmp_path_factory.mktemp("ranks")
    mpiexec(3, PROGRAM, cwd=folder, timeout=80)
    return folder


def test_hdf5(folder):
    with h5py.File(folder / "run.h5") as file:
        assert_array_equal([group["T"] for group in file.values()], STEPS)
        assert_allclose(file["Step0/Z"], STEPS[0], rtol=0, atol=1e-3)
        assert [file[f"Step0/{name}"][:].tolist() for name in ("rank", "j")] == [
            [0, 1, 2],
            [1, 2, 2],
        ]


def test_netcdf(folder):
    with xarray.open_dataset(folder / "run.nc") as run:
        assert_array_equal(run["T"], STEPS)
        assert run["T"].units == "K"


def test_vtk(folder):
    files = sorted(folder.glob("run_steps/grid_33x20.*.vti"))
    for file, wanted in zip(files, STEPS, strict=True):
        reader = vtkXMLImageDataReader()
        reader.SetFileName(str(file))
        reader.Update()
        assert_array_equal(
            vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("T")), wanted.ravel()
        )
