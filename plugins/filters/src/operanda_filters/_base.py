"""What the operators share. A payload is a CRC-32, then the filter's own stream."""

import math
import zlib
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from operanda.plugin import (
    COMPLEX,
    FLOATS,
    Array,
    CorruptError,
    Cursor,
    Declined,
    DType,
    Operator,
    Shape,
    WorkerError,
    pack_dims,
    real_parts,
    run_in_worker,
)

_LIBRARY = "operanda_filters._library"
_NEVER_SHRINKS_BYTES = 256
_LARGEST_CHUNK_BYTES = 2**31 - 1


class FilterOperator(Operator):
    dtypes = (*FLOATS, *COMPLEX)
    lossy = True
    tile_bytes = 2**22

    filter_class: ClassVar[str]
    """Its name in hdf5plugin."""
    layout_options: ClassVar[dict[str, Any]] = {}
    """The filter's options that decoding needs too."""

    @abstractmethod
    def chunk_shape(self, shape: Shape, dtype: DType) -> Shape:
        """A shape that the filter takes, with room for the array's real numbers."""

    @abstractmethod
    def quality_options(self, chunk: Array) -> dict[str, Any]:
        """The filter's options that say how much it may lose."""

    def encode(self, array: Array) -> bytes:
        if array.nbytes <= _NEVER_SHRINKS_BYTES:
            raise Declined
        if array.nbytes > _LARGEST_CHUNK_BYTES:
            raise Declined(f"{self.name} takes blocks of under 2 GiB")
        dims, values = self.chunk_shape(array.shape, array.dtype), real_parts(array).reshape(-1)
        if padding := math.prod(dims) - values.size:
            values = np.pad(values, (0, padding), "edge")
        chunk = values.reshape(dims)
        options = self.layout_options | self.quality_options(chunk)
        try:
            stream = run_in_worker(f"{_LIBRARY}:compress", chunk, self.filter_class, options).data
        except WorkerError as error:
            raise Declined(f"{self.name} failed on it: {error}") from error
        if stream.nbytes >= array.nbytes:
            raise Declined
        return _checksum(stream, dims).to_bytes(4, "little") + stream

    def decode(self, payload: memoryview, shape: Shape, dtype: DType) -> Array:
        if dtype not in self.dtypes:
            raise CorruptError(f"a block of {self.name} cannot hold {dtype}")
        cursor, dims = Cursor(payload, f"{self.name} block"), self.chunk_shape(shape, dtype)
        checksum, stream = cursor.u32(), cursor.rest()
        # Neither library checks what it reads, so damage must not get as far as them.
        if checksum != _checksum(stream, dims):
            raise CorruptError(f"the {self.name} block is damaged: its checksum does not match")
        real = np.finfo(dtype).dtype
        nbytes = math.prod(shape) * dtype.itemsize
        arguments = self.filter_class, self.layout_options, dims, real.str
        data = np.frombuffer(stream, np.uint8)
        try:
            chunk = run_in_worker(f"{_LIBRARY}:decompress", data, *arguments, nbytes=nbytes)
        except WorkerError as error:
            raise CorruptError(f"the {self.name} block is damaged: {error}") from error
        return chunk.reshape(-1)[: nbytes // real.itemsize]


def less_rounding(limit: float, chunk: Array) -> float:
    """What a filter may be asked for, so that its result is within `limit` once it is rounded."""
    magnitude = max(-float(chunk.min()), float(chunk.max()))
    kind = np.finfo(chunk.dtype)
    return min(max(limit - magnitude * float(kind.eps), limit / 2), float(kind.max) / 4)


def _checksum(stream: memoryview, dims: Shape) -> int:
    return zlib.crc32(stream, zlib.crc32(pack_dims(dims)))
