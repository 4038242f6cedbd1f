"""Asynchronous output and groups with real engines: under MPI, when killed, and when ranks fail."""

import json
import os

import numpy as np
import pytest

import operanda
import operanda_groups as adios

XML = """<adios-config>
  <adios-group name="g" coordination-communicator="comm">
    <var name="comm" type="integer*8"/> <var name="at" type="long"/> <var name="n" type="long"/>
    <global-bounds dimensions="1000000" offsets="at">
      <var name="x" type="double" dimensions="n" copy-on-write="yes" transform="{transform}"/>
    </global-bounds>
    <var name="own" type="integer" dimensions="n"/>
  </adios-group>
  <adios-group name="h"><var name="n" type="long"/></adios-group>
  <method group="g" method="{method}">AsyncWrite={behind}</method>
  <method group="h" method="{method}" priority="2">AsyncWrite={behind}</method>
  <buffer size-MB="1"/>
</adios-config>"""
PRELUDE = """
import warnings, numpy as np, operanda, operanda_groups as adios
from mpi4py import MPI
comm = MPI.COMM_WORLD
def step(n, value, /, **more):
    with adios.open("g", "out.bp", "a", comm) as handle:
        for name, given in ({"at": comm.rank * 10, "n": n, "x": np.full(n, value)} | more).items():
            handle.write(name, given)
def report(what):
    found = comm.gather(what)
    if not comm.rank:
        print(__import__("json").dumps(found))
"""
either = pytest.mark.parametrize("behind", [False, True], ids=["sync", "async"])


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(behind=False, method="MPI", transform="none"):
        text = XML.format(behind=behind, method=method, transform=transform)
        (tmp_path / "c.xml").write_text(text)

    return write


def test_async_write_gives_a_file_that_adios2_reads(tmp_path):
    import adios2

    path, field = str(tmp_path / "out.bp"), np.zeros((40, 50))
    io = operanda.Adios().declare_io("out")
    io.set_parameter("AsyncWrite", "Guided")
    with operanda.Stream(io, path, "w") as stream:
        for step, _ in enumerate(stream.steps(5)):
            field[:] = step
            stream.write("T", field, field.shape, [0, 0], field.shape)
    with adios2.Stream(path, "r") as stream:
        assert [set(stream.read("T").flat) for _ in stream.steps()] == [{n} for n in range(5)]


def test_a_kill_leaves_the_drained_steps_and_no_part_of_another(run_python, tmp_path):
    program = """
        import os, numpy as np
        from operanda.plugin import make_block, open_writer
        writer = open_writer("out.bp", "bp:AsyncWrite=true")
        for step in range(40):
            writer.begin_step()
            for name in "abc":
                writer.put(make_block(name, "f8", (20000,)), np.full(20000, float(step)))
            writer.end_step()
            if step == 2:
                writer.drain()
        os.kill(os.getpid(), 9)
    """
    assert run_python(program, cwd=tmp_path, check=False).returncode == -9
    with operanda.open(tmp_path / "out.bp") as run:
        assert run.steps >= 3
        for name in "abc":
            assert np.array_equal(run[name][:], np.arange(run.steps)[:, None] * np.ones(20000))


@either
def test_one_rank_overflows_while_the_other_is_paused(mpiexec, config, behind):
    config(behind)
    program = """
with warnings.catch_warnings(record=True) as told, adios.init("c.xml", comm) as session:
    warnings.simplefilter("always")
    adios.end_calculation()
    for value in range(4):
        step(200000 if comm.rank and value else 10, value)
        with adios.open("h", "other.bp", "a") as handle:
            handle.write("n", value)
        comm.Barrier()
report([len(told), session.peak_bytes <= 2**20])
"""
    assert json.loads(mpiexec(2, PRELUDE + program, timeout=90).stdout) == [[0, True], [1, True]]
    with operanda.open("out.bp") as run:
        assert [set(run["x"][step, :200010]) for step in range(4)] == [{n} for n in range(4)]


