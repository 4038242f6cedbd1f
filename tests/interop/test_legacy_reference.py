"""The BP3 and BP4 reference files, whole and damaged."""

import os
import random
import shutil

import numpy as np
import pytest

import operanda
from operanda.plugin import open_reader

NAMES = ["bp3-shapes", "bp4-shapes", "bp3-operators", "bp4-operators"]
LARGEST_READ = 64


@pytest.mark.parametrize("name", NAMES)
def test_snapshot(reference, snapshot, name):
    found = snapshot.take(operanda, str(reference / f"{name}.bp"))
    assert snapshot.differences(found, dict(np.load(reference / f"{name}.npz"))) == []


@pytest.mark.parametrize("name", NAMES[2:])
def test_boxes_and_names_of_operated_blocks(reference, name):
    expected = np.load(reference / f"{name}.npz")
    with open_reader(reference / f"{name}.bp") as reader:
        for variable, stored in reader.variables(0).items():
            assert reader.operators_of(stored, 0) == (variable.removesuffix("_field"),)
            assert 0 < stored.stored_bytes < stored.nbytes
            rank = len(stored.shape)
            box = reader.read(stored, (2,) * rank, (3,) * rank)
            np.testing.assert_array_equal(box, expected[f"{variable}@0"][(slice(2, 5),) * rank])


def copy_of(reference, name, folder):
    """A writable copy of a data set, and its files with the metadata first."""
    for source in reference.glob(f"{name}.bp*"):
        for file in source.iterdir() if source.is_dir() else [source]:
            target = folder / file.relative_to(reference)
            target.parent.mkdir(exist_ok=True)
            shutil.copyfile(file, target)
    files = sorted(file for file in folder.rglob("*") if file.is_file())
    return folder / f"{name}.bp", sorted(files, key=is_data)


def is_data(file):
    return file.name.startswith("data.") or file.parent.suffix == ".dir"


def read_all(path):
    """Each block's corner by (step, name, block), and the errors met on the way."""
    found, errors = {}, []
    try:
        with open_reader(path) as reader:
            for step in range(reader.step_count()):
                reader.attributes(step)
                for name in reader.variables(step):
                    try:
                        stored = reader.find(step, name)
                        for block in range(stored.block_count):
                            count = [min(n, LARGEST_READ) for n in stored.block_box(block)[1]]
                            found[step, name, block] = reader.read(stored, None, count, block=block)
                    except operanda.Error as error:
                        errors.append(str(error))
    except operanda.Error as error:
        errors.append(str(error))
    return found, errors


@pytest.mark.parametrize("name", NAMES)
def test_changed_metadata_gives_data_or_an_error(reference, tmp_path, name):
    path, files = copy_of(reference, name, tmp_path)
    rng, refused = random.Random(name), 0
    for _ in range(30):
        file = rng.choice([file for file in files if not is_data(file)])
        whole = file.read_bytes()
        changed = bytearray(whole)
        for _ in range(rng.choice([1, 1, 4])):
            changed[rng.randrange(len(whole))] = rng.choice([0, 1, 127, 255, rng.randrange(256)])
        file.write_bytes(changed)
        refused += bool(read_all(path)[1])
        file.write_bytes(whole)
    assert refused > 3


@pytest.mark.parametrize("name", NAMES[:2])
def test_a_cut_file_invents_nothing_and_is_named(reference, tmp_path, name):
    path, files = copy_of(reference, name, tmp_path)
    expected, errors = read_all(path)
    assert errors == []
    for file in files:
        whole = file.read_bytes()
        for size in 0, len(whole) // 2:
            file.write_bytes(whole[:size])
            found, errors = read_all(path)
            assert len(found) < len(expected)
            assert all(np.array_equal(array, expected[key]) for key, array in found.items())
            # An index cut between two rows is that of a shorter run.
            assert errors or (file.name, size % 64) == ("md.idx", 0)
            assert all(file.name in error for error in errors)
        file.write_bytes(whole)


def test_a_pipe_in_place_of_a_subfile_does_not_hang(reference, tmp_path):
    path, _ = copy_of(reference, "bp4-shapes", tmp_path)
    (path / "data.1").unlink()
    os.mkfifo(path / "data.1")
    found, errors = read_all(path)
    assert found and errors and all("data.1" in error for error in errors)


def test_steps_cannot_share_their_metadata(reference, tmp_path):
    path, _ = copy_of(reference, "bp4-shapes", tmp_path)
    index = (path / "md.idx").read_bytes()
    (path / "md.idx").write_bytes(index + bytes([4]) + index[65:128])
    found, errors = read_all(path)
    assert {step for step, _, _ in found} == {0, 1, 2}
    assert len(errors) == 1 and "step 3: its row in" in errors[0]
