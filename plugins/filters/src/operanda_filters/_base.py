"""What the operators share. A payload is a CRC-32, an exponent, and the filter's own stream."""

import math
import struct
import zlib
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from operanda.plugin import (
    COMPLEX,
    FLOATS,
    Array,
    Bytes,
    CorruptError,
    Cursor,
    Declined,
    DType,
    MaxError,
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
# SPERR crashes on values like 1e30, so larger ones than this are scaled down by a power of two.
_LARGEST_EXPONENT = 50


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
    def quality_options(self, tolerance: float | None, magnitude: float) -> dict[str, Any]:
        """The filter's options for how much it may lose. `tolerance` is that of a `MaxError`."""

    def encode(self, array: Array) -> bytes:
        if array.nbytes <= _NEVER_SHRINKS_BYTES:
            raise Declined
        if array.nbytes > _LARGEST_CHUNK_BYTES:
            raise Declined(f"{self.name} takes blocks of under 2 GiB")
        dims, values = self.chunk_shape(array.shape, array.dtype), real_parts(array).reshape(-1)
        if padding := math.prod(dims) - values.size:
            values = np.pad(values, (0, padding), "edge")
        magnitude = max(-float(values.min()), float(values.max()))
        exponent = max(0, math.frexp(magnitude)[1] - _LARGEST_EXPONENT)
        chunk = (np.ldexp(values, -exponent) if exponent else values).reshape(dims)
        tolerance = None
        if isinstance(bound := self.bound(), MaxError):
            # Room for rounding the result to the array's type. Beyond the magnitude, all is lost.
            room = min(magnitude * float(np.finfo(values.dtype).eps), bound.limit / 2)
            tolerance = math.ldexp(min(bound.limit - room, 2 * magnitude or 1.0), -exponent)
        quality = self.quality_options(tolerance, math.ldexp(magnitude, -exponent))
        options = self.layout_options | quality
        try:
            stream = run_in_worker(f"{_LIBRARY}:compress", chunk, self.filter_class, options).data
        except WorkerError as error:
            raise Declined(f"{self.name} failed on it: {error}") from error
        if stream.nbytes >= array.nbytes:
            raise Declined
        body = struct.pack("<H", exponent) + stream
        return struct.pack("<I", _checksum(body, dims)) + body

    def decode(self, payload: memoryview, shape: Shape, dtype: DType) -> Array:
        if dtype not in self.dtypes:
            raise CorruptError(f"a block of {self.name} cannot hold {dtype}")
        cursor, dims = Cursor(payload, f"{self.name} block"), self.chunk_shape(shape, dtype)
        checksum, exponent = cursor.unpack("<IH")
        # Neither library checks what it reads, so damage must not get as far as them.
        if checksum != _checksum(payload[4:], dims):
            raise CorruptError(f"the {self.name} block is damaged: its checksum does not match")
        real = np.finfo(dtype).dtype
        nbytes = math.prod(shape) * dtype.itemsize
        arguments = self.filter_class, self.layout_options, dims, real.str
        data = np.frombuffer(cursor.rest(), np.uint8)
        try:
            chunk = run_in_worker(f"{_LIBRARY}:decompress", data, *arguments, nbytes=nbytes)
        except WorkerError as error:
            raise CorruptError(f"the {self.name} block is damaged: {error}") from error
        values = chunk.reshape(-1)[: nbytes // real.itemsize]
        with np.errstate(over="ignore"):  # The check of the bound finds an overflow.
            return np.ldexp(values, exponent) if exponent else values


def _checksum(body: Bytes, dims: Shape) -> int:
    return zlib.crc32(body, zlib.crc32(pack_dims(dims)))
