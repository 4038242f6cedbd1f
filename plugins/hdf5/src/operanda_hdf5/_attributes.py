"""Attributes, from HDF5's forms to ours and back."""

from collections.abc import Callable, Collection
from typing import Any

import h5py
import numpy as np

from operanda.plugin import AttributeValue, UsageError, as_attribute
from operanda_hdf5._files import text


def read_attributes(
    item: Any, hidden: Collection[str], remark: Callable[[str], None], *, netcdf: bool = False
) -> dict[str, AttributeValue]:
    """Those of `item` that are not `hidden`. NetCDF has no scalars: one element stands for one."""
    found: dict[str, AttributeValue] = {}
    for name in item.attrs:
        if name in hidden:
            continue
        try:
            value = item.attrs[name]
            found[text(name)] = _converted(value, netcdf)
        except (UsageError, TypeError):
            remark(f"attribute {name!r} is left out: it is neither text nor numbers")
            continue
        if np.ndim(value) > 1:
            remark(f"attribute {name!r} of shape {np.shape(value)} is flattened")
    return found


def _converted(value: Any, netcdf: bool) -> AttributeValue:
    if isinstance(value, h5py.Empty):
        if value.dtype.kind == "S":
            return ""
        value = np.empty(0, value.dtype)
    if isinstance(value, str | bytes):
        return text(value)
    array = np.asarray(value)
    if netcdf and array.size == 1:
        array = array.reshape(())
    if array.dtype.kind in "SO":
        items = array.reshape(-1).tolist()
        if not all(isinstance(item, str | bytes) for item in items):
            raise TypeError
        return list(map(text, items)) if array.ndim else text(items[0])
    if array.dtype.kind == "b" or array.dtype.name == "float16":
        array = array.astype("i1" if array.dtype.kind == "b" else "f4")
    return as_attribute(array)


def write_attribute(item: Any, name: str, value: AttributeValue) -> None:
    """One string has a fixed length, as both ADIOS2 and NetCDF write it."""
    if isinstance(value, str):
        item.attrs.create(name, fixed_strings([value]).reshape(()))
    elif isinstance(value, list):
        item.attrs.create(name, fixed_strings(value))
    else:
        item.attrs.create(name, value)


def fixed_strings(texts: Collection[str]) -> Any:
    encoded = [item.encode(errors="surrogateescape") for item in texts]
    width = max(map(len, encoded), default=0) or 1
    plain = all(item.isascii() for item in encoded)
    return np.array(encoded, h5py.string_dtype("ascii" if plain else "utf-8", width))
