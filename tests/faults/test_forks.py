"""A forked child leaves the output that it inherited alone, whatever it does with the writer."""

from xml.etree import ElementTree

import pytest

import operanda

PRELUDE = """
import gc, os, sys
import numpy as np, operanda, operanda_groups as adios
path, engine, how = sys.argv[1:]

def opened(**pairs):
    io = operanda.Adios().declare_io("run")
    io.set_engine(engine)
    io.set_parameters(pairs)
    return operanda.Stream(io, path, "w")

def step(stream, value):
    stream.begin_step()
    stream.write("T", np.full(20_000, float(value)))
    stream.end_step()

def refused(job):
    try:
        job()
    except operanda.StateError as error:
        assert "parent process" in str(error), error
    else:
        raise AssertionError("it was not refused")

def forked(job):
    '''A child that does `job` and exits, once the function that is returned is called.'''
    wait, go = os.pipe()
    if not (child := os.fork()):
        os.close(go)
        os.read(wait, 1)
        job()
        sys.exit()

    def finish():
        os.write(go, b"!")
        assert os.waitpid(child, 0)[1] == 0

    return finish

def stored():
    with operanda.open(path) as data:
        return data["T"][:, -1].tolist()

def misuse():
    global stream
    if how == "close":
        stream.close()
    elif how == "write":
        refused(lambda: step(stream, -1))
    elif how == "read":
        assert stored() == [0, 1, 2, 3]
    elif how == "drop":
        del stream
        gc.collect()
"""
WAYS = ["exit", "close", "write", "drop"]
FILES = {"hdf5": "run.h5", "netcdf": "run.nc", "bp": "run.bp"}


def stored(path):
    with operanda.open(path) as data:
        return data["T"][:, -1].tolist()


@pytest.fixture
def run(run_python, tmp_path):
    def run(program, *args, **options):
        done = run_python(PRELUDE + program, *args, cwd=tmp_path, timeout=90, **options)
        assert "Traceback" not in done.stderr, done.stderr

    return run


@pytest.mark.parametrize("how", [*WAYS, "read"])
@pytest.mark.parametrize("engine", ["hdf5", "netcdf"])
def test_a_child_that_outlives_the_writer(run, tmp_path, engine, how):
    program = """
stream = opened()
step(stream, 0)
finish = forked(misuse)
for value in (1, 2, 3):
    step(stream, value)
stream.close()
assert stored() == [0, 1, 2, 3]
finish()
"""
    run(program, FILES[engine], engine, how)
    assert stored(tmp_path / FILES[engine]) == [0, 1, 2, 3]


def test_a_child_adds_no_step_to_a_vtk_series(run, tmp_path):
    program = """
stream = opened()
step(stream, 0)
finish = forked(misuse)
step(stream, 1)
step(stream, 2)
stream.close()
finish()
"""
    run(program, "run.pvd", "vtk", "write")
    assert len(list(ElementTree.parse(tmp_path / "run.pvd").iter("DataSet"))) == 3


@pytest.mark.parametrize("how", WAYS)
def test_a_child_leaves_a_stream_running(run, how):
    program = """
stream = opened(RendezvousReaderCount=0)
step(stream, 0)
forked(misuse)()
assert os.path.exists("run.staging")
step(stream, 1)
stream.close()
"""
    run(program, "run", "staging", how)


def test_a_child_fires_no_trigger(run):
    program = """
stream = opened(Command="touch fired{step}")
forked(misuse)()
stream.close()
"""
    run(program, "run", "trigger", "write")


@pytest.mark.parametrize("behind", [False, True])
@pytest.mark.parametrize("engine", FILES)
def test_a_child_leaves_a_group_alone(run, tmp_path, engine, behind):
    (tmp_path / "c.xml").write_text(
        '<adios-config><adios-group name="g"><global-bounds dimensions="20000" offsets="0">'
        '<var name="T" type="double" dimensions="20000" transform="bzip2"/></global-bounds>'
        f'</adios-group><method group="g" method="{engine}" iterations="0">AsyncWrite={behind}'
        "</method></adios-config>"
    )
    program = """
def in_child():
    refused(lambda: handle.write("T", np.zeros(20_000)))
    refused(lambda: adios.open("g", path, "w"))
    adios.end_iteration()

with adios.init("c.xml"):
    children = []
    for value in range(4):
        with adios.open("g", path, "a") as handle:
            handle.write("T", np.full(20_000, float(value)))
            children.append(forked(in_child))  # Each leaves through both `with` blocks.
    children.pop()()
for finish in children:
    finish()
"""
    run(program, FILES[engine], engine, "")
    assert stored(tmp_path / FILES[engine]) == [0, 1, 2, 3]


def test_a_child_adds_nothing_to_a_step_that_waits_in_a_scratch_file(mpiexec, path):
    program = """
from mpi4py import MPI
comm = MPI.COMM_WORLD
io = operanda.Adios(comm=comm).declare_io("run")
io.set_parameters({"NumAggregators": 1, "MaxBufferSize": 1})
with operanda.Stream(io, path, "w") as stream:
    stream.begin_step()
    for block in range(3):
        stream.write("T", np.full(9, block + 1.0), [54], [27 * comm.rank + 9 * block], [9])
        stream.engine.flush()
        if not os.fork():
            for file in gc.get_objects():  # As an exit would, but with no MPI_Finalize.
                if type(file).__name__ == "BufferedRandom" and not file.closed:
                    file.flush()
            os._exit(0)
        assert os.wait()[1] == 0
"""
    mpiexec(2, PRELUDE + program, path, "bp", "", timeout=90)
    with operanda.open(path) as data:
        assert data["T"][0, ::9].tolist() == [1, 2, 3] * 2
