"""The Huffman block: bins as chunks of codes, with the code's tables and the outliers."""

import struct

import numpy as np

from operanda.plugin import Array

from . import _codebook
from ._codebook import LENGTHS, Codebook
from ._cursor import StreamCursor, damaged

CHUNK_LENGTH = 20480

# MGARD-X's own size first. An outlier costs 16 bytes, so a larger one pays when there are many.
_DICTIONARY_SIZES = 1 << 13, 1 << 16, 1 << 20
_BINS_PER_OUTLIER = 256


def largest_block(count: int) -> int:
    """No block of `count` bins is longer: a word, an outlier and a chunk each, and the tables."""
    return 40 * count + 8 * _DICTIONARY_SIZES[-1] + 2048


def encode(bins: Array) -> tuple[bytes, int]:
    """The block, and the dictionary size that the stream's header must repeat."""
    for size in _DICTIONARY_SIZES:
        counts = np.zeros(size, np.int64)
        outlier_count = _codebook.count_symbols(bins, counts)
        if outlier_count * _BINS_PER_OUTLIER <= len(bins):
            break
    book, codes, lengths = _codebook.build(counts)
    offsets = range(0, len(bins), CHUNK_LENGTH)
    words = np.empty(int(counts @ lengths.view(np.int64)) // 64 + len(offsets) + 1, np.uint64)
    bits, starts, used = [], [], 0
    for offset in offsets:
        chunk = bins[offset : offset + CHUNK_LENGTH]
        bits.append(_codebook.write_chunk(chunk, codes, lengths, words[used:]))
        starts.append(used)
        used += (bits[-1] + 63) // 64
    half = size // 2
    outliers = np.flatnonzero((bins < -half) | (bins >= half)) if outlier_count else bins[:0]
    fields = (
        [2 * len(offsets), *bits, *starts, 8 * (2 * LENGTHS + len(book.keys))],
        book.first,
        book.entry,
        book.keys,  # only those in use: MGARD-X goes by the size
        [used],
        words[:used],
        [len(outliers)],
        outliers,
        bins[outliers] + half,
    )
    start = struct.pack("<Qii", len(bins), size, CHUNK_LENGTH)
    return b"".join([start, *(np.asarray(field).data for field in fields)]), size


def decode(block: bytes | memoryview, count: int, dictionary_size: int) -> Array:
    """The `count` bins of a block. Every length and index is checked before a kernel sees it."""
    cursor = StreamCursor(block)
    stated_count, stated_size, chunk_length, chunk_fields = cursor.unpack("<QiiQ")
    if stated_count != count or stated_size != dictionary_size:
        raise damaged("its Huffman block disagrees with its header")
    if chunk_length < 1 or chunk_fields != 2 * -(-count // chunk_length):
        raise damaged("its Huffman block has the wrong number of chunks")
    bits, starts = cursor.array(np.uint64, chunk_fields).reshape(2, -1)
    book = _read_codebook(cursor)
    words = np.append(cursor.array(np.uint64, cursor.u64()), np.uint64(0))
    outlier_count = cursor.u64()
    outliers = cursor.array(np.uint64, outlier_count)
    outlier_symbols = cursor.array(np.int64, outlier_count)

    available = len(words) - 1
    if count > 64 * available or starts.max() > available:
        raise damaged("its Huffman block has too few code words")
    if (bits > 64 * (available - starts)).any():
        raise damaged("a Huffman chunk passes the end of the code words")
    if outlier_count and outliers.max() >= count:
        raise damaged("an outlier lies outside the array")

    bins = np.empty(count, np.int64)
    table, keys = _codebook.lookup_table(book), book.keys - dictionary_size // 2
    for index, start in enumerate(starts):
        out = bins[index * chunk_length : (index + 1) * chunk_length]
        chunk = words[start:]
        if not _codebook.read_chunk(chunk, bits[index], table, book.first, book.entry, keys, out):
            raise damaged(f"Huffman chunk {index} does not decode")
    bins[outliers] = outlier_symbols - dictionary_size // 2
    return bins


def _read_codebook(cursor: StreamCursor) -> Codebook:
    keys, odd = divmod(cursor.u64() - 16 * LENGTHS, 8)
    if keys < 1 or odd:
        raise damaged("its Huffman tables have an impossible size")
    first, entry = cursor.array(np.uint64, 2 * LENGTHS).reshape(2, -1)
    return Codebook(first, entry, cursor.array(np.int64, keys))
