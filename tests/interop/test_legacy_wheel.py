"""BP3 and BP4 as the adios2 wheel writes them, held against the arrays that it was given."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

import operanda
from operanda.plugin import Arrival, Kind, open_reader

WRITE_ALL = """
import adios2, numpy as np

adios = adios2.Adios()
FIELD = np.arange(6 * 7 * 8, dtype="f8").reshape(6, 7, 8)

def stream(engine, name, mode="w", **parameters):
    io = adios.declare_io(f"{engine}-{name}-{mode}")
    io.set_engine(engine)
    io.set_parameters(parameters)
    return io, adios2.Stream(io, f"{engine}-{name}.bp", mode)

for engine in "BP3", "BP4":
    for name, parameters in [
        ("default", {}),
        ("nostats", {"StatsLevel": "0"}),
        ("substats", {"StatsBlockSize": "16"}),
        ("buffered", {"FlushStepsCount": "2"}),
    ]:
        io, out = stream(engine, name, **parameters)
        who = io.define_variable("who", np.array([0]), [adios2.LocalValueDim])
        with out:
            for step in range(3):
                out.begin_step()
                for first, rows in (0, 2), (2, 0), (2, 4):
                    part = FIELD[first : first + rows] + step + 1
                    out.write("field", part, FIELD.shape, [first, 0, 0], part.shape)
                out.write("time", step + 0.5)
                out.write("größe", f"stép {step}")
                for rank in range(2):
                    out.write(who, np.array([10 + rank]))
                    out.write("local", np.full(rank + 1, step, "u2"), [], [], [rank + 1])
                if step == 1:
                    out.write("once", 7)
                    out.write_attribute("late", ["a", "", "b"])
                out.end_step()

    _, out = stream(engine, "gap")
    with out:
        for step in range(3):
            out.begin_step()
            if step != 1:
                out.write("step", step)
            out.end_step()

    io, out = stream(engine, "joined")
    with out:
        out.begin_step()
        table = io.define_variable("table", FIELD, [2**64 - 2, 8], [], [7, 8])
        for block in FIELD[:3]:
            out.engine.put(table, block)
        out.end_step()

    _, out = stream(engine, "large")
    with out:
        large = np.arange(3 * 1100 * 1000, dtype="i4").reshape(3, 1100, 1000)
        out.write("large", large, large.shape, [0, 0, 0], large.shape)

for mode in "wa":
    io, out = stream("BP4", "appended", mode)
    with out:
        out.begin_step()
        out.write("mode", mode)
        io.define_attribute("mode", mode)
        out.end_step()

io, out = stream("BP4", "flushed")
with out:
    out.begin_step()
    for half in range(2):
        out.write("halves", np.full(2, half + 1.0), [4], [2 * half], [2])
        io.flush_all()
    out.end_step()
"""

WRITE_ON_DEMAND = """
import sys, adios2, numpy as np

adios = adios2.Adios()
io = adios.declare_io("live")
io.set_engine("BP4")
with adios2.Stream(io, sys.argv[1], "w") as out:
    for step, _ in enumerate(iter(sys.stdin.readline, "")):
        out.begin_step()
        out.write("a", np.full(5, step), [5], [0], [5])
        out.end_step()
