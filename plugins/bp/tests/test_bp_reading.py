import os
import shutil
import time

import numpy as np
import pytest

import operanda
from operanda.plugin import Arrival, Outline, make_block, open_reader, open_writer
from operanda.testing import smooth


def change(file, at, mask=0xFF):
    data = bytearray(file.read_bytes())
    data[at] ^= mask
    file.write_bytes(data)


@pytest.fixture
def bytes_read(monkeypatch):
    counts, pread, preadv = [], os.pread, os.preadv
    monkeypatch.setattr(os, "pread", lambda *a: (counts.append(a[1]), pread(*a))[1])
    monkeypatch.setattr(os, "preadv", lambda *a: (counts.append(len(a[1][0])), preadv(*a))[1])
    return counts


def test_random_boxes_of_a_large_plain_array(path, write):
    data, rng = smooth((23, 310, 170)), np.random.default_rng(2)
    write({"x": data})
    with operanda.open(path) as run:
        assert np.array_equal(run["x"][0], data)
        for _ in range(30):
            box = tuple(slice(*sorted(rng.integers(0, n + 1, 2))) for n in data.shape)
            assert np.array_equal(run["x"][(0, *box)], data[box])


def test_a_slice_reads_little(path, write, bytes_read):
    write({"x": np.zeros((64, 256, 256))})
    with operanda.open(path) as run:
        run["x"][0, 3:5, 10:20, 10:20]
    assert 0 < sum(bytes_read) < 300_000


def test_the_last_of_many_steps_is_found_without_reading_the_others(path, write, bytes_read):
    write({"x": [0], "@unit": "m"}, *({"x": [step]} for step in range(1, 500)))
    with operanda.open(path) as run:
        assert (run["x"][-1], len(run["x"]), run.attrs) == (499, 500, {"unit": "m"})
    assert 0 < len(bytes_read) < 30


@pytest.mark.parametrize("checks", [True, False])
def test_variables_and_attributes_that_come_and_go(path, write, checks):
    steps = [{"a": k} | ({"b": k} if k % 3 == 0 else {}) for k in range(8)]
    steps[2]["@n"], steps[5]["@n"] = 1, 2
    write(*steps[:4])
    write(*steps[4:], append=True)
    if not checks:
        (path / "operanda.checks").unlink()
    with open_reader(path) as reader:
        assert reader.names() == ["a", "b"]
        assert (list(reader.steps_of("b")), len(reader.steps_of("c"))) == ([0, 3, 6], 0)
        order = (-1, 0, 2, 1, 4, 5)
        assert [reader.attributes(step).get("n") for step in order] == [2, None, 1, None, 1, 2]


def test_damage_to_a_block_is_named_and_the_rest_reads(path, write):
    write(*({"x": np.full(20_000, step, "f8"), "y": [step]} for step in range(2)))
    change(path / "data.0", 160_008 + 100_000)
    with operanda.open(path) as run:
        with pytest.raises(operanda.CorruptError, match="'x', step 1, block 0.*data.0"):
            run["x"][1]
        assert run["x"][1, :8000].all()
        assert not run["x"][0].any()
        assert run["y"][:].tolist() == [[0], [1]]


def test_a_damaged_operated_block_never_reaches_its_decoder(path, write, operators):
    write({"x": np.arange(4.0)}, operator=operanda.get_operator("reversed"))
    change(path / "data.0", -1)
    with operanda.open(path) as run, pytest.raises(operanda.CorruptError, match="checksum"):
        run["x"][0]


def test_damage_to_one_steps_metadata_spares_the_others(path, write):
    write({"x": [0], "@unit": "m"}, {"x": [1], "y": 1}, {"x": [2]})
    change(path / "md.0", 60)
    with operanda.open(path) as run:
        assert (run["x"][2], run["y"][0], run.attrs) == (2, 1, {"unit": "m"})
        with pytest.raises(operanda.CorruptError, match="step 0.*md.0"):
            run["x"][0]


def test_a_damaged_checksum_file_costs_only_the_checks(path, write):
    write({"x": [1]})
    change(path / "operanda.checks", -1)
    with open_reader(path) as reader:
        with pytest.warns(operanda.OperandaWarning, match="operanda.checks is damaged"):
            assert reader.read_whole(0, "x") == 1
        assert "operanda.checks is damaged" in reader.verify()


