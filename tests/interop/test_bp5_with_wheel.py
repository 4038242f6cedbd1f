"""BP5 between us and the adios2 wheel, which runs in a process of its own."""

from pathlib import Path

import numpy as np
import pytest

import operanda
from operanda.plugin import JOINED, NUMBERS, Kind, make_block, open_reader, open_writer

SNAPSHOT = Path(__file__).parents[1] / "tools" / "snapshot.py"
# The wheel's Python layer has no long double.
DTYPES = [dtype for dtype in NUMBERS if dtype != np.longdouble]

WHEEL_WRITES = """
import sys, numpy as np, adios2
path, mode, first, *pairs = sys.argv[1:]
io = adios2.Adios().declare_io("io")
io.set_parameters(dict(pair.split("=") for pair in pairs))
with adios2.Stream(io, path, mode) as out:
    out.write_attribute("numbers", np.array([1.5, 2.5]))
    out.write_attribute("one", np.int16(7))
    if "UseOneTimeAttributes=false" not in pairs:  # There the wheel crashes on a list of strings.
        out.write_attribute("texts", ["a", "", "b"])
    out.write_attribute("text", "m/s")
    for step, _ in enumerate(out.steps(2), int(first)):
        out.write("x", np.full(3, float(step)), [6], [0], [3])
        out.engine.perform_data_write()
        out.write("x", np.full(3, float(step)), [6], [3], [3])
"""


def put(writer, name, data, **where):
    data = np.asarray(data)
    writer.put(make_block(name, data.dtype, data.shape, **where), data)


def we_write(path, *steps, append=False):
    with open_writer(path, append=append) as writer:
        for step in steps:
            for start in (0, 3):
                put(writer, "x", np.full(3, float(step)), shape=[6], start=[start])
            writer.end_step()


def both_read(run_python, path):
    program = """
        import sys, adios2
        with adios2.Stream(sys.argv[1], "r") as stream:
            print(*(stream.read("x", [0], [6]).mean() for _ in stream.steps()))
    """
    with open_reader(path) as reader:
        ours = [reader.read_whole(step, "x").mean() for step in reader.steps_of("x")]
        assert all(line.startswith("not checked") for line in reader.verify())
    assert list(map(float, run_python(program, path).stdout.split())) == ours
    return ours


def test_we_read_every_shape_of_the_reference(reference, snapshot):
    found = snapshot.take(operanda, str(reference / "bp5-shapes.bp"))
    assert snapshot.differences(found, dict(np.load(reference / "bp5-shapes.npz"))) == []


def test_the_wheel_reads_every_type_and_shape(tmp_path, run_python, snapshot):
    path, expected = tmp_path / "run.bp", {}
    with open_writer(path) as writer:
        for step in range(3):
            for dtype in DTYPES:
                data = (np.arange(12 * (step + 1)).reshape(-1, 4) + step).astype(dtype)
                data += 1j if dtype.kind == "c" else 0
                name = dtype.name
                for rows in (slice(0, 1), slice(1, 1), slice(1, None)):
                    put(writer, f"g/{name}", data[rows], shape=data.shape, start=(rows.start, 0))
                    put(writer, f"j/{name}", data[rows], kind=Kind.JOINED_ARRAY, shape=(JOINED, 4))
                put(writer, f"v/{name}", data[0, 1])
                put(writer, f"r/{name}", data[0, 2], kind=Kind.LOCAL_VALUE)
                found = {"g": data, "j": data, "v": data[0, 1], "r": data[0, 2:3]}
                expected |= {f"{kind}/{name}@{step}": value for kind, value in found.items()}
                for block in range(0 if step == 1 else 2):
                    put(writer, f"l/{name}", data[block:], kind=Kind.LOCAL_ARRAY)
                    expected[f"l/{name}@{step}#{block}"] = data[block:]
                writer.put_attribute(name, data[0])
                expected[f"attribute:{name}"] = data[0]
            large = np.arange(100_000.0) + step
            for name, data in ("température (K)", large), ("text", "é" * step):
                put(writer, name, data)
                expected[f"{name}@{step}"] = data
            writer.end_step()
    np.savez(tmp_path / "expected.npz", **expected)
    run_python(SNAPSHOT, "check", "adios2", path, tmp_path / "expected.npz")
    run_python(SNAPSHOT, "check", "operanda", path, tmp_path / "expected.npz")


