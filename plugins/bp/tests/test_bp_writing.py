import os

import numpy as np
import pytest

import operanda
from operanda.plugin import Kind, make_block, open_reader, open_writer
from operanda.testing import EngineSuite, smooth


class TestConformance(EngineSuite):
    name = "bp"


class TestConformanceWithNoBuffer(EngineSuite):
    name = "bp"
    parameters = {"MaxBufferSize": 0, "Fsync": True}


def values(path, name="x", **parameters):
    with operanda.open(path, **parameters) as run:
        return run[name][:].tolist()


def test_a_reused_layout_takes_each_steps_own_values(path):
    rng = np.random.default_rng(1)
    types = {"a": "f8", "b": "i1", "c": "f4", "d": "c16", "e": "u8", "f": np.longdouble}
    blocks = [make_block(name, dtype, (3,)) for name, dtype in types.items()]
    steps = [[rng.integers(0, 99, 3).astype(b.dtype) for b in blocks] for _ in range(4)]
    with open_writer(path) as writer:
        for step, arrays in enumerate(steps):
            for block, array in zip(blocks, arrays, strict=True):
                writer.put(block, array)
            writer.put(make_block("s", str), np.array("x" * 5 * step))
            writer.end_step()
    with open_reader(path) as reader:
        for step, arrays in enumerate(steps):
            assert reader.read(reader.find(step, "s")) == "x" * 5 * step
            for name, array in zip(types, arrays, strict=True):
                assert reader.read_whole(step, name).tolist() == array.tolist()
                expected = None if name == "d" else (array.min(), array.max())
                assert reader.find(step, name).extremes() == expected


@pytest.mark.parametrize("size", [5, 300_000])
def test_the_range_passes_over_nan_and_empty_blocks(path, put, size):
    data = np.linspace(2, 3, size)
    data[[1, -2]] = np.nan
    with open_writer(path) as writer:
        put(writer, "x", data[:0], shape=[size])
        put(writer, "x", data)
    with open_reader(path) as reader:
        stored = reader.find(0, "x")
        assert (stored.minima.tolist(), stored.maxima.tolist()) == ([2, 2], [3, 3])


def test_a_large_view_is_written_slab_by_slab(path, write):
    data = smooth((301, 707)).T[::-1]
    write({"x": data}, MaxBufferSize="100KiB")
    with operanda.open(path) as run:
        assert np.array_equal(run["x"][0], data)
        assert np.array_equal(run["x"][0, 100:650, 7:9], data[100:650, 7:9])


def test_tiles_are_shown_as_the_blocks_that_were_written(path, put, operators):
    data, chain = smooth((200, 100)), operanda.get_operator("reversed")
    with open_writer(path) as writer:
        for first in (0, 100):
            part = data[first : first + 100].copy()
            put(writer, "x", part, shape=data.shape, start=(first, 0), operator=chain)
            part[...] = 0
        put(writer, "local", data, kind=Kind.LOCAL_ARRAY, operator=chain)
    with open_reader(path) as reader:
        stored = reader.find(0, "x")
        assert len(stored.counts) > 4
        assert [stored.block_box(b) for b in range(stored.block_count)] == [
            ((0, 0), (100, 100)),
            ((100, 0), (100, 100)),
        ]
        assert np.array_equal(reader.read(stored), data)
        assert len(reader.find(0, "local").counts) == 1
    (path / "operanda.checks").unlink()
    with open_reader(path) as reader:
        assert reader.find(0, "x").block_count == len(stored.counts)
        assert np.array_equal(reader.read_whole(0, "x"), data)


def test_tile_size_0_turns_tiles_off(path, write, operators):
    write({"x": smooth((200, 100))}, operator=operanda.get_operator("reversed"), TileSize=0)
    with open_reader(path) as reader:
        assert len(reader.find(0, "x").counts) == 1


def test_an_operated_variable_may_go_without_its_operator(path, write, operators):
    write({"x": [1.0]}, operator=operanda.get_operator("reversed"))
    write({"x": [2.0]}, append=True)
    assert values(path) == [[1], [2]]


@pytest.mark.parametrize(
    ("first", "data", "later"),
    [
        (None, [1.0], "reversed"),
        ("reversed", [1.0], "hidden"),
        (None, [1], None),
        (None, 1.0, None),
    ],
)
def test_a_change_that_bp5_cannot_hold_is_refused(path, write, operators, first, data, later):
    write({"x": [0.0]}, operator=first and operanda.get_operator(first))
    with pytest.raises(operanda.UsageError, match="'x' began as .* cannot change"):
        write({"x": data}, append=True, operator=later and operanda.get_operator(later))
    assert values(path) == [[0]]


