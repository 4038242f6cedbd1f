"""What our readers give is enough to write the data set again, as xarray sees it."""

import netCDF4
import numpy as np
import xarray

from operanda.plugin import NUMBERS, make_block, open_reader, open_writer
from operanda.testing import EngineSuite


class TestNetcdfEngine(EngineSuite):
    name = "netcdf"
    dtypes = [dtype for dtype in NUMBERS if dtype != np.longdouble]
    lacks = ["changing shapes", "local arrays"]


def copy(source, target):
    with open_reader(source) as reader, open_writer(target) as out:
        for name, value in reader.attributes(-1).items():
            out.put_attribute(name, value)
        for step in range(reader.step_count()):
            for name, stored in reader.variables(step).items():
                block = make_block(name, stored.dtype, stored.shape, is_char=stored.is_char)
                out.put(block, reader.read(stored))
            out.end_step()
    return target


def test_real_files(ferret, tmp_path):
    for source in sorted(ferret.iterdir()):
        target = copy(source, tmp_path / "copy.nc")
        with (
            xarray.open_dataset(source, decode_cf=False) as wanted,
            xarray.open_dataset(target, decode_cf=False) as found,
        ):
            xarray.testing.assert_identical(found, wanted)
            assert found.encoding["unlimited_dims"] == wanted.encoding["unlimited_dims"]


def test_text_scalars_packing_and_groups(tmp_path):
    source = tmp_path / "source.nc"
    variables = {
        "packed": (("time", "station"), [[1.5, np.nan], [2, 3]], {"units": "K"}),
        "flag": ("station", [True, False]),
        "code": ("time", np.array([b"ab", b"c"])),
        "note": ("time", ["é", "long"]),
        "scalar": 3,
        "title": "text",
    }
    times = np.array(["2020-01-01", "2020-02-01"], "M8[ns]")
    data = xarray.Dataset(variables, {"time": times, "station": ["x", "yé"]}, {"list": ["a", "b"]})
    packing = {"packed": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}}
    data.to_netcdf(source, unlimited_dims="time", encoding=packing)
    with netCDF4.Dataset(source, "a") as nc:
        nc.createGroup("g").createVariable("v", "f4", ("time", "station"))[:] = np.eye(2)
        nc["g"].about = "a group"
    target = copy(source, tmp_path / "copy.nc")
    with xarray.open_datatree(source) as wanted, xarray.open_datatree(target) as found:
        xarray.testing.assert_identical(found, wanted)
