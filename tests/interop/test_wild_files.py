"""Data sets that other people wrote, with many releases of ADIOS on many machines."""

import numpy as np
import pytest

import operanda

# The adios2 wheel, which made the records, cannot read these. Their twins hold the same data.
TWINS = {
    "adios2/archive/Attribute.i386.bp5.bp": "adios2/archive/Attribute.2.10.bp5.npz",
    "adios2/archive/Common.i386.bp5.bp": "adios2/archive/Common.2.10.bp5.npz",
}
# Only the metadata of this one was published.
WITHOUT_DATA = "adios2/matlab/xgc.mesh.bp"


@pytest.fixture(scope="module")
def data_sets(wild):
    """Each data set's record, or None, by its path."""
    folder = wild / "bp"
    records = {
        path: folder / TWINS.get(path.relative_to(folder).as_posix(), path.with_suffix(".npz"))
        for path in sorted(folder.rglob("*.bp"))
    }
    return {path: record if record.exists() else None for path, record in records.items()}


@pytest.fixture
def take(wild, snapshot):
    return lambda name: snapshot.take(operanda, str(wild / "bp" / name))


def test_data_sets_match_their_records(data_sets, snapshot, take):
    recorded = {path: record for path, record in data_sets.items() if record}
    wrong = {}
    for path, record in recorded.items():
        try:
            wrong[path] = snapshot.differences(take(path), dict(np.load(record)))[:5]
        except operanda.Error as error:
            wrong[path] = error
    assert recorded
    assert {path: found for path, found in wrong.items() if found} == {}


def test_the_others_read_whole(wild, data_sets, take):
    others = {path for path, record in data_sets.items() if not record}
    others.remove(wild / "bp" / WITHOUT_DATA)
    assert others
    assert [path for path in others if not take(path)] == []


def test_missing_subfiles_are_named(wild, take):
    with operanda.open(wild / "bp" / WITHOUT_DATA) as data:
        assert len(data) == 21
    with pytest.raises(operanda.StorageError, match=r"xgc\.mesh\.bp\.dir/xgc\.mesh\.bp\.0"):
        take(WITHOUT_DATA)


@pytest.mark.parametrize("operator", ["blosc", "bzip2"])
def test_operators_of_adios_2_7(take, operator):
    found = take(f"adios2/compressed_{operator}_271.bp")
    np.testing.assert_array_equal(found["a@0"], np.zeros((100, 200)), strict=True)


def test_format_version_1(take):
    found = take("adios1/arrays.bp")
    assert (found["NX@0"], found["NY@0"]) == (10, 100)
    np.testing.assert_array_equal(found["var_int_1Darray@0#0"], np.arange(10))
    np.testing.assert_allclose(found["var_double_2Darray@0#0"].ravel(), np.arange(1000) / 100)


def test_a_fortran_mesh_of_adios_1(take):
    found = take("adios1/xgc.mesh.bp")
    nodes = found["n_n@0"]
    assert found["attribute://nnodes"] == nodes
    assert found["/coordinates/values@0#0"].shape == (nodes, 2)
    assert found["/cell_set[0]/node_connect_list@0#0"].max() == nodes - 1
