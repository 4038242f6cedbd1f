"""The last stage: from bins to the body of a subdomain's record, and back.

MGARD-X has no form of HUFFMAN_LZ4 or CPU_LOSSLESS that works on a CPU: these two are our own.
"""

import struct

import lz4.frame
import numpy as np
import zstandard

from operanda.plugin import Array

from . import _huffman
from ._cursor import StreamCursor, damaged
from ._header import CPU_LOSSLESS, HUFFMAN, HUFFMAN_LZ4, HUFFMAN_ZSTD

_ZSTD_LEVEL = 3
_GREATEST_RATIO = 1 << 15  # four bytes of zstd can repeat one byte 128 Ki times; LZ4 does less


def encode(bins: Array, compressor: int) -> tuple[bytes, int] | None:
    """The body and its dictionary size, or None if a reader could not take so long a block."""
    if compressor == CPU_LOSSLESS:
        return _framed(_byte_planes(bins), compressor), 0
    block, dictionary_size = _huffman.encode(bins)
    if compressor == HUFFMAN:
        return block, dictionary_size
    # MGARD-X's zstd reader crashes on over 8 bytes a bin, and keeps the length in 32 bits.
    if compressor == HUFFMAN_ZSTD and len(block) > min(8 * len(bins), 2**32 - 1):
        return None
    return _framed(block, compressor), dictionary_size


def decode(body: memoryview, compressor: int, count: int, dictionary_size: int) -> Array:
    """The `count` bins in a body."""
    if compressor == HUFFMAN:
        return _huffman.decode(body, count, dictionary_size)
    block = _unframed(body, compressor, _huffman.largest_block(count))
    if compressor == CPU_LOSSLESS:
        return _from_byte_planes(block, count)
    return _huffman.decode(block, count, dictionary_size)


def _framed(block: bytes, compressor: int) -> bytes:
    """The block's length and a standard frame, whose checksum is the only one that a body has."""
    if compressor == HUFFMAN_LZ4:
        packed: bytes = lz4.frame.compress(block, content_checksum=True, store_size=False)
    else:
        packed = zstandard.ZstdCompressor(_ZSTD_LEVEL, write_checksum=True).compress(block)
    return struct.pack("<Q", len(block)) + packed


def _unframed(body: memoryview, compressor: int, limit: int) -> bytes:
    cursor = StreamCursor(body)
    size, packed = cursor.u64(), cursor.rest()
    if not 0 < size <= min(limit, _GREATEST_RATIO * len(packed)):
        raise damaged(f"its lossless stage claims to hold {size} bytes")
    block = b""
    try:
        if compressor == HUFFMAN_LZ4:
            block = _from_lz4(packed, size)
        elif zstandard.frame_content_size(packed) in (size, -1):  # zstd allocates what this says
            block = zstandard.ZstdDecompressor().decompress(packed, max_output_size=size)
    except (zstandard.ZstdError, RuntimeError) as error:  # the second is lz4's
        raise damaged(f"its lossless stage does not decode ({error})") from None
    if len(block) != size:
        raise damaged(f"its lossless stage does not hold the {size} bytes that it claims")
    return block


def _from_lz4(packed: memoryview, size: int) -> bytes:
    """At most one byte more than `size`; nothing unless the frame ends, and so was checked."""
    frame = lz4.frame.LZ4FrameDecompressor()
    block: bytes = frame.decompress(bytes(packed), max_length=size + 1)
    return block if frame.eof else b""


def _byte_planes(bins: Array) -> bytes:
    """The lowest byte of every bin, then the next, as far as any is not zero."""
    zigzag = (bins << 1) ^ (bins >> 63)  # 0, -1, 1, -2, ... become 0, 1, 2, 3, ...
    planes = max(1, (int(zigzag.max()).bit_length() + 7) // 8)
    return bytes(zigzag.view(np.uint8).reshape(-1, 8).T[:planes].tobytes())


def _from_byte_planes(block: bytes, count: int) -> Array:
    planes, odd = divmod(len(block), count)
    if odd or planes > 8:
        raise damaged("its bins do not fill the array")
    zigzag = np.zeros(count, np.int64)
    zigzag.view(np.uint8).reshape(-1, 8).T[:planes] = np.frombuffer(block, "u1").reshape(planes, -1)
    bins: Array = (zigzag >> 1) ^ -(zigzag & 1)
    return bins
