"""The sz3 operator."""

import math
import platform
from functools import cache
from typing import Self

import numpy as np

from operanda.plugin import (
    COMPLEX,
    FLOATS,
    Array,
    Bound,
    CorruptError,
    Cursor,
    Declined,
    DType,
    MaxError,
    Operator,
    RmsError,
    Shape,
    Summary,
    UnsupportedError,
    WorkerError,
    fold,
    pack_dims,
    pack_dtype,
    real_parts,
    run_in_worker,
)
from operanda_sz3._modes import PARAMETERS, bound_over, chosen_mode
from operanda_sz3._stream import OLDEST_VERSION, Version, check_size, stream_version, version_text

_LIBRARY = "operanda_sz3._library"
_MAX_RANK = 4
_COMMON_HEADER_BYTES = 4
_NEVER_SHRINKS_BYTES = 128

# The versions that `proves` has been tested on. With any other, each block is decoded and compared.
_PROVEN_VERSIONS = {(3, 3, 2), (3, 4, 0)}


class Sz3Operator(Operator):
    """Prediction-based lossy compression, with a bound on the error, the PSNR or the L2 norm."""

    name = "sz3"
    block_id = 11
    parameters = PARAMETERS
    dtypes = (*FLOATS, *COMPLEX)
    lossy = True
    keeps_nonfinite = True
    tile_bytes = 2**23
    tile_multiple = 16

    _bound: Bound | None = None

    def configure(self) -> None:
        self._mode = chosen_mode(self.settings)
        self.relative = self._mode != "ABS"

    def prepare(self, summary: Summary) -> Self:
        prepared = self.replace()
        prepared._bound = bound_over(summary, self._mode, self.settings)
        return prepared

    def bound(self) -> Bound | None:
        return self._bound if self.relative else MaxError(self.settings["accuracy"])

    def proves(self, low: float, high: float, shape: Shape, dtype: DType) -> bool:
        """SZ3 rebuilds each value as it goes, and stores exactly any that is off by too much.

        That is a proof if no prediction or bin number overflows, and if the decoder rounds as the
        encoder did, which is not certain where the compiler may fuse multiplications and additions.
        """
        bound, kind, magnitude = self.bound(), np.finfo(dtype), max(-low, high)
        return (
            bound is not None
            and float(kind.tiny) * 2**10 < bound.limit
            and max(magnitude, bound.limit) < float(kind.max) / 2**20
            and magnitude < bound.limit * 2**50
            and math.prod(shape) < 2**28  # Well within the range of any `int` counter.
            and platform.machine().lower() in ("x86_64", "amd64")
            and _written_version() in _PROVEN_VERSIONS
        )

    def tile(self, shape: Shape, dtype: DType, nbytes: int) -> Shape:
        """Extents of 16k + 1, which end on a coarse node: past the last one SZ3 predicts badly."""
        multiples = super().tile(shape, dtype, nbytes)
        return tuple(min(whole, part + 1) for whole, part in zip(shape, multiples, strict=True))

    def reader_needs(self) -> str:
        return f"an SZ3 that reads streams of version {version_text(_written_version())}"

    def encode(self, array: Array) -> bytes:
        bound = self.bound()
        if bound is None or array.nbytes <= _NEVER_SHRINKS_BYTES:
            raise Declined
        dims = fold(array.shape, array.dtype, _MAX_RANK)
        values = real_parts(array).reshape(dims)
        # The stand-ins for fill cells would flatter a measured RMS, so bound each element then.
        measured = isinstance(bound, RmsError) and self.settings["fill"] is None
        function = "compress_to_rms" if measured else "compress"
        limit = min(bound.limit, float(np.finfo(values.dtype).max) / 4)
        try:
            stream = run_in_worker(f"{_LIBRARY}:{function}", values, limit).data
        except WorkerError as error:
            raise Declined(f"SZ3 failed on it: {error}") from error
        if not stream.nbytes:
            raise Declined
        header = pack_dims(dims) + pack_dtype(array.dtype) + bytes([*stream_version(stream), 0])
        if _COMMON_HEADER_BYTES + len(header) + stream.nbytes > array.nbytes:
            raise Declined
        return header + stream

    def decode(self, payload: memoryview, shape: Shape, dtype: DType) -> Array:
        cursor = Cursor(payload, "sz3 block")
        dims, stored = cursor.dims(), cursor.dtype()
        if stored not in self.dtypes or not dims:
            raise CorruptError(f"an sz3 block cannot hold {stored} of shape {dims}")
        real = np.finfo(stored).dtype
        nbytes = math.prod(dims) * real.itemsize
        cursor.expect_bytes(nbytes, shape, dtype)
        cursor.take(4)  # The writer's release of SZ3. The stream has the version that matters.
        stream = cursor.rest()
        version = stream_version(stream)
        if version < OLDEST_VERSION:
            raise _other_version(version, "read it with the ADIOS2 that wrote it")
        check_size(stream, dims)
        data = np.frombuffer(stream, np.uint8)
        try:
            return run_in_worker(f"{_LIBRARY}:decompress", data, real.str, dims, nbytes=nbytes)
        except WorkerError as error:
            if version > _written_version():
                raise _other_version(version, "upgrade pysz") from error
            raise CorruptError(f"the sz3 block is damaged: {error}") from error


@cache
def _written_version() -> Version:
    return stream_version(run_in_worker(f"{_LIBRARY}:compress", np.zeros(2048), 1.0).data)


def _other_version(version: Version, remedy: str) -> UnsupportedError:
    return UnsupportedError(
        f"the installed pysz cannot read SZ3 streams of version {version_text(version)}: "
        f"unless the block is damaged, {remedy}"
    )