def test_the_wheel_lists_long_double_with_its_range(tmp_path, run_python):
    with open_writer(tmp_path / "run.bp") as writer:
        put(writer, "byte", np.int8(1))
        put(writer, "array", np.array([1.5, 2.5], np.longdouble))
        put(writer, "value", np.longdouble(3.5))
    program = """
        import sys, adios2
        found = adios2.FileReader(sys.argv[1]).available_variables()
        for listed in (found["array"], found["value"]):
            print(listed["Type"], float(listed["Min"]), float(listed["Max"]))
    """
    listed = run_python(program, tmp_path / "run.bp").stdout.splitlines()
    assert listed == ["long double 1.5 2.5", "long double 3.5 3.5"]


def test_the_wheel_reads_thousands_of_variables(tmp_path, run_python):
    with open_writer(tmp_path / "run.bp") as writer:
        for _ in range(3):
            for index in range(10_000):
                put(writer, f"v{index}", np.full(4, float(index)))
            writer.end_step()
    program = """
        import sys, {} as module
        with module.FileReader(sys.argv[1]) as reader:
            assert len(reader.available_variables()) == 10_000
            for index in range(10_000):
                assert reader.read(f"v{{index}}", step_selection=[2, 1])[3] == index
    """
    for module in ("adios2", "operanda"):
        run_python(program.format(module), tmp_path / "run.bp")


def test_each_appends_to_the_others_file(tmp_path, run_python):
    path = tmp_path / "run.bp"
    run_python(WHEEL_WRITES, path, "w", 0)
    we_write(path, 2, append=True)
    run_python(WHEEL_WRITES, path, "a", 3)
    we_write(path, 5, append=True)
    assert both_read(run_python, path) == [0, 1, 2, 3, 4, 5]


def test_steps_that_the_wheel_replaces_are_not_taken_for_damage(tmp_path, run_python):
    path = tmp_path / "run.bp"
    we_write(path, 0, 1, 2, 3)
    run_python(WHEEL_WRITES, path, "a", 7, "AppendAfterSteps=1")
    assert both_read(run_python, path) == [0, 7, 8]
    we_write(path, 9, append=True)
    assert both_read(run_python, path) == [0, 7, 8, 9]


@pytest.mark.parametrize("pair", ["UseOneTimeAttributes=true", "UseOneTimeAttributes=false"])
def test_both_encodings_of_attributes(tmp_path, run_python, pair):
    run_python(WHEEL_WRITES, tmp_path / "run.bp", "w", 0, pair)
    with operanda.open(tmp_path / "run.bp") as run:
        attributes = run.attrs
    assert attributes.pop("numbers").tolist() == [1.5, 2.5]
    texts = {"texts": ["a", "", "b"]} if pair.endswith("true") else {}
    assert attributes == {"one": 7, "text": "m/s", **texts}


@pytest.mark.parametrize(
    ("spec", "files"),
    [
        ("bp", 3),
        ("bp:NumAggregators=2,MaxBufferSize=100KiB", 2),
        ("bp:NumSubFiles=1,MpiIO=independent,Fsync=on", 1),
        ("bp:AggregatorRatio=3,MpiIO=collective,MaxBufferSize=100KiB", 1),
    ],
)
def test_each_way_to_share_data_files(tmp_path, mpiexec, run_python, spec, files):
    program = """
        import sys, numpy as np
        from mpi4py import MPI
        from operanda.plugin import make_block, open_writer
        comm = MPI.COMM_WORLD
        first, end = [0, 2, 2, 60_000][comm.rank : comm.rank + 2]
        block = make_block("x", "f8", [end - first], shape=[60_000], start=[first])
        for step in (0, 2):
            with open_writer(*sys.argv[1:], comm=comm, append=step > 0) as writer:
                for value in (step, step + 1):
                    writer.put(block, np.full(end - first, float(value)))
                    writer.end_step()
    """
    path = tmp_path / "run.bp"
    mpiexec(3, program, path, spec)
    assert len(list(path.glob("data.*"))) == files
    assert both_read(run_python, path) == [0, 1, 2, 3]


def test_ranks_that_disagree_on_a_variable_all_fail(tmp_path, mpiexec):
    program = """
        import sys, numpy as np, operanda, pytest
        from mpi4py import MPI
        comm = MPI.COMM_WORLD
        with pytest.raises(operanda.UsageError, match="all ranks must define it alike"):
            with operanda.Stream(sys.argv[1], "w", comm) as out:
                out.write("x", np.zeros(1, ["f4", "f8"][comm.rank]), [2], [comm.rank], [1])
    """
    mpiexec(2, program, tmp_path / "run.bp")
