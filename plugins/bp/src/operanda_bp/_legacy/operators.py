"""Operated blocks in their three layouts: ADIOS 1's, ADIOS2's before 2.8, and today's.

Only today's blocks describe themselves. An older one is a bare stream whose parameters are in the
index. It is given today's header, so that the installed operator decodes it.
"""

import bz2
import math
import struct
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

import operanda
from operanda.plugin import (
    Array,
    Bytes,
    CorruptError,
    DType,
    Shape,
    UnsupportedError,
    pack_dims,
    pack_dtype,
    pack_pairs,
)
from operanda_bp._legacy.characteristics import Characteristics
from operanda_bp._legacy.cursor import Cursor
from operanda_bp._legacy.headers import Dialect

_ZFP_MODES = ("accuracy", "precision", "rate")
_NULL_BLOCK = b"\x7f"
# Marks the library's version in a header. PNG takes zeros to mean "not written by ADIOS2".
_SOME_VERSION = b"\1\0\0"


def describes_itself(dialect: Dialect) -> bool:
    return dialect.release >= (2, 8)


def stored_size(block: Characteristics, nbytes: int, dialect: Dialect) -> int:
    """The length in the file of an operated block that decodes to `nbytes`."""
    if dialect.adios1:
        counts = np.frombuffer(block.dimensions, dialect.order + "u8")[::3]
        return math.prod(map(int, counts))
    plain, stored = Cursor(block.operator_metadata, dialect.order).unpack("2Q")
    if plain != nbytes:
        raise CorruptError(f"a block of {nbytes} bytes claims to have had {plain}")
    return int(stored)


def check_byte_order(block: Characteristics, data: Bytes, dialect: Dialect) -> None:
    """Refuse what a big-endian writer's operator left in a layout that no decoder here reads."""
    portable = data[:1] == _NULL_BLOCK if describes_itself(dialect) else block.operator in _STREAMS
    if dialect.order == ">" and not portable:
        raise UnsupportedError(f"{block.operator} blocks of a big-endian writer cannot be read")


def decode_old(
    block: Characteristics, data: Bytes, shape: Shape, dtype: DType, dialect: Dialect
) -> Array:
    """The elements of a block from before ADIOS2 2.8, in the writer's byte order."""
    if block.operator in _STREAMS:
        nbytes = math.prod(shape) * dtype.itemsize
        # ADIOS 1 ends the operator's metadata with 0 where compressing did not pay.
        skipped = dialect.adios1 and block.operator_metadata[8:] == b"\0"
        start = None if skipped else _STREAMS[block.operator]
        plain = _inflate(start, data, nbytes) if start else data
        if len(plain) != nbytes:
            raise CorruptError(f"the {block.operator} block does not hold {nbytes} bytes")
        return np.frombuffer(plain, dtype).reshape(shape)
    if dialect.adios1 or block.operator not in _REWRAPPED:
        raise UnsupportedError(
            f"the operator {block.operator!r} of ADIOS {'.'.join(map(str, dialect.release))} "
            "cannot be read: rewrite the file with that release and no operator"
        )
    # The codecs were given the counts in the writer's order of axes.
    counts = tuple(np.frombuffer(block.plain_dimensions, "<u8")[::3].tolist())
    return _REWRAPPED[block.operator](bytes(data), counts, dtype, block).reshape(shape)


def _inflate(start: Callable[[], Any], data: Bytes, nbytes: int) -> bytearray:
    """Decompress streams that follow one another, and stop as soon as `nbytes` is passed."""
    plain = bytearray()
    while data and len(plain) < nbytes:
        stream = start()
        try:
            plain += stream.decompress(data, nbytes - len(plain) + 1)
        except (OSError, zlib.error) as error:
            raise CorruptError(f"the compressed stream is damaged: {error}") from None
        if not stream.eof:
            raise CorruptError("the compressed stream is cut short, or longer than its block")
        data = stream.unused_data
    return plain


def _header(block_id: int) -> bytes:
    return bytes((block_id, 1, 0, 0))


def _blosc(data: bytes, counts: Shape, dtype: DType, block: Characteristics) -> Array:
    size = struct.pack("<Q", math.prod(counts) * dtype.itemsize)
    return operanda.decode(_header(0) + size + _SOME_VERSION + data, counts, dtype)


def _png(data: bytes, counts: Shape, dtype: DType, block: Characteristics) -> Array:
    size = struct.pack("<Q", 15 + len(data))
    return operanda.decode(_header(4) + size + _SOME_VERSION + data, counts, dtype)


def _zfp(data: bytes, counts: Shape, dtype: DType, block: Characteristics) -> Array:
    mode, setting = Cursor(block.operator_metadata, "<").unpack("16xI255s")
    if mode >= len(_ZFP_MODES) or len(counts) > 3:
        raise CorruptError(f"the zfp block claims mode {mode} and {len(counts)} axes")
    pairs = {_ZFP_MODES[mode]: setting.partition(b"\0")[0].decode("ascii", "ignore")}
    # Today's layout drops axes of length 1, and this one kept them. ZFP codes cells of 4 values a
    # side, so the same stream is also that of an array in which those axes have length 2.
    padded = tuple(max(count, 2) for count in counts)
    head = _header(7) + pack_dims(padded) + pack_dtype(dtype) + _SOME_VERSION + pack_pairs(pairs)
    # ADIOS2 names the first count as ZFP's fastest axis.
    cells = operanda.decode(head + data, padded[::-1], dtype)
    return cells[tuple(slice(count) for count in counts[::-1])]


_STREAMS: dict[str | None, Callable[[], Any] | None] = {
    "identity": None,
    "zlib": zlib.decompressobj,
    "bzip2": bz2.BZ2Decompressor,
}
_REWRAPPED: dict[str | None, Callable[[bytes, Shape, DType, Characteristics], Array]] = {
    "blosc": _blosc,
    "png": _png,
    "zfp": _zfp,
}
