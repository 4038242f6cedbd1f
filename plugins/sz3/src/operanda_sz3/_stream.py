"""The frame of an SZ3 stream: enough of it to refuse one that does not fit its block."""

import math

from operanda.plugin import Bytes, CorruptError, Cursor, Shape

Version = tuple[int, ...]

_MAGIC = 0xF342F310
# Older streams are framed in another way, and no release of pysz that we support reads them.
OLDEST_VERSION = (3, 3, 2)


def version_text(version: Version) -> str:
    return ".".join(map(str, version))


def stream_version(stream: Bytes) -> Version:
    magic, _, patch, minor, major = Cursor(stream, "SZ3 stream").unpack("<I4B")
    if magic != _MAGIC:
        raise CorruptError(
            "the sz3 block is damaged, or from an SZ3 before 3.2: it has no signature"
        )
    return major, minor, patch


def check_size(stream: Bytes, dims: Shape) -> None:
    """SZ3 writes as many values as the stream claims, whatever room pysz 1.0.3 has made."""
    cursor = Cursor(stream, "SZ3 stream")
    cursor.take(8)
    cursor.take(cursor.u64())
    _, rank, width = cursor.take(3)
    packed = int.from_bytes(cursor.take(-(-rank * width // 8)), "little")
    extents = [packed >> axis * width & (1 << width) - 1 for axis in range(rank)]
    if not math.prod(extents) == cursor.u64() == math.prod(dims):
        raise CorruptError(
            f"the SZ3 stream does not hold the {math.prod(dims)} values of its block"
        )
