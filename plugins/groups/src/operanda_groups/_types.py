"""ADIOS 1's type names, and how a program's values become those types."""

from typing import Any

import numpy as np

from operanda.plugin import STRING, Array, DType, UsageError, as_array, as_attribute
from operanda_groups._model import Var

_SPELLINGS = {
    "i1": ("byte", "integer*1"),
    "i2": ("short", "integer*2"),
    "i4": ("integer", "int", "integer*4"),
    "i8": ("long", "long long", "integer*8"),
    "u1": ("unsigned byte", "unsigned integer*1"),
    "u2": ("unsigned short", "unsigned integer*2"),
    "u4": ("unsigned integer", "unsigned int", "unsigned integer*4"),
    "u8": ("unsigned long", "unsigned long long", "unsigned integer*8"),
    "f4": ("real", "float", "real*4"),
    "f8": ("double", "double precision", "long float", "real*8"),
    "g": ("long double", "real*16"),
    "c8": ("complex", "complex*8"),
    "c16": ("double complex", "complex*16"),
}
TYPES: dict[str, DType] = {
    **{name: np.dtype(code) for code, names in _SPELLINGS.items() for name in names},
    "string": STRING,
}
_WIDER_KINDS = {"i": "iufc", "u": "iufc", "f": "fc", "c": "c"}


def checked(var: Var, value: Any) -> Array:
    """`value` as an array that converts to the var's type and keeps its meaning. Not a copy."""
    if var.dtype is STRING:
        text = value.decode(errors="surrogateescape") if isinstance(value, bytes) else value
        if not isinstance(text, str):
            raise UsageError(f"{var.name!r} is a string, but was given {type(value).__name__}")
        return np.array(as_attribute(text))
    array = _numbers(value)
    if not var.dimensions:
        if array.size != 1:
            raise UsageError(
                f"{var.name!r} has no dimensions at {var.where}, but was given shape {array.shape}"
            )
        array = array.reshape(())
    if array.dtype == np.uint8 and var.dtype == np.int8:
        return array.view(np.int8)  # ADIOS 1's byte is raw memory.
    if array.size and not _fits(array, var.dtype):
        raise UsageError(
            f"{var.name!r} is {var.dtype} at {var.where}, "
            f"which cannot hold these {array.dtype.name} values"
        )
    return array


def _numbers(value: Any) -> Array:
    if isinstance(value, bytes | bytearray):
        return np.frombuffer(value, np.uint8)
    if isinstance(value, bool) or getattr(value, "dtype", None) is np.dtype(bool):
        return np.asarray(value).view(np.uint8)
    return as_array(value)


def _fits(array: Array, dtype: DType) -> bool:
    whole_scalar = array.ndim == 0 and array.dtype.kind == "f" and float(array).is_integer()
    if dtype.kind not in _WIDER_KINDS.get(array.dtype.kind, "") and not whole_scalar:
        return False
    if dtype.kind not in "iu" or np.can_cast(array.dtype, dtype):
        return True
    return np.iinfo(dtype).min <= int(array.min()) and int(array.max()) <= np.iinfo(dtype).max
