"""The BZip2 operator, in ADIOS2's block layout."""

import struct

from operanda.plugin import (
    Array,
    CorruptError,
    Cursor,
    Declined,
    DType,
    Operator,
    Parameter,
    Shape,
    byte_view,
    hookimpl,
)

# ADIOS2's reader assumes this size, and a last batch that is smaller or empty.
_BATCH_BYTES = 2**31 - 102400
# Offsets have 32 bits, and count from the start of the block's own header.
_MAX_OFFSET = 2**32 - 1
_BLOCK_HEADER_BYTES = 4


class Bzip2(Operator):
    """Slow lossless compression, at its best on integers and repeated values."""

    name = "bzip2"
    block_id = 1
    parameters = (
        Parameter(
            "blockSize100k",
            int,
            "The span that is sorted at a time, in units of 100 kB.",
            default=1,
            minimum=1,
            maximum=9,
        ),
        Parameter("verbosity", int, "Accepted, with no effect.", minimum=0, maximum=4),
        Parameter("workFactor", int, "Accepted, with no effect.", minimum=0, maximum=250),
    )

    def encode(self, array: Array) -> bytes:
        import bz2

        data = byte_view(array)
        if len(data) > _MAX_OFFSET:
            raise Declined
        starts = range(0, len(data) + 1, _BATCH_BYTES)
        table, streams = [struct.pack("<QQ", len(data), len(starts))], []
        offset = _BLOCK_HEADER_BYTES + 16 + 16 * len(starts)
        for start in starts:
            batch = data[start : start + _BATCH_BYTES]
            streams.append(bz2.compress(batch, self.settings["blockSize100k"]))
            table.append(struct.pack("<4I", start, len(batch), offset, len(streams[-1])))
            offset += len(streams[-1])
            if offset > len(data):
                raise Declined
        return b"".join(table + streams)

    def decode(self, payload: memoryview, shape: Shape, dtype: DType) -> bytes:
        import bz2

        cursor = Cursor(payload, "bzip2 block")
        nbytes, count = cursor.unpack("<QQ")
        cursor.expect_bytes(nbytes, shape, dtype)
        table = list(struct.iter_unpack("<4I", cursor.take(16 * count)))
        cursor.expect_bytes(sum(row[1] for row in table), shape, dtype)
        batches = []
        # The streams follow one another, so the offsets, which wrap at 4 GiB, are not needed.
        for _, length, _, stored in table:
            stream = bz2.BZ2Decompressor()
            batches.append(stream.decompress(cursor.take(stored), length + 1))
            if len(batches[-1]) != length or not stream.eof:
                raise CorruptError("a stream of the bzip2 block does not have its stated size")
        return b"".join(batches)


@hookimpl
def operanda_operators() -> list[type[Operator]]:
    return [Bzip2]
