"""Attribute records."""

import re
import struct
from collections.abc import Iterator, Mapping

from operanda.plugin import DTYPE_OF_CODE, STRING, AttributeValue, CorruptError, DType, type_code
from operanda_bp._format.body import Body
from operanda_bp._format.descriptions import (
    Field,
    Structure,
    encode_text,
    identify,
    pack_description,
    pack_record,
)
from operanda_bp._format.fields import value_dtype

_SINGLE, _ARRAY = 48, 66


def _structure(name: str, *fields: tuple[str, str, int]) -> Structure:
    return Structure(name, 8 * len(fields), [Field(*f, 8 * at) for at, f in enumerate(fields)])


DESCRIPTION = pack_description(
    _structure(
        "GenericAttributes",
        ("PrimAttrCount", "integer", 8),
        ("PrimAttrs", "PrimAttr[PrimAttrCount]", 24),
        ("StrAttrCount", "integer", 8),
        ("StrAttrs", "StrAttr[StrAttrCount]", 24),
    ),
    [
        _structure(
            "PrimAttr",
            ("name", "string", 8),
            ("TotalElementSize", "integer", 8),
            ("Values", "char[TotalElementSize]", 1),
        ),
        _structure(
            "StrAttr",
            ("name", "string", 8),
            ("ElementCount", "integer", 8),
            ("Values", "string[ElementCount]", 8),
        ),
    ],
)


def attribute_dtype(value: AttributeValue) -> DType:
    return STRING if isinstance(value, str | list) else value.dtype


def pack_attributes(attributes: Mapping[str, AttributeValue]) -> bytes:
    body = bytearray(32)

    def add(raw: bytes, alignment: int = 8) -> int:
        body.extend(bytes(-len(body) % alignment) + raw)
        return len(body) - len(raw) if raw else 0

    def add_text(text: str) -> int:
        return add(encode_text(text) + b"\0", 1)

    for at, textual in ((0, False), (16, True)):
        chosen = [n for n, v in attributes.items() if isinstance(v, str | list) == textual]
        table = add(bytes(24 * len(chosen)))
        struct.pack_into("<2Q", body, at, len(chosen), table)
        for row, name in enumerate(chosen):
            value = attributes[name]
            single = isinstance(value, str) or getattr(value, "ndim", 1) == 0
            tag = (_SINGLE if single else _ARRAY) + type_code(attribute_dtype(value))
            name_at = add_text(chr(tag) + name)
            if isinstance(value, str | list):
                texts = [value] if isinstance(value, str) else value
                count, values_at = len(texts), add(bytes(8 * len(texts)))
                struct.pack_into(f"<{count}Q", body, values_at, *map(add_text, texts))
            else:
                count, values_at = value.nbytes, add(value.tobytes())
            struct.pack_into("<3Q", body, table + 24 * row, name_at, count, values_at)
    return bytes(pack_record(identify(DESCRIPTION), body))


def parse_attributes(body: Body) -> dict[str, AttributeValue]:
    generic = body.description.structures[0].name == "GenericAttributes"
    found: dict[str, AttributeValue] = {}
    reader = _Values(body)
    for name, dtype, value in reader.generic() if generic else reader.named():
        if dtype is None:
            raise CorruptError(f"the attribute {name!r} has an unknown type")
        found[name] = value
    return found


class _Values:
    """Reads either encoding. Values may not add up to more than the record holds."""

    def __init__(self, body: Body) -> None:
        self._body = body
        self._room = len(body.raw)

    def generic(self) -> Iterator[tuple[str, DType | None, AttributeValue]]:
        body = self._body
        top, *others = body.description.structures
        rows = {structure.name: structure for structure in others}
        for at, kind in ((0, "PrimAttr"), (2, "StrAttr")):
            row = rows.get(kind)
            if len(top.fields) != 4 or row is None or len(row.fields) != 3 or row.size < 12:
                raise CorruptError("the description of the attributes in mmd.0 is damaged")
            count, first = body.integer(top.fields[at]), body.pointer(top.fields[at + 1].offset)
            table = body.pointed(first, count * row.size)
            for base in range(first, first + len(table), row.size):
                tagged = self._text(base + row.fields[0].offset)
                tag = ord(tagged[:1] or "\0")
                dtype = DTYPE_OF_CODE.get(tag - (_ARRAY if tag > _ARRAY else _SINGLE))
                if dtype is None or (dtype == STRING) != (kind == "StrAttr"):
                    yield tagged[1:], None, ""
                    continue
                size = body.integer(row.fields[1], base)
                value = self._array(dtype, body.pointer(base + row.fields[2].offset), size)
                yield tagged[1:], dtype, value if tag > _ARRAY else _only(value)

    def named(self) -> Iterator[tuple[str, DType | None, AttributeValue]]:
        """The encoding of ADIOS2 2.8, with a field for each attribute."""
        body, count = self._body, None
        for field in body.description.structures[0].fields:
            dtype = value_dtype(field.type.partition("[")[0], field.size)
            if "[" in field.type and count and dtype is not None:
                size = body.integer(count) * (1 if dtype == STRING else field.size)
                yield field.name[4:], dtype, self._array(dtype, body.pointer(field.offset), size)
            elif single := re.fullmatch(r"BPg_\d+_\d+_(.*)", field.name, re.S):
                if dtype is None or dtype == STRING:
                    yield single[1], dtype, self._text(field.offset)
                else:
                    number = body.numbers(body.take(field.offset, field.size), dtype)
                    yield single[1], dtype, _only(number)
            count = field

    def _array(self, dtype: DType, pointer: int, size: int) -> AttributeValue:
        """`size` counts strings, or bytes of numbers."""
        width = self._body.description.pointer_size if dtype == STRING else 1
        raw = self._body.pointed(pointer, self._spend(size * width))
        if dtype == STRING:
            return [self._text(at) for at in range(pointer, pointer + len(raw), width)]
        return self._body.numbers(raw, dtype)

    def _text(self, pointer_at: int) -> str:
        text = self._body.text(pointer_at)
        self._spend(len(text))
        return text

    def _spend(self, size: int) -> int:
        self._room -= size
        if self._room < 0:
            raise CorruptError("the attributes in md.0 claim more bytes than their record has")
        return size


def _only(values: AttributeValue) -> AttributeValue:
    if len(values) != 1:
        raise CorruptError(f"a single attribute in md.0 holds {len(values)} values")
    return values[0] if isinstance(values, str | list) else values.reshape(())
