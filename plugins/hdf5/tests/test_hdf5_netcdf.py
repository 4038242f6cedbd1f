"""The NetCDF 4 layout, judged by the NetCDF library."""

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import operanda
from operanda.plugin import (
    DIMENSIONS,
    STEP_DIMENSION,
    Kind,
    UnsupportedError,
    UsageError,
    as_attribute,
    make_block,
    open_reader,
    open_writer,
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def writer(path, **options):
    return open_writer(path, "hdf5:Layout=netcdf", **options)


def step(out, variables, attributes=None):
    for name, value in (attributes or {}).items():
        out.put_attribute(name, as_attribute(value))
    for name, data in variables.items():
        array = np.asarray(data)
        out.put(make_block(name, array.dtype, array.shape), array)
    out.end_step()


def test_dimensions_coordinates_and_attributes(path):
    described = {
        f"T/{DIMENSIONS}": ["y", "x"],
        f"T/{STEP_DIMENSION}": "time",
        f"x/{DIMENSIONS}": ["x"],
        "T/units": "°C",
        "T/_FillValue": -9.0,
        "T/flags": ["a", "bc"],
        "/about/title": "",
        "T/none": np.zeros(0, "i2"),
    }
    field = np.arange(6, dtype="f4").reshape(2, 3)
    with writer(path) as out:
        step(out, {"T": field, "x": [1, 2, 4], "time": 0.5, "g/z": 1j, "s": "é"}, described)
        step(out, {"T": field + 1, "time": 1.5, "g/z": 2j, "s": "longer"})
    with netCDF4.Dataset(path, auto_complex=True) as nc:
        assert {name: len(d) for name, d in nc.dimensions.items()} == {"time": 2, "x": 3, "y": 2}
        assert nc.dimensions["time"].isunlimited()
        assert (nc["T"].dimensions, nc["x"].dimensions) == (("time", "y", "x"), ("x",))
        assert_array_equal(nc["T"][:], [field, field + 1])
        assert nc["T"].ncattrs() == ["units", "_FillValue", "flags", "none"]
        assert (nc["T"].units, nc["T"].flags, nc["T"]._FillValue.dtype) == ("°C", ["a", "bc"], "f4")
        assert nc["time"][:].tolist() == [0.5, 1.5]
        assert nc["g/z"][:].tolist() == [1j, 2j]
        assert nc["s"][:].tolist() == ["é", "longer"]
        assert nc["about"].title == ""


def test_steps_that_a_variable_skips_are_missing_not_zero(path):
    with writer(path) as out:
        step(out, {"a": [1.0], "n": [1]})
        step(out, {"b": [2.0]})
    with writer(path, append=True) as out:
        step(out, {"a": [3.0], "n": [3]})
    with netCDF4.Dataset(path) as nc:
        assert_array_equal(nc["a"][:, 0].filled(np.nan), [1, np.nan, 3])
        assert_array_equal(nc["b"][:, 0].filled(np.nan), [np.nan, 2, np.nan])
        assert nc["n"][:, 0].tolist() == [1, None, 3]
    with open_reader(path) as reader:
        assert [reader.steps_of(name) for name in "abn"] == [[0, 2], [1], [0, 2]]
    with netCDF4.Dataset(path, "a") as nc:
        nc["b"][3] = 4
    with operanda.open(path) as run:
        assert run["b"][3, 0] == 4


def test_variable_with_named_axes_gains_steps_when_written_again(path):
    with writer(path) as out:
        step(out, {"T": [1, 2]}, {f"T/{DIMENSIONS}": ["x"], "T/units": "K"})
        step(out, {"T": [3, 4]})
    with netCDF4.Dataset(path) as nc:
        assert (nc["T"].dimensions, nc["T"].ncattrs()) == (("step", "x"), ["units"])
        assert nc["T"][:].tolist() == [[1, 2], [3, 4]]


def test_names_shared_by_variables_and_dimensions(path):
    with writer(path) as out:
        names = {f"{name}/{DIMENSIONS}": ["x"] for name in "ab"}
        step(out, {"x": np.ones((2, 2)), "a": [1, 2], "b": [1, 2, 3], "step": [7, 8]}, names)
    with netCDF4.Dataset(path) as nc:
        assert (nc["a"].dimensions, nc["b"].dimensions) == (("x",), ("x_3",))
        assert (nc["x"].shape, nc["step"][:].tolist()) == ((1, 2, 2), [[7, 8]])


def test_local_array_is_a_variable_for_each_block(path):
    with writer(path) as out:
        for length in (2, 3):
            out.put(make_block("p", "i8", (length,), kind=Kind.LOCAL_ARRAY), np.arange(length))
        out.end_step()
    with netCDF4.Dataset(path) as nc:
        assert [nc[f"p_block{n}"][0].tolist() for n in (0, 1)] == [[0, 1], [0, 1, 2]]


@pytest.mark.parametrize(
    ("bad", "error"), [({"T": [1, 2, 3]}, UnsupportedError), ({"T/x": 1}, UsageError)]
)
def test_refused_step_leaves_nothing(path, bad, error):
    with writer(path) as out:
        step(out, {"T": [1, 2]})
        with pytest.raises(error, match="NetCDF"):
            step(out, {"new": [1.0], **bad})
        step(out, {"T": [3, 4]})
    with netCDF4.Dataset(path) as nc:
        assert (list(nc.variables), list(nc.dimensions)) == (["T"], ["step", "T_dim0"])
        assert nc["T"][:].tolist() == [[1, 2], [3, 4]]


def test_attribute_waits_for_its_variable_and_may_change(path):
    with writer(path) as out:
        step(out, {"a": 1}, {"b/units": "m", **{f"a/k{n}": n for n in range(20)}})
        step(out, {"b": 1}, {"a/k3": "changed"})
        with pytest.warns(operanda.OperandaWarning, match="NAME_"):
            step(out, {"b": 2}, {"b/NAME": "mine"})
    with netCDF4.Dataset(path) as nc:
        assert (nc["b"].units, nc["b"].NAME_, nc["a"].k3, nc.groups) == ("m", "mine", "changed", {})


@pytest.fixture
def made_by_the_library(path):
    with netCDF4.Dataset(path, "w") as nc:
        for name, length in {"t": None, "x": 2, "station": 2, "n": 3}.items():
            nc.createDimension(name, length)
        nc.createVariable("T", ">f4", ("t", "x"), zlib=True, endian="big")[:] = np.ones((3, 2))
        nc.createVariable("short", "i2", ("t", "x"), fill_value=-1)[0] = [4, 5]
        nc.createVariable("station", "S1", ("station", "n"))[:] = [list("abc"), list("de\0")]
        nc.createVariable("n", "i4", ("x",))[:] = [8, 9]
        nc.createVariable("names", str, ("x",))[:] = np.array(["é", "abc"], object)
        nc.createVariable("label", str, ("t",))[0] = "first"
        nc.createVariable("crs", "S1").projection = "flat"
        nc.createGroup("g").createVariable("v", "u8", ("x",))[:] = [1, 2]
        nc["T"].scale_factor = 0.5
        nc["g"].setncattr_string("note", "text")
    return path


def test_reads_what_the_library_wrote(made_by_the_library):
    with operanda.open(made_by_the_library) as run:
        assert set(run) == {"T", "short", "station", "n", "names", "label", "crs", "g/v"}
        assert run["T"].attrs == {"scale_factor": 0.5, STEP_DIMENSION: "t", DIMENSIONS: ["x"]}
        assert_array_equal(run["T"][:], np.ones((3, 2), "f4"), strict=True)
        assert run["short"][:].tolist() == [[4, 5], [-1, -1], [-1, -1]]
        assert run["station"][0].tobytes() == b"abcde\0"
        assert run["station"].attrs == {DIMENSIONS: ["station", "n"]}
        assert run["n"][:].tolist() == [[8, 9]]
        assert run["names"][0].tobytes() == "é\0abc".encode()
        assert run["names"][0, 1, 1:].tobytes() == b"bc"
        assert run["names"].attrs == {"_Encoding": "utf-8", DIMENSIONS: ["x", "string3"]}
        assert run["label"][:].tolist() == ["first", "", ""]
        assert (run["crs"].dtype, run["crs"].attrs["projection"]) == ("i1", "flat")
        assert (run["g/v"].attrs, run.attrs) == ({DIMENSIONS: ["x"]}, {"g/note": "text"})
    with operanda.open(made_by_the_library, StepDimension="none") as run:
        assert (run["T"].shape, run["short"][0, 2, 0]) == ((1, 3, 2), -1)


def test_appends_to_what_the_library_wrote(made_by_the_library):
    with writer(made_by_the_library, append=True) as out:
        assert out.first_step == 3
        step(out, {"T": np.array([4, 6], "f4"), "new": [1, 2, 3]})
    with netCDF4.Dataset(made_by_the_library) as nc:
        assert nc["T"][3].tolist() == [2, 3]
        assert (nc["new"].dimensions, nc["new"][3].tolist()) == (("t", "new_dim0"), [1, 2, 3])