@either
def test_one_rank_fails_and_all_raise_and_go_on(mpiexec, config, behind):
    config(behind)
    program = """
errors = []
with adios.init("c.xml", comm):
    step(10, 1)
    for wrong in ({"n": 3}, {"misspelt": 1}):
        try:
            step(10, 2, **(wrong if comm.rank else {}))
        except operanda.UsageError as error:
            errors.append(str(error))
    step(10, 3)
report(errors)
"""
    first, second = json.loads(mpiexec(2, PRELUDE + program, timeout=90).stdout)
    assert len(second) == 2 and first == [f"on rank 1: {message}" for message in second]
    with operanda.open("out.bp") as run:
        assert run["x"][:, :20].tolist() == [[1] * 20, [3] * 20]


def test_a_rank_that_fails_between_steps_shows_its_error(mpiexec, config):
    config(True)
    program = """
try:
    with adios.init("c.xml", comm):
        step(10, 1)
        if comm.rank:
            1 / 0
        comm.Barrier()
except ZeroDivisionError:
    open("seen", "w").close()
    comm.Abort(7)
"""
    assert mpiexec(2, PRELUDE + program, timeout=90, check=False).returncode
    assert os.path.exists("seen")


def test_a_background_error_on_one_rank_is_raised_on_all(mpiexec, config):
    config(True, transform="fussy")
    program = """
from operanda.plugin import Operator, registered
class Fussy(Operator):
    name = "fussy"
    def encode(self, array):
        if array[0] == 2 and comm.rank:
            raise operanda.OperatorError("not that one")
        return array.tobytes()
    def decode(self, payload, shape, dtype):
        return payload
try:
    with registered(Fussy), adios.init("c.xml", comm):
        for value in range(5):
            step(10, value)
except operanda.OperatorError as error:
    report(str(error))
"""
    errors = json.loads(mpiexec(2, PRELUDE + program, timeout=90).stdout)
    assert ["not that one" in message for message in errors] == [True, True]
    with operanda.open("out.bp") as run:
        assert run.steps == 2


def test_each_rank_reads_back_its_own_values_with_the_communicator_in_a_var(mpiexec, config):
    config()
    program = """
with adios.init("c.xml"):
    own, n = comm.Dup(), comm.rank + 2
    with adios.open("g", "out.bp", "w") as handle:
        for name, value in dict(x=[n] * n, own=[-n] * n, at=5 * n, n=n, comm=own).items():
            handle.write(name, value)
    with adios.open("g", "out.bp", "r", own) as handle:
        found = [handle.read(name).tolist() for name in ("n", "x", "own")]
report(found)
"""
    found = json.loads(mpiexec(2, PRELUDE + program, timeout=90).stdout)
    assert found == [[n, [n] * n, [-n] * n] for n in (2, 3)]


@pytest.mark.parametrize("method", ["POSIX", "HDF5", "NC4"])
def test_groups_share_a_file_and_read_it_back(config, method):
    config(True, method, "bzip2:5")
    with adios.init("c.xml"):
        with adios.open("h", "out.bp", "w") as handle:
            handle.write("n", 7)
        with adios.open("g", "out.bp", "a") as handle:
            for name, value in {"at": 4, "n": 2, "x": [1, 2], "own": [3, 4]}.items():
                handle.write(name, value)
        with adios.open("g", "out.bp", "r") as handle:
            handle.write("at", 4)
            handle.write("n", 2)
            assert [handle.read(name).tolist() for name in ("x", "own")] == [[1, 2], [3, 4]]
        with adios.open("h", "out.bp", "r", step=0) as handle:
            assert handle.read("n") == 7


def test_an_encrypted_var_is_read_with_the_key_of_its_transform(config, tmp_path):
    config(transform=f"zfp:accuracy=0.5 | encryption:SecretKey={'ab' * 32}")
    with adios.init("c.xml"):
        with adios.open("g", "out.bp") as handle:
            handle.write("at", 0)
            handle.write("x", np.arange(64))
        with adios.open("g", "out.bp", "r") as handle:
            assert np.abs(handle.read("x") - np.arange(64)).max() <= 0.5
    with operanda.open("out.bp") as run, pytest.raises(operanda.SecretError):
        run["x"][0, :4]
