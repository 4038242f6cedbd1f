"""The filters of a data set, and their registration with HDF5."""

from contextlib import suppress
from typing import Any

import h5py
import hdf5plugin

from operanda.plugin import UnsupportedError

FILTER_NAMES = {
    **{1: "deflate", 2: "shuffle", 3: "fletcher32", 4: "szip", 32000: "lzf"},
    **{number: name for name, number in hdf5plugin.FILTERS.items()},
}

# Importing netCDF4 points HDF5 at that wheel's filters, and hdf5plugin then yields to them. They
# call another copy of HDF5, so setting one up fails. A filter that is in use cannot be replaced.
for _name in ("blosc", "bzip2"):
    if hdf5plugin.get_config().registered_filters.get(_name) == "unknown":
        with suppress(RuntimeError):
            hdf5plugin.register(_name, force=True)


def filter_ids(dataset: Any) -> list[int]:
    properties = dataset.id.get_create_plist()
    return [properties.get_filter(index)[0] for index in range(properties.get_nfilters())]


def require_filters(numbers: list[int]) -> None:
    for number in numbers:
        if not h5py.h5z.filter_avail(number):
            raise UnsupportedError(
                f"it needs HDF5 filter {number}: put that plugin on HDF5_PLUGIN_PATH"
            )