@pytest.mark.filterwarnings("ignore::operanda.OperandaWarning")
@pytest.mark.parametrize("name", ["data.0", "md.0", "mmd.0", "md.idx"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_file_that_is_cut_gives_the_values_or_an_error(path, write, name, share):
    write(*({"x": np.full(1000, step + 1.0), "n": step + 1} for step in range(3)))
    os.truncate(path / name, int(share * (path / name).stat().st_size))
    errors = []
    for step in range(3):
        try:
            with open_reader(path, streaming=True) as reader:
                if reader.wait(step, None) is Arrival.ENDED:
                    errors += reader.verify()
                    continue
                assert (reader.read_whole(step, "x") == step + 1).all()
                assert reader.read_whole(step, "n") == step + 1
        except operanda.Error as error:
            errors.append(str(error))
    assert errors
    assert all(name in error for error in errors)


def test_a_reader_follows_the_writer_until_it_closes(path, put):
    with open_writer(path) as writer, open_reader(path, streaming=True) as reader:
        assert reader.wait(0, 0.01) is Arrival.NOT_READY
        put(writer, "x", 1)
        writer.end_step()
        put(writer, "y", 2)
        assert (reader.wait(0, None), reader.wait(1, 0)) == (Arrival.READY, Arrival.NOT_READY)
        assert reader.names() == ["x"]
        writer.close()
        assert (reader.wait(1, None), reader.wait(2, None)) == (Arrival.READY, Arrival.ENDED)
        assert (reader.names(), reader.read_whole(1, "y")) == (["x", "y"], 2)


def test_a_free_lock_ends_the_stream_and_with_no_lock_a_time_out_does(path, tmp_path, put):
    dead = tmp_path / "dead.bp"
    with open_writer(path) as writer:
        put(writer, "x", 1)
        writer.end_step()
        shutil.copytree(path, dead)
    with open_reader(dead, streaming=True) as reader:
        assert reader.wait(1, None) is Arrival.ENDED
    (dead / "operanda.checks").unlink()
    with open_reader(dead, "bp:WriterTimeoutSecs=0.3", streaming=True) as reader:
        assert reader.wait(1, 0) is Arrival.NOT_READY
        time.sleep(0.3)
        with pytest.warns(operanda.OperandaWarning, match="WriterTimeoutSecs"):
            assert reader.wait(1, None) is Arrival.ENDED


def test_select_steps(path, write):
    write(*({"x": [step], "@n": step} for step in range(9)))
    with operanda.open(path, SelectSteps="1 4:n:2") as run:
        assert run["x"][:, 0].tolist() == [1, 4, 6, 8]
    with open_reader(path, "bp:SelectSteps=2:3") as reader:
        assert (reader.attributes(0)["n"], reader.attributes(-1)["n"]) == (2, 3)
    with pytest.raises(operanda.ParameterError, match="ranges such as"):
        operanda.open(path, SelectSteps="1-4")


def test_flattened_steps(path):
    with open_writer(path, "bp:FlattenSteps=on") as writer:
        for step in range(3):
            writer.put(make_block("x", "i8", [1], shape=[3], start=[step]), np.array([step + 1]))
            writer.end_step()
    with operanda.open(path) as run:
        assert run["x"][:].tolist() == [[1, 2, 3]]
    with operanda.open(path, IgnoreFlattenSteps=True) as run:
        assert run["x"][:].tolist() == [[1, 0, 0], [0, 2, 0], [0, 0, 3]]


def test_a_column_major_writers_axes_are_reversed(path, write):
    write({"x": np.arange(6).reshape(2, 3)})
    (path / "operanda.checks").unlink()
    change(path / "md.idx", 40, ord("n") ^ ord("y"))
    with operanda.open(path) as run:
        assert run["x"][0].tolist() == [[0, 1], [2, 3], [4, 5]]
    with pytest.raises(operanda.UnsupportedError, match="column-major"):
        write({"x": 1}, append=True)


def test_a_folder_that_is_no_data_set(tmp_path):
    with pytest.raises(operanda.StorageError, match="no md.idx"):
        open_reader(tmp_path)
    with pytest.raises(operanda.StorageError, match="No such file"):
        open_reader(tmp_path / "absent.bp", "bp:OpenTimeoutSecs=0.05")


def test_the_quick_listing_agrees_with_the_parsed_variables(path, write):
    arrays = {"a": [3, 1], "nan": [np.nan, 2.0], "none": np.zeros(0), "c": [1j], "u": np.uint8([9])}
    write(arrays | {"v": 2.5, "s": "text"})
    with open_reader(path) as reader:
        assert reader.outlines(0) == {n: Outline.of(s) for n, s in reader.variables(0).items()}
