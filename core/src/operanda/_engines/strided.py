"""Reading a box of an array that lies uncompressed in a file."""

from collections.abc import Sequence
from typing import IO

import numpy as np

from operanda._errors import CorruptError, StateError, StorageError
from operanda._types import Array, DType, Shape

_LARGEST_READ = 2**22
# Reading across a gap this short costs less than another call.
_SKIPPED_GAP = 2**14


def read_strided(
    file: IO[bytes], offset: int, strides: Sequence[int], dtype: DType, start: Shape, out: Array
) -> None:
    """Fill `out` from `start` in the array of `dtype` at `offset`, with `strides` in bytes.

    It moves the file's position. Unlike a memory map, it raises if the file has been cut.
    """
    if file.closed:
        raise StateError(f"{file.name} is closed")
    if out.size:
        first = offset + sum(at * stride for at, stride in zip(start, strides, strict=True))
        _read(file, first, strides, dtype, out)


def _read(file: IO[bytes], at: int, strides: Sequence[int], dtype: DType, out: Array) -> None:
    reach = [(extent - 1) * stride for extent, stride in zip(out.shape, strides, strict=True)]
    span = sum(reach) + dtype.itemsize
    if any(reach):
        axis = max((a for a in range(out.ndim) if reach[a]), key=strides.__getitem__)
        inner = span - reach[axis]
        if span > _LARGEST_READ or strides[axis] - inner > _SKIPPED_GAP:
            dense = strides[axis] - inner <= _SKIPPED_GAP
            rows = max(1, _LARGEST_READ // 2 // strides[axis]) if dense else 1
            for row in range(0, out.shape[axis], rows):
                part = out[(slice(None),) * axis + (slice(row, row + rows),)]
                _read(file, at + row * strides[axis], strides, dtype, part)
            return
    try:
        file.seek(at)
        data = file.read(span)
    except OSError as error:
        raise StorageError.of(f"read {file.name}", error) from error
    if len(data) < span:
        raise CorruptError(f"{file.name} is cut short: it ends before byte {at + span}")
    out[...] = np.ndarray(out.shape, dtype, data, 0, tuple(strides))
