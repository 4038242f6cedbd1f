"""Attributes, from HDF5's forms to ours and back."""

from collections.abc import Callable, Collection
from typing import Any

import h5py
import numpy as np

from operanda.plugin import Array, AttributeValue, UsageError, as_attribute
from operanda_hdf5._files import encoded, text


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
        if value.dtype.kind == "O":
            return []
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
    """Strings have a fixed length, as ADIOS2 writes them."""
    if isinstance(value, str):
        value = fixed_strings([value]).reshape(())
    elif isinstance(value, list):
        value = fixed_strings(value)
    item.attrs.create(encoded(name), value)


def write_netcdf_attribute(item: Any, name: str, value: AttributeValue) -> None:
    if isinstance(value, list):
        value = np.array(list(map(encoded, value)), h5py.string_dtype())
    elif isinstance(value, np.ndarray):
        value = value.reshape(-1)
        if name == "_FillValue" and isinstance(item, h5py.Dataset) and item.dtype.kind in "iuf":
            # NetCDF wants it in the variable's type.
            with np.errstate(all="ignore"):
                cast = value.astype(item.dtype)
            value = cast if cast.dtype.kind == "f" or (cast == value).all() else value
    if isinstance(value, np.ndarray) and not value.size:
        item.attrs.create(encoded(name), h5py.Empty(value.dtype))
    else:
        write_attribute(item, name, value)


def fixed_strings(texts: Collection[str]) -> Array:
    items = list(map(encoded, texts))
    width = max(map(len, items), default=0) or 1
    plain = all(item.isascii() for item in items)
    return np.array(items, h5py.string_dtype("ascii" if plain else "utf-8", width))
