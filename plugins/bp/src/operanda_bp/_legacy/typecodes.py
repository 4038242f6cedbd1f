"""The element types of BP3 and BP4, whose codes differ from BP5's."""

import numpy as np

from operanda.plugin import Array, CorruptError, DType, UnsupportedError

LONG_DOUBLE = 7
STRING = 9
COMPLEX64 = 10
COMPLEX128 = 11
STRING_ARRAY = 12
CHAR = 55

_DTYPES: dict[int, DType] = {
    **{code: np.dtype(f"i{size}") for code, size in ((0, 1), (1, 2), (2, 4), (4, 8), (CHAR, 1))},
    **{code: np.dtype(f"u{size}") for code, size in ((50, 1), (51, 2), (52, 4), (54, 8))},
    5: np.dtype("f4"),
    6: np.dtype("f8"),
    LONG_DOUBLE: np.dtype(np.longdouble),
    COMPLEX64: np.dtype("c8"),
    COMPLEX128: np.dtype("c16"),
}


def dtype_of(code: int) -> DType:
    """The native dtype of a type of number."""
    if code not in _DTYPES:
        raise CorruptError(f"{code} is not the code of a type of number")
    return _DTYPES[code]


def size_of(code: int) -> int:
    return 16 if code == LONG_DOUBLE else dtype_of(code).itemsize


def stored_dtype(code: int, order: str) -> DType:
    """The dtype of the bytes as they lie in the file."""
    dtype = dtype_of(code)
    if code == LONG_DOUBLE and (order == ">" or dtype.itemsize != size_of(code)):
        raise UnsupportedError("its long doubles are in another machine's format")
    return dtype.newbyteorder(">" if order == ">" else "<")


def numbers(raw: bytes, code: int, order: str) -> Array:
    """The elements in `raw`, in native byte order."""
    return np.frombuffer(raw, stored_dtype(code, order)).astype(dtype_of(code))
