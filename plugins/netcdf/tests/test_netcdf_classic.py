"""Classic files that the NetCDF library wrote."""

import random

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import operanda
from operanda.plugin import DIMENSIONS, STEP_DIMENSION, CorruptError, UnsupportedError, open_writer

FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
CUBE = np.arange(30).reshape(2, 3, 5)


def make(folder, kind=FORMATS[0], types=("i1", "i2", "f8"), records=2):
    path = folder / "data.nc"
    with netCDF4.Dataset(path, "w", format=kind) as nc:
        for name, length in {"t": None, "y": 3, "x": 5}.items():
            nc.createDimension(name, length)
        nc.title, nc.levels = "°C", np.int16([1, 2, 3])
        nc.createVariable("word", "S1", ("y",))[:] = list("abc")
        nc.createVariable("scalar", "f4")[...] = 2.5
        for name in types:
            variable = nc.createVariable(name, name, ("t", "y", "x"), fill_value=7)
            variable[:records] = CUBE[:records]
            variable.scale_factor = 0.5
    return path


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("types", [("i1",), ("i1", "i2", "i4", "f4", "f8")])
def test_raw_values_attributes_and_steps(tmp_path, kind, types):
    with operanda.open(make(tmp_path, kind, types)) as run:
        assert (run.steps, run.attrs["title"], run.attrs["levels"].tolist()) == (2, "°C", [1, 2, 3])
        assert (run["word"][:].tobytes(), run["scalar"][:].tolist()) == (b"abc", [2.5])
        for name in types:
            assert_array_equal(run[name][:, 1:, 2:4], CUBE[:, 1:, 2:4].astype(name), strict=True)
            axes = {DIMENSIONS: ["y", "x"], STEP_DIMENSION: "t"}
            assert run[name].attrs == {"_FillValue": 7, "scale_factor": 0.5, **axes}


def test_step_dimension_may_be_chosen(tmp_path):
    with operanda.open(make(tmp_path), StepDimension="y") as run:
        assert (run["word"].shape, run["f8"].shape) == ((3,), (1, 2, 3, 5))


def test_no_records(tmp_path):
    with operanda.open(make(tmp_path, records=0)) as run:
        assert (run["f8"][0].shape, run["f8"].attrs[DIMENSIONS]) == ((0, 3, 5), ["t", "y", "x"])


def test_cut_file_is_never_read_as_zeros(tmp_path):
    path = make(tmp_path)
    data = path.read_bytes()
    for length in range(4, len(data), 7):
        path.write_bytes(data[:length])
        with pytest.raises(CorruptError, match="data.nc"):
            operanda.open(path)


@pytest.mark.parametrize("kind", FORMATS)
def test_damaged_header_gives_data_or_our_error(tmp_path, kind):
    path, rng, refused = make(tmp_path, kind), random.Random(0), 0
    data = path.read_bytes()
    for _ in range(200):
        damaged = bytearray(data)
        damaged[rng.randrange(4, 480)] = rng.choice([0, 1, 127, 255])
        path.write_bytes(damaged)
        try:
            with operanda.open(path) as run:
                assert all(variable[-1].nbytes < len(data) for variable in run.values())
        except operanda.Error:
            refused += 1
    assert refused > 20


def test_append_is_refused(tmp_path):
    with pytest.raises(UnsupportedError, match="NetCDF 3"):
        open_writer(make(tmp_path), append=True)
