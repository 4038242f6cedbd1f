"""The preamble and header of a stream: a checksummed protobuf message."""

import math
import struct
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from operanda.plugin import DType, Shape, UnsupportedError

from ._cursor import StreamCursor, damaged

CPU_LOSSLESS, HUFFMAN, HUFFMAN_LZ4, HUFFMAN_ZSTD = 2, 3, 4, 5

_SIGNATURE = b"MGARD"
_VARINT, _DOUBLE, _BYTES, _FLOAT = 0, 1, 2, 5
_DTYPES = np.dtype(np.float32), np.dtype(np.float64)
_ONE_AXIS, _BLOCKS = 1, 2


@dataclass(frozen=True)
class Header:
    shape: Shape
    dtype: DType
    s: float
    tolerance: float
    compressor: int
    dictionary_size: int
    chunk_length: int
    norm: float | None = None  # of the data, if the tolerance is relative
    subdomain: Shape | None = None  # the shape of the pieces, if the array is cut


def pack(header: Header) -> bytes:
    """The bytes that MGARD-X writes for an array in one piece."""
    grid = _message({1: len(header.shape), 2: b"".join(map(_varint, header.shape))})
    control = {
        1: header.norm is not None,
        2: header.s != math.inf,
        3: float(header.s),
        4: float(header.norm or 0),
        5: float(header.tolerance),
    }
    encoding = {2: header.compressor, 3: header.dictionary_size, 4: header.chunk_length}
    message = _message(
        {
            2: _message({1: 1}),  # version 1.0.0
            3: b"",
            4: _message({2: grid}),
            5: _message({1: _DTYPES.index(header.dtype), 2: 1}),
            6: _message(control),
            7: _message({3: header.shape[0]}),
            8: _message({2: 1}),  # all axes are decomposed together
            9: _message({1: 1, 3: 3}),  # linear quantisation, to int64
            10: b"",
            11: _message(encoding),
            12: _message({1: 1}),  # the serial back end
        }
    )
    return _SIGNATURE + struct.pack("<QI", len(message), zlib.crc32(message)) + message


def unpack(cursor: StreamCursor) -> Header:
    """Read a header, and refuse the variants of the format that are not decoded here."""
    signature, size, checksum = cursor.unpack("<5sQI")
    if signature != _SIGNATURE:
        raise damaged("it does not start with 'MGARD'")
    message = cursor.take(size)
    if zlib.crc32(message) != checksum:
        raise damaged("its header fails the checksum")
    root = _Fields(message)
    _refuse_variants(root)
    control, encoding = root.child(6), root.child(11)
    shape = _shape(root.child(4).child(2))
    header = Header(
        shape=shape,
        dtype=_DTYPES[root.child(5).integer(1)],
        s=control.real(3) if control.integer(2) else math.inf,
        tolerance=control.real(5),
        compressor=encoding.integer(2),
        dictionary_size=encoding.integer(3),
        chunk_length=encoding.integer(4),
        norm=control.real(4) if control.integer(1) else None,
        subdomain=_subdomain(root.child(7), shape),
    )
    if not header.s > -math.inf:
        raise damaged(f"its header has s = {header.s}")
    return header


def _refuse_variants(root: "_Fields") -> None:
    domain, quantisation, cut = root.child(4), root.child(9), root.child(7)
    variants = {
        "a format version after 1": root.child(2).integer(1) > 1,
        "explicit node coordinates": domain.integer(1) or domain.integer(3),
        "values that are not float32 or float64": root.child(5).integer(1) > 1,
        "a hierarchy other than MGARD-X's multidimensional one": root.child(8).integer(2) != 1,
        "bit planes in place of bins": quantisation.integer(1) != 1,
        "big-endian bins": quantisation.integer(4),
        "reordered bins": root.child(11).integer(1),
        "subdomains of varying size": cut.integer(1) > _BLOCKS,
        "subdomains along an axis other than the first (MGARD-X 1.6 garbles these)": (
            cut.integer(1) == _ONE_AXIS and cut.integer(2)
        ),
    }
    for variant, present in variants.items():
        if present:
            raise UnsupportedError(f"the MGARD stream has {variant}, which Operanda cannot decode")


def _shape(grid: "_Fields") -> Shape:
    extents = StreamCursor(grid.raw(2))
    if not 1 <= grid.integer(1) <= 5:
        raise damaged(f"its header gives {grid.integer(1)} dimensions")
    shape = tuple(extents.varint() for _ in range(grid.integer(1)))
    if extents.remaining or 0 in shape:
        raise damaged("its header gives no valid shape")
    return shape


def _subdomain(cut: "_Fields", shape: Shape) -> Shape | None:
    method, size = cut.integer(1), cut.integer(3)
    if not method:
        return None
    if not size:
        raise damaged("its subdomains are empty")
    return (size, *shape[1:]) if method == _ONE_AXIS else (size,) * len(shape)


def _varint(value: int) -> bytes:
    groups = bytearray()
    while value >= 0x80:
        groups.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*groups, value])


def _message(fields: dict[int, Any]) -> bytes:
    parts = []
    for number, value in fields.items():
        if isinstance(value, bytes):
            parts += [_varint(8 * number + _BYTES), _varint(len(value)), value]
        elif value and isinstance(value, float):
            parts += [_varint(8 * number + _DOUBLE), struct.pack("<d", value)]
        elif value:
            parts += [_varint(8 * number + _VARINT), _varint(value)]
    return b"".join(parts)


class _Fields:
    """One level of a protobuf message. A field that is missing reads as zero or empty."""

    def __init__(self, message: bytes | memoryview) -> None:
        self._values: dict[tuple[int, int], Any] = {}
        cursor = StreamCursor(message)
        while cursor.remaining:
            number, wire = divmod(cursor.varint(), 8)
            if wire == _VARINT:
                self._values[number, wire] = cursor.varint()
            elif wire == _BYTES:
                self._values[number, wire] = cursor.take(cursor.varint())
            elif wire in (_DOUBLE, _FLOAT):
                (self._values[number, wire],) = cursor.unpack("<d" if wire == _DOUBLE else "<f")
            else:
                raise damaged("its header is not a protobuf message")

    def integer(self, number: int) -> int:
        return int(self._values.get((number, _VARINT), 0))

    def real(self, number: int) -> float:
        return float(self._values.get((number, _DOUBLE), 0))

    def raw(self, number: int) -> bytes:
        return bytes(self._values.get((number, _BYTES), b""))

    def child(self, number: int) -> "_Fields":
        return _Fields(self.raw(number))
