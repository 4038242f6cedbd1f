"""From xarray's variables to what is stored, by the CF conventions, as `to_netcdf` has it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from xarray import conventions
from xarray.coding.strings import CharacterArrayCoder, EncodedStringCoder

from operanda.plugin import Array
from operanda_xarray._typing import Variable

PACKING = ("scale_factor", "add_offset", "_Unsigned", "_FillValue", "missing_value")
_NUMBERS = "biufc"
_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def unpacked(variable: Variable) -> Variable:
    """A float variable that is stored as it is, NaN too, so that a bound is in its own units."""
    plain = variable.copy(deep=False)
    plain.encoding = {k: v for k, v in plain.encoding.items() if k not in (*PACKING, "dtype")}
    if "missing_value" in plain.attrs and "_FillValue" not in plain.attrs:
        plain.encoding["_FillValue"] = None  # Or xarray would add NaN as a second mark.
    return plain


def leave_room_for_later_times(variable: Variable) -> None:
    """Left to itself, xarray picks the coarsest unit that suits the first steps."""
    kind = variable.dtype.kind
    is_cftime = kind == "O" and variable.size and hasattr(variable.values.flat[0], "calendar")
    if (kind in "mM" or is_cftime) and "units" not in variable.encoding:
        unit = _UNITS["us" if is_cftime else np.datetime_data(variable.dtype)[0]]
        units = unit if kind == "m" else f"{unit} since 1970-01-01"
        variable.encoding |= {"units": units, "dtype": np.dtype(np.int64)}


def with_times_encoded(variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """Times and text are encoded whole, since their units and lengths depend on all values."""
    whole = {
        name: Variable(variable.dims, variable.values, variable.attrs, variable.encoding)
        for name, variable in variables.items()
        if variable.dtype.kind not in _NUMBERS
    }
    encoded: dict[str, Variable] = conventions.cf_encoder(whole, {})[0]
    for variable in encoded.values():
        variable.encoding = {k: v for k, v in variable.encoding.items() if k == "char_dim_name"}
        if "_FillValue" not in variable.attrs:
            variable.encoding["_FillValue"] = None
    return {**variables, **encoded}


def is_text(variable: Variable) -> bool:
    if variable.dtype.kind == "O":
        return all(isinstance(item, str) for item in variable.values.flat)
    return variable.dtype.kind in "UT"


def as_characters(variable: Variable) -> Variable:
    """Strings as single bytes along one more axis."""
    if is_text(variable):
        variable = variable.copy(data=np.array(variable.values.tolist(), str))
    elif variable.dtype.kind == "O" and all(isinstance(i, bytes) for i in variable.values.flat):
        variable = variable.copy(data=variable.values.astype(bytes))
    for coder in (EncodedStringCoder(allows_unicode=False), CharacterArrayCoder()):  # type: ignore[no-untyped-call]
        variable = coder.encode(variable)
    return variable


def encoded(part: Variable, name: str) -> tuple[Array, dict[str, Any]]:
    """The stored values and attributes of any part of a variable."""
    part = part.compute()
    if part.dtype.kind in _NUMBERS:
        part = conventions.encode_cf_variable(part, name=name)
    values = part.values
    if values.dtype == "S1":
        values = values.view(np.int8)
    elif values.dtype == np.float16:
        values = values.astype(np.float32)
    return values.astype(values.dtype.newbyteorder("="), copy=False), part.attrs
