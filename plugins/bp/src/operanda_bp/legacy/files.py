"""Reading bytes and boxes from a file, with every range held against the file's length."""

import math
import os
import stat
from pathlib import Path
from typing import Self

import numpy as np

from operanda.plugin import Array, CorruptError, DType, Shape, StorageError, byte_view

_LARGEST_SCRATCH = 2**22


class File:
    """A file that is open for one task. A data set may have more subfiles than a process may."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            # Without O_NONBLOCK, a named pipe in a subfile's place would hang the reader.
            self._descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        except OSError as error:
            raise StorageError.of(f"open {path}", error) from error
        status = os.fstat(self._descriptor)
        self.size = status.st_size if stat.S_ISREG(status.st_mode) else 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        os.close(self._descriptor)

    def require(self, offset: int, length: int) -> None:
        if offset < 0 or offset + length > self.size:
            raise CorruptError(
                f"{self.path} has {self.size} bytes, but bytes {offset} to {offset + length} are "
                "needed: it is cut short, or the metadata is damaged"
            )

    def read(self, offset: int, length: int) -> bytes:
        self.require(offset, length)
        data = bytearray(length)
        self._fill(memoryview(data), offset)
        return bytes(data)

    def read_box(self, offset: int, shape: Shape, dtype: DType, start: Shape, out: Array) -> None:
        """Fill `out` from `start` in the array of `shape` that lies at `offset`."""
        self.require(offset, math.prod(shape) * dtype.itemsize)
        strides = tuple(math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape)))
        first = offset + sum(at * stride for at, stride in zip(start, strides, strict=True))
        self._gather(first, strides, dtype, out)

    def _gather(self, first: int, strides: Shape, dtype: DType, out: Array) -> None:
        span = dtype.itemsize + sum((n - 1) * s for n, s in zip(out.shape, strides, strict=True))
        if span == out.nbytes and out.flags.c_contiguous and dtype == out.dtype:
            self._fill(byte_view(out), first)
        elif span <= _LARGEST_SCRATCH:
            scratch = np.empty(span, np.uint8)
            self._fill(scratch.data, first)
            out[...] = np.ndarray(out.shape, dtype, scratch, strides=strides)
        elif rows := _LARGEST_SCRATCH // strides[0]:
            for row in range(0, len(out), rows):
                self._gather(first + row * strides[0], strides, dtype, out[row : row + rows])
        else:
            for row in range(len(out)):
                self._gather(first + row * strides[0], strides[1:], dtype, out[row])

    def _fill(self, buffer: memoryview, offset: int) -> None:
        while buffer:
            try:
                count = os.preadv(self._descriptor, [buffer], offset)
            except OSError as error:
                raise StorageError.of(f"read {self.path}", error) from error
            if not count:
                raise CorruptError(f"{self.path} shrank while it was being read")
            buffer, offset = buffer[count:], offset + count