def test_axes_and_attribute_types_cannot_change(path, write):
    with pytest.raises(operanda.UsageError, match="began with 1 axes"):
        write({"x": [1], "@unit": "m"}, {"x": [[1]]})
    with pytest.raises(operanda.UsageError, match="'unit' began as text"):
        write({"@unit": 1}, append=True)


@pytest.mark.parametrize("size", [2, 5000])
def test_a_failed_operator_drops_its_step_and_the_writer_goes_on(path, put, operators, size):
    chain = operanda.get_operator("reversed")
    with open_writer(path) as writer:
        put(writer, "x", [0])
        writer.end_step()
        put(writer, "x", [1])
        try:
            put(writer, "bad", np.full(size, -1.0), operator=chain)
        except operanda.OperatorError:
            pass
        with pytest.raises(operanda.OperatorError, match="'bad'.*out of order"):
            writer.end_step()
        put(writer, "bad", "now a string")
        put(writer, "x", [2])
        writer.end_step()
    assert values(path) == [[0], [2]]
    assert values(path, "bad") == ["now a string"]


@pytest.mark.parametrize(("after", "kept"), [(-3, 4), (-1, 6), (0, 0), (2, 2), (9, 6), (-9, 0)])
def test_append_after_steps(path, write, after, kept):
    for first in (0, 2, 4):
        write(*({"x": np.full(4, first + k, "i4")} for k in range(2)), append=True)
    write({"x": np.full(4, 99, "i4"), "new": 1}, append=True, AppendAfterSteps=after)
    assert values(path) == [[k] * 4 for k in (*range(kept), 99)]
    assert (path / "data.0").stat().st_size == 16 * (kept + 1)
    with open_reader(path) as reader:
        assert list(reader.steps_of("new")) == [kept]
        assert reader.verify() == []


def test_append_cuts_off_what_a_killed_writer_left(path, write):
    write({"x": [1]})
    for name, tail in (
        ("md.idx", b"s\x20\0\0"),
        ("md.0", b"\7" * 50),
        ("mmd.0", b"\x0c" + bytes(20)),
    ):
        with open(path / name, "ab") as file:
            file.write(tail)
    with open(path / "md.idx", "r+b") as file:
        os.pwrite(file.fileno(), b"\1", 39)
    write({"x": [2], "y": 3}, append=True)
    assert (values(path), values(path, "y")) == ([[1], [2]], [3])


def test_a_second_writer_is_refused(path, put):
    with open_writer(path) as writer:
        put(writer, "x", [1])
        writer.end_step()
        for append in (False, True):
            with pytest.raises(operanda.StateError, match="another writer"):
                open_writer(path, append=append)
    assert values(path) == [[1]]


def test_writing_again_deletes_only_bps_files(path, write):
    write({"old": [1]})
    (path / "notes.txt").write_text("mine")
    (path / "data.7").write_text("left over")
    with operanda.open(path) as old:
        assert old["old"][0] == 1
        write({"x": [2]})
        assert old["old"][0] == 1
    assert values(path) == [[2]]
    assert (path / "notes.txt").read_text() == "mine"
    assert not (path / "data.7").exists()


def test_what_is_not_a_data_set_is_never_replaced(path, write):
    path.write_text("a thesis")
    with pytest.raises(operanda.UsageError, match="not a BP data set"):
        write({"x": 1})
    path.unlink()
    path.mkdir()
    (path / "data.1").write_text("measurements")
    with pytest.raises(operanda.UsageError, match="no BP data set"):
        write({"x": 1})
    assert os.listdir(path) == ["data.1"]


def test_older_versions_are_written_as_bp5_with_a_warning(path, put):
    with pytest.warns(operanda.OperandaWarning, match="BP5, not BP4") as caught:
        writer = open_writer(path, "BP4")
    with writer:
        put(writer, "x", 1)
    assert (len(caught), values(path)) == (1, [1])


def test_stats_level_0_stores_no_range(path, write):
    write({"x": [1, 2]}, StatsLevel=0)
    with open_reader(path) as reader:
        assert reader.find(0, "x").extremes() is None


def test_fsync_reaches_every_file_and_the_index_last(path, write, monkeypatch):
    synced, real = [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda fd: (synced.append(os.fstat(fd).st_ino), real(fd)))
    write({"x": [1]})
    assert synced == []
    write({"x": [1]}, Fsync=True)
    assert {file.stat().st_ino for file in (path, *path.iterdir())} <= set(synced)
    assert synced[-2:] == [(path / "md.idx").stat().st_ino] * 2
