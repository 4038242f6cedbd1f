"""`MPI.Finalize` with output still open loses no ended step, and what follows it raises."""

import pytest

import operanda

PRELUDE = """
import sys
import numpy as np, operanda, operanda_groups as adios
from mpi4py import MPI
comm = MPI.COMM_WORLD

def refused(job):
    try:
        job()
    except operanda.StateError as error:
        assert "MPI.Finalize" in str(error), error
    else:
        raise AssertionError("it was not refused")
"""


def test_streams(mpiexec, tmp_path):
    program = """
def opened(number, engine):
    io = adios2.declare_io(f"io{number}")
    io.set_engine(engine)
    return operanda.Stream(io, f"run{number}", "w")

adios2 = operanda.Adios(comm=comm)
engines = ["bp:AsyncWrite=true", "bp", "hdf5", "netcdf", "vtk"]
engines += ["staging:RendezvousReaderCount=0", "trigger:Command=true"]
streams = [opened(*each) for each in enumerate(engines)]
for stream in reversed(streams):
    stream.begin_step()
    stream.write("T", np.full(10**5, 7.0), [2 * 10**5], [comm.rank * 10**5], [10**5])
    stream.end_step()
    stream.begin_step()
MPI.Finalize()
for number, stream in enumerate(streams):
    refused(stream.end_step)
    refused(stream.close)
    refused(lambda: opened(number + 10, engines[number]))
refused(lambda: opened(99, "bp4"))
"""
    mpiexec(2, PRELUDE + program, cwd=tmp_path, timeout=90)
    for number in range(4):
        with operanda.open(tmp_path / f"run{number}") as data:
            assert data.steps == 1 and (data["T"][0] == 7).all()


@pytest.mark.parametrize("behind", [False, True])
@pytest.mark.parametrize(("method", "name"), [("POSIX", "run.bp"), ("HDF5", "run.h5")])
def test_groups(mpiexec, tmp_path, method, name, behind):
    (tmp_path / "c.xml").write_text(
        '<adios-config><adios-group name="g"><var name="n" type="long"/></adios-group>'
        '<adios-group name="h"><var name="n" type="long"/></adios-group>'
        f'<method group="g" method="{method}">AsyncWrite={behind}</method>'
        f'<method group="h" method="{method}">AsyncWrite={behind}</method></adios-config>'
    )
    program = """
adios.init("c.xml", comm)
adios.end_calculation()  # So that the steps are still in the buffer.
for value in range(3):
    for group, path in (("g", "run.bp"), ("h", "other.bp")):
        with adios.open(group, path, "a") as handle:
            handle.write("n", value)
handle = adios.open("h", "other.bp", "a")
MPI.Finalize()
refused(handle.close)
refused(lambda: adios.open("g", "run.bp", "a"))
refused(adios.finalize)
refused(lambda: adios.init("c.xml", comm))
"""
    mpiexec(2, PRELUDE + program, cwd=tmp_path, timeout=90)
    with operanda.open(tmp_path / name) as data:
        assert data["n"][:].tolist() == [0, 1, 2]
