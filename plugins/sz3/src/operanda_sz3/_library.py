"""The calls to pysz. Only worker processes import this: pysz holds the GIL, and SZ3 can crash."""

import math

import numpy as np
from pysz import sz, szConfig

from operanda.plugin import Array

# Errors spread evenly up to a limit have an RMS of the limit over this; SZ3 assumes as much.
_EVEN_SPREAD = math.sqrt(3)
_MARGIN = 0.99
_ATTEMPTS = 2


def compress(array: Array, limit: float) -> Array:
    """A stream that keeps every element within `limit`; empty if the array is too small."""
    config = szConfig()
    # SZ3 checks each error as rounded to the array's type, which may hide a slight excess.
    config.absErrorBound = limit * (1 - 2 * float(np.finfo(array.dtype).eps))
    try:
        return np.asarray(sz.compress(array, config)[0])
    except ValueError as error:
        # pysz 1.0.3 offers SZ3 twice the input's size, and SZ3 wants 4 KiB more than the input.
        if "not large enough" in str(error):
            return np.empty(0, np.uint8)
        raise


def compress_to_rms(array: Array, rms: float) -> Array:
    """A stream whose root mean square error over the finite elements is at most `rms`."""
    finite = np.isfinite(array)
    limit = rms * _EVEN_SPREAD * _MARGIN
    for _ in range(_ATTEMPTS):
        stream = compress(array, limit)
        if not stream.size:
            return stream
        decoded = decompress(stream, array.dtype.str, list(array.shape))
        errors = np.subtract(
            decoded, array, dtype=np.float64, out=np.zeros(array.shape), where=finite
        )
        errors /= rms
        excess = math.sqrt(np.square(errors, out=errors).sum() / max(1, np.count_nonzero(finite)))
        if excess <= 1:
            return stream
        limit *= _MARGIN**3 / excess
        if not limit > rms:
            break
    return compress(array, rms)


def decompress(stream: Array, dtype: str, shape: list[int]) -> Array:
    return np.asarray(sz.decompress(stream, np.dtype(dtype), tuple(shape))[0])
