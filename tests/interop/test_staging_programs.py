"""The staging engine between real programs: under MPI, from a config file, and by command."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import operanda
from operanda.plugin import Kind, open_reader

CONFIG = """<adios-config>
  <io name="stream">
    <engine type="{engine}"><parameter key="RendezvousReaderCount" value="{readers}"/></engine>
    <variable name="T"><operation type="zfp"><parameter key="accuracy" value="1e-3"/></operation>
    </variable>
  </io>
</adios-config>"""

WRITER = """
import numpy as np, operanda
from mpi4py import MPI

comm = MPI.COMM_WORLD
io = operanda.Adios("config.xml", comm).declare_io("stream")
field = np.sin(np.arange(1200.0) / 50).reshape(40, 30)
with operanda.Stream(io, "run", "w", comm) as out:
    for step, _ in enumerate(out.steps(4)):
        if comm.rank < 2:  # The last rank writes nothing.
            first = 20 * comm.rank
            out.write("T", field[first : first + 20] + step, [40, 30], [first, 0], [20, 30])
            out.write("own", np.full(comm.rank + 1, step), [], [], [comm.rank + 1])
            out.write("step", step)
        if comm.rank == 1 and not step:
            out.write_attribute("T/units", "K")
"""

READER = """
import numpy as np, operanda
from mpi4py import MPI

comm = MPI.COMM_WORLD
io = operanda.Adios("config.xml", comm).declare_io("stream")
field = np.sin(np.arange(1200.0) / 50).reshape(40, 30)[:, 15 * comm.rank :][:, :15]
with operanda.Stream(io, "run", "r", comm) as stream:
    for step, _ in enumerate(stream.steps()):
        part = stream.read("T", [0, 15 * comm.rank], [40, 15])
        assert abs(part - (field + step)).max() <= 1e-3
        assert stream.read_attribute("T/units") == "K"
assert step == 3
"""

FAILING_WRITER = """
import numpy as np, operanda
from mpi4py import MPI
from operanda.plugin import make_block, open_writer

comm = MPI.COMM_WORLD
try:
    with open_writer("run", "staging", comm=comm) as writer:
        for step in range(3):
            writer.begin_step()
            writer.put(make_block("a", "i8", [1], shape=[2], start=[comm.rank]), np.array([step]))
            if (step, comm.rank) == (2, 1):
                raise ZeroDivisionError("bad luck")
            writer.end_step()
except (ZeroDivisionError, operanda.Error) as error:
    assert "bad luck" in str(error)
else:
    raise SystemExit("no error")
"""

COMMAND = "import sys, operanda_cli; sys.exit(operanda_cli.main(sys.argv[1:]))"
FIELD = np.sin(np.arange(1200.0) / 50).reshape(40, 30)


@pytest.fixture
def pool(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ThreadPoolExecutor(3) as pool:
        yield pool


def test_three_writers_to_two_readers_and_a_third(pool, mpiexec, tmp_path):
    (tmp_path / "config.xml").write_text(CONFIG.format(engine="Staging", readers=2))
    programs = [pool.submit(mpiexec, 3, WRITER), pool.submit(mpiexec, 2, READER)]
    with open_reader("run", "staging") as recorded:
        for program in programs:
            program.result()
        assert recorded.step_count() == 4
        stored, own = recorded.find(3, "T"), recorded.find(3, "own")
        assert abs(recorded.read(stored) - (FIELD + 3)).max() <= 1e-3
        assert stored.writers.tolist() == [0, 1] and stored.stored_bytes < stored.nbytes / 2
        assert (own.kind, recorded.read(own, block=1).tolist()) == (Kind.LOCAL_ARRAY, [3, 3])
        assert recorded.read(recorded.find(2, "step")) == 2
    assert [file.name for file in tmp_path.iterdir()] == ["config.xml"]


def test_a_failure_on_one_rank_ends_all_and_keeps_the_finished_steps(pool, mpiexec):
    writer = pool.submit(mpiexec, 2, FAILING_WRITER)
    with pytest.warns(operanda.OperandaWarning, match="did not close"):
        recorded = open_reader("run", "staging")
    with recorded:
        steps = range(recorded.step_count())
        assert [recorded.read(recorded.find(s, "a")).tolist() for s in steps] == [[0, 0], [1, 1]]
    writer.result()


def test_convert_feeds_a_stream_to_convert_and_plot(pool, run_python, tmp_path):
    with operanda.Stream("in.bp", "w") as out:
        for step, _ in enumerate(out.steps(3)):
            out.write("T", FIELD + step, FIELD.shape, [0, 0], FIELD.shape)
    lines = [
        "convert in.bp run --op blosc --engine staging:RendezvousReaderCount=2",
        "convert run out.bp --reader staging",
        "plot run T --follow --reader staging --json",
    ]
    commands = [pool.submit(run_python, COMMAND, *line.split()) for line in lines]
    *_, plot = [command.result() for command in commands]
    assert plot.stdout.count('"step"') == 3
    assert (tmp_path / "T.png").read_bytes().startswith(b"\x89PNG")
    with operanda.open("out.bp") as copy:
        np.testing.assert_array_equal(copy["T"][...], [FIELD, FIELD + 1, FIELD + 2])


def test_the_key_command(run_python, tmp_path):
    made = json.loads(run_python(COMMAND, "staging-keys", tmp_path / "k", "--json").stdout)
    assert made == {"secret": f"{tmp_path}/k.key_secret", "public": f"{tmp_path}/k.key"}
    assert "secret" not in (tmp_path / "k.key").read_text()


def test_sst_in_a_config_points_to_staging(pool, tmp_path):
    (tmp_path / "config.xml").write_text(CONFIG.format(engine="SST", readers=1))
    io = operanda.Adios("config.xml").declare_io("stream")
    with pytest.raises(operanda.PluginError, match="use the engine 'staging'"):
        operanda.Stream(io, "run", "w")
