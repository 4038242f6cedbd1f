"""The data files: array bytes, held against their checksums before anything else sees them."""

import math
import os

import numpy as np
from xxhash import xxh3_64_intdigest

from operanda.plugin import Array, Bytes, CorruptError, DType, Shape, StateError, read_box
from operanda_bp._files import File
from operanda_bp._format.checks import SEGMENT_BYTES, segment_hashes

_MOST_OPEN = 64


class DataFiles:
    """A data set may have more files than a process may hold open."""

    def __init__(self, folder: str, stem: str = "data") -> None:
        self._folder, self._stem = folder, stem
        self._open: dict[int, File] = {}
        self._closed = False

    def __getitem__(self, number: int) -> File:
        file = self._open.get(number)
        if file is None:
            if self._closed:
                raise StateError(f"{self._folder} is closed")
            if len(self._open) >= _MOST_OPEN:
                self._open = {}
            file = self._open[number] = File(os.path.join(self._folder, f"{self._stem}.{number}"))
        return file

    def close(self) -> None:
        self._open, self._closed = {}, True


def _damaged(file: File) -> CorruptError:
    return CorruptError(f"the data fails its checksum: {file.path} is damaged")


def read_operated(file: File, position: int, size: int, checksum: int | None) -> Bytes:
    file.require(position, size)
    block = np.empty(size, np.uint8).data
    file.fill(position, [block])
    if checksum is not None and xxh3_64_intdigest(block) != checksum:
        raise _damaged(file)
    return block


def read_plain(
    file: File,
    position: int,
    shape: Shape,
    dtype: DType,
    checksums: Array | None,
    start: Shape,
    out: Array,
) -> None:
    """Fill `out` from `start` in the block at `position`. `checksums` begins with the block's."""
    size = math.prod(shape) * dtype.itemsize
    if size > file.size:
        file.require(position, size)

    def fill(at: int, buffer: memoryview) -> None:
        if checksums is None:
            file.fill(position + at, [buffer])
            return
        first, end = at // SEGMENT_BYTES, at + len(buffer)
        before, after = at % SEGMENT_BYTES, min(-end % SEGMENT_BYTES, size - end)
        edges = np.empty(before + after, np.uint8).data
        buffers = [edges[:before], buffer, edges[before:]]
        file.fill(position + at - before, buffers)
        found = segment_hashes(buffers)
        if found != checksums[first : first + len(found)].tolist():
            raise _damaged(file)

    strides = [math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape))]
    read_box(fill, strides, dtype, start, out, parallel=True)
