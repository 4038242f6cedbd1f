"""Damage is found, and never read as data. OPERANDA_DAMAGES sets how many copies are tried."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import operanda
from operanda.plugin import open_reader
from operanda_cli import main

HERE = Path(__file__).parent
DAMAGES = int(os.environ.get("OPERANDA_DAMAGES", 120))


def overwrite(file, at, data):
    with open(file, "r+b") as opened:
        opened.seek(at, os.SEEK_END if at < 0 else os.SEEK_SET)
        opened.write(data)


def contents(path):
    return {file.name: file.read_bytes() for file in path.iterdir()}


def write_steps(path, steps=3, library=operanda):
    with library.Stream(str(path), "w") as stream:
        for _ in stream.steps(steps):
            stream.write("x", np.full(1000, stream.current_step() + 1.0), [1000], [0], [1000])
            stream.write("n", np.array(stream.current_step() + 1))


def test_our_file_never_gives_wrong_data(sample, run_here):
    outcomes = json.loads(run_here(HERE / "damage.py", sample, DAMAGES, timeout=3600).stdout)
    print(outcomes)
    assert outcomes["reported, the rest is salvaged"] > DAMAGES / 2


def test_a_file_without_checksums_gives_data_or_an_error(path, run_here):
    for mode in "wa":
        run_here(HERE / "sample.py", "adios2", path, mode)
    outcomes = json.loads(run_here(HERE / "damage.py", path, DAMAGES, timeout=3600).stdout)
    print(outcomes)
    assert outcomes["reported"] > DAMAGES / 4


@pytest.mark.parametrize("length", [24, 100])
def test_a_step_whose_end_is_zeros_is_not_taken_for_one_without_checksums(path, length):
    write_steps(path)
    overwrite(path / "md.0", -length, bytes(length))
    with open_reader(path) as reader:
        assert reader.read_whole(1, "n") == 2
        with pytest.raises(operanda.CorruptError, match="step 2.*md.0"):
            reader.read_whole(2, "n")
        with pytest.warns(operanda.OperandaWarning, match="not listed"):
            assert list(reader.steps_of("n")) == [0, 1, 2]


def test_steps_cut_from_the_metadata_keep_their_own_variables(sample):
    os.truncate(sample / "md.0", (sample / "md.0").stat().st_size // 4)
    with operanda.open(sample) as data:
        with pytest.warns(operanda.OperandaWarning, match="md.0"):
            steps = {name: list(data[name].steps) for name in ("tiled", "large", "late")}
        with pytest.raises(operanda.CorruptError, match="step 5.*md.0"):
            data["late"][0]
    assert steps == {"tiled": [0, 1, 3, 4, 5], "large": [1, 4], "late": [5]}


def test_damaged_attributes_cost_a_salvage_no_later_step(sample, tmp_path, capsys):
    overwrite(sample / "md.0", (sample / "md.0").read_bytes().rindex(b"m/s"), b"k")
    assert main(["convert", "--salvage", str(sample), str(tmp_path / "rest.bp")]) == 0
    with operanda.open(tmp_path / "rest.bp") as rest:
        assert rest["step"][:].tolist() == [1, 2, 3, 4, 5]
        assert "attributes" in rest.attrs["salvage_losses"][0]


@pytest.mark.parametrize("share", [0, 0.5])
@pytest.mark.parametrize("name", ["data.0", "md.0", "mmd.0", "md.idx"])
def test_appending_to_a_cut_file_is_refused_and_changes_nothing(path, name, share):
    write_steps(path)
    os.truncate(path / name, int(share * (path / name).stat().st_size))
    before = contents(path)
    with pytest.raises(operanda.CorruptError, match=f"cannot append.*{name}"):
        operanda.Stream(path, "a")
    assert contents(path) == before


def test_an_index_that_is_empty_or_gone_is_not_an_empty_data_set(path):
    write_steps(path)
    os.truncate(path / "md.idx", 0)
    with pytest.raises(operanda.CorruptError, match="md.idx is cut short"):
        operanda.open(path)
    (path / "md.idx").unlink()
    before = contents(path)
    with pytest.raises(operanda.CorruptError, match="md.idx is missing"):
        operanda.Stream(path, "a")
    assert contents(path) == before


def test_append_after_steps_drops_a_step_whose_data_is_cut(path):
    write_steps(path)
    os.truncate(path / "data.0", 20_000)
    io = operanda.Adios().declare_io("resume")
    io.set_parameters({"AppendAfterSteps": -2})
    with operanda.Stream(io, path, "a") as stream:
        stream.write("x", np.full(1000, 9.0))
    with operanda.open(path) as data:
        assert data["x"][:, -1].tolist() == [1, 2, 9]


def test_a_reader_of_a_replaced_data_set_never_gets_the_new_values(path):
    write_steps(path)
    with operanda.open(path) as old:
        shutil.rmtree(path)
        with operanda.Stream(path, "w") as stream:
            stream.write("x", np.full(1000, 9.0))
        with pytest.raises(operanda.CorruptError, match="checksum"):
            old["x"][0]
