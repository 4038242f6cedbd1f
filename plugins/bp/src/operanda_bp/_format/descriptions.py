"""`mmd.0`: the descriptions that give each record's layout, in the encoding of the FFS library."""

import struct
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from xxhash import xxh3_64_digest

from operanda.plugin import CorruptError, UnsupportedError

ID_BYTES = 12
RECORD_HEAD_BYTES = 24
_STRUCTURE_HEAD = 28

Order = Literal["<", ">"]
"""A byte order, as `struct` and NumPy spell it."""


class Field(NamedTuple):
    name: str
    type: str
    size: int
    offset: int


class Structure(NamedTuple):
    name: str
    size: int
    fields: Sequence[Field]
    alignment: int = 8


class Description(NamedTuple):
    structures: Sequence[Structure]
    """The top one first."""
    order: Order
    pointer_size: int
    body_at: int
    """Where a record's body begins. Its pointers count from there."""


def encode_text(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def decode_text(raw: bytes) -> str:
    return raw.decode(errors="surrogateescape")


def text_at(raw: bytes, at: int) -> str:
    end = raw.find(b"\0", at) if at < len(raw) else -1
    if end < 0:
        raise CorruptError("a text runs past the end of its record")
    return decode_text(raw[at:end])


def aligned(size: int, multiple: int = 8) -> int:
    return size + -size % multiple


def identify(description: bytes) -> bytes:
    """Our ID for a description. Being its digest, it also shows when the description is damaged."""
    return b"\2" + (len(description) // 4 % 2**24).to_bytes(3, "big") + xxh3_64_digest(description)


def pack_description(top: Structure, used: Sequence[Structure]) -> bytes:
    parts = [top, *sorted(used, key=lambda structure: structure.name, reverse=True)]
    body = b"".join(map(_pack_structure, parts))
    high, low = divmod(8 + len(body), 2**16)
    return struct.pack(">H4BH", low, 0, 2, len(used), 0, high) + body


def _pack_structure(structure: Structure) -> bytes:
    names_at = _STRUCTURE_HEAD + 16 * len(structure.fields)
    table, texts = bytearray(), bytearray(encode_text(structure.name) + b"\0")
    for name, kind, size, offset in structure.fields:
        name_at = names_at + len(texts)
        texts += encode_text(name) + b"\0"
        table += struct.pack("<4I", name_at, names_at + len(texts), size, offset)
        texts += encode_text(kind) + b"\0"
    options_at = aligned(names_at + len(texts), 4)
    high, low = divmod(options_at + 12, 2**16)
    head = (
        struct.pack(">H2B", low, 2, 0)
        + struct.pack("<3I2B", names_at, len(structure.fields), structure.size, 8, _STRUCTURE_HEAD)
        + struct.pack("<2H2B", 2, options_at % 2**16, 0, structure.alignment)
        + struct.pack(">H", high)
        + struct.pack("<H", options_at >> 16)
    )
    return (head + table + texts).ljust(options_at + 12, b"\0")


def pack_entry(description: bytes) -> bytes:
    padded = description.ljust(aligned(len(description)), b"\0")
    return struct.pack("<2Q", ID_BYTES, len(padded)) + identify(description) + padded


def entries(raw: bytes, order: str) -> Iterator[tuple[bytes, bytes, int]]:
    """The ID, description and end of each whole entry."""
    at = 0
    while at + 16 + ID_BYTES <= len(raw):
        id_bytes, length = struct.unpack_from(f"{order}2Q", raw, at)
        first = at + 16 + ID_BYTES
        if id_bytes != ID_BYTES or length < 8 or first + length > len(raw):
            return
        yield raw[at + 16 : first], raw[first : first + length], first + length
        at = first + length


def unpadded(description: bytes) -> bytes:
    low, high = struct.unpack_from(">H4xH", description)
    return description[: low + (high << 16)]


def parse_description(raw: bytes) -> Description:
    if len(raw) < 8:
        raise CorruptError("a description in mmd.0 is cut short")
    order, version, more = raw[2:5]
    if version not in (1, 2):
        raise UnsupportedError(f"a description in mmd.0 has the unknown version {version}")
    endian: Order = ">" if order else "<"
    structures, at = [], 8
    for _ in range(more + 1):
        if at + _STRUCTURE_HEAD > len(raw):
            raise CorruptError("a description in mmd.0 is cut short")
        low, high = struct.unpack_from(">H22xH", raw, at)
        length = low + (high << 16)
        structures.append(_parse_structure(raw[at : at + length], endian))
        at += length
    pointer_size = raw[8 + 16]
    if pointer_size not in (4, 8):
        raise CorruptError(f"a description in mmd.0 has pointers of {pointer_size} bytes")
    types = (field.type for structure in structures for field in structure.fields)
    has_pointers = any(kind == "string" or "[" in kind for kind in types)
    body_at = RECORD_HEAD_BYTES if version > 1 and has_pointers else 16
    return Description(structures, endian, pointer_size, body_at)


def _parse_structure(raw: bytes, order: str) -> Structure:
    if len(raw) < _STRUCTURE_HEAD:
        raise CorruptError("a description in mmd.0 is cut short")
    name_at, count, size, _, table_at = struct.unpack_from(f"{order}3I2B", raw, 4)
    table = raw[table_at : table_at + 16 * count]
    if len(table) != 16 * count:
        raise CorruptError("a description in mmd.0 claims more fields than it holds")
    fields, room = [], len(raw)
    for name, kind, field_size, offset in struct.iter_unpack(f"{order}4I", table):
        fields.append(Field(text_at(raw, name), text_at(raw, kind), field_size, offset))
        room -= len(fields[-1].name) + len(fields[-1].type)
        if room < 0:
            raise CorruptError("the names of a description in mmd.0 overlap")
    return Structure(text_at(raw, name_at), size, fields)


def pack_record(identifier: bytes, body: bytes | bytearray) -> bytearray:
    record = bytearray(identifier + struct.pack("<Q4x", len(body))) + body
    return record + bytes(-len(record) % 8)