"""

FIELD = np.arange(6 * 7 * 8, dtype="f8").reshape(6, 7, 8)
both_formats = pytest.mark.parametrize("engine", ["BP3", "BP4"])


@pytest.fixture(scope="module")
def written(tmp_path_factory, run_python):
    folder = tmp_path_factory.mktemp("legacy")
    run_python(WRITE_ALL, cwd=folder)
    return folder


def read(reader, step, name, *box, **options):
    return reader.read(reader.find(step, name), *box, **options)


@both_formats
@pytest.mark.parametrize("name", ["default", "nostats", "substats", "buffered"])
def test_every_shape(written, engine, name):
    with open_reader(written / f"{engine}-{name}.bp") as reader:
        assert reader.step_count() == 3
        assert list(reader.steps_of("once")) == [1]
        assert reader.attributes(-1)["late"] == ["a", "", "b"]
        for step in range(3):
            field = FIELD + step + 1
            np.testing.assert_array_equal(read(reader, step, "field"), field, strict=True)
            box = read(reader, step, "field", (1, 2, 3), (3, 4, 2))
            np.testing.assert_array_equal(box, field[1:4, 2:6, 3:5])
            extremes = None if name == "nostats" else (field.min(), field.max())
            assert reader.find(step, "field").extremes() == extremes
            assert read(reader, step, "time") == step + 0.5
            assert read(reader, step, "größe") == f"stép {step}"
            assert read(reader, step, "who").tolist() == [10, 11]
            assert read(reader, step, "local", block=1).tolist() == [step, step]


@both_formats
def test_an_empty_step_is_passed_over(written, engine):
    with open_reader(written / f"{engine}-gap.bp") as reader:
        assert [read(reader, step, "step") for step in range(reader.step_count())] == [0, 2]


@both_formats
def test_joined_array(written, engine):
    with open_reader(written / f"{engine}-joined.bp") as reader:
        assert reader.find(0, "table").kind is Kind.JOINED_ARRAY
        np.testing.assert_array_equal(read(reader, 0, "table"), FIELD[:3].reshape(21, 8))


@both_formats
def test_boxes_wider_than_the_scratch_buffer(written, engine):
    large = np.arange(3 * 1100 * 1000, dtype="i4").reshape(3, 1100, 1000)
    with open_reader(written / f"{engine}-large.bp") as reader:
        box = read(reader, 0, "large", (1, 3, 5), (2, 1090, 7))
    np.testing.assert_array_equal(box, large[1:, 3:1093, 5:12])


def test_appended_steps_and_changed_attributes(written):
    with open_reader(written / "BP4-appended.bp") as reader:
        assert [read(reader, step, "mode") for step in range(2)] == ["w", "a"]
        assert [reader.attributes(step)["mode"] for step in (1, 0, -1)] == ["a", "w", "a"]


def test_a_flush_does_not_split_its_step(written):
    with open_reader(written / "BP4-flushed.bp") as reader:
        assert reader.step_count() == 1
        assert read(reader, 0, "halves").tolist() == [1, 1, 2, 2]


@pytest.fixture
def running(tmp_path):
    """A BP4 writer that writes a step for each line it is sent, and its path."""
    path = tmp_path / "live.bp"
    command = [sys.executable, "-c", WRITE_ON_DEMAND, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0) as writer:
        writer.stdin.write(b"\n")
        yield writer, path
        writer.kill()


def test_following_a_running_writer(running):
    writer, path = running
    with open_reader(path, parameters={"OpenTimeoutSecs": 100}, streaming=True) as reader:
        for step in range(3):
            assert reader.wait(step, 100) is Arrival.READY
            assert read(reader, step, "a").tolist() == [step] * 5
            assert reader.wait(step + 1, 0.02) is Arrival.NOT_READY
            writer.stdin.write(b"\n")
        writer.stdin.close()
        assert reader.wait(3, 100) is Arrival.READY
        assert reader.wait(4, None) is Arrival.ENDED


def test_a_dead_writer_ends_the_stream(running):
    writer, path = running
    with open_reader(path, parameters={"OpenTimeoutSecs": 100}, streaming=True) as reader:
        assert reader.wait(0, 100) is Arrival.READY
    writer.kill()
    with open_reader(path, parameters={"WriterTimeoutSecs": 0.1}, streaming=True) as reader:
        assert read(reader, 0, "a").tolist() == [0] * 5
        with pytest.warns(operanda.OperandaWarning, match="WriterTimeoutSecs"):
            assert reader.wait(1, None) is Arrival.ENDED


def test_a_writer_that_died_long_ago_is_not_waited_for(written, tmp_path):
    index = shutil.copytree(written / "BP4-default.bp", tmp_path / "dead.bp") / "md.idx"
    with index.open("r+b") as file:
        file.seek(38)
        file.write(b"\1")
    os.utime(index, (0, 0))
    with (
        open_reader(index.parent, streaming=True) as reader,
        pytest.warns(operanda.OperandaWarning, match="never closed"),
    ):
        assert reader.wait(3, 100) is Arrival.ENDED
