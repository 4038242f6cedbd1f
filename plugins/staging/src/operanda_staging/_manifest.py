"""What a rank says of its part of a step, as JSON; and the reader's checks of it.

A manifest lists the rank's blocks and the sizes of its buffers. Single values are in the manifest.
An array is in pieces, each a range of one buffer.
"""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from operanda.plugin import (
    DTYPE_OF_CODE,
    JOINED,
    MAX_ARRAY_BYTES,
    MAX_DIMENSIONS,
    STRING,
    Array,
    AttributeValue,
    Block,
    CorruptError,
    DType,
    Kind,
    Shape,
    Stored,
    as_attribute,
    check_name,
    make_block,
    stack_joined,
    type_code,
)


class Place(NamedTuple):
    """Where a piece's bytes are, within its rank."""

    buffer: int
    offset: int
    size: int


class Piece(NamedTuple):
    start: Shape
    """Within its block."""
    extent: Shape
    place: Place
    extremes: Array | None


class Source(NamedTuple):
    """What a reader needs to get a piece. `Stored.handle` has one for each."""

    rank: int
    place: Place
    operators: tuple[str, ...]


class Contents(NamedTuple):
    variables: dict[str, Stored]
    buffers: list[Shape]
    """The size of each buffer of each rank."""


class _Written(NamedTuple):
    rank: int
    block: Block
    value: Any
    pieces: list[Piece]
    operators: tuple[str, ...]


def _pack(document: object) -> bytes:
    return json.dumps(document, separators=(",", ":")).encode()


def _head(block: Block) -> dict[str, Any]:
    code = type_code(block.dtype)
    return {"name": block.name, "kind": block.kind.value, "type": code, "char": block.is_char}


def value_entry(block: Block, data: Array) -> dict[str, Any]:
    value = str(data[()]) if block.dtype == STRING else _hex(np.asarray(data, block.dtype))
    return _head(block) | {"value": value}


def array_entry(block: Block, pieces: Sequence[Piece], operators: Sequence[str]) -> dict[str, Any]:
    rows = [
        (*piece[:3], "" if piece.extremes is None else _hex(piece.extremes)) for piece in pieces
    ]
    box = {"shape": block.shape, "start": block.start, "extent": block.extent}
    return _head(block) | box | {"pieces": rows, "operators": operators}


def pack_manifest(entries: Sequence[Mapping[str, Any]], buffer_sizes: Sequence[int]) -> bytes:
    return _pack({"blocks": entries, "buffers": buffer_sizes})


def pack_attributes(attributes: Mapping[str, AttributeValue]) -> bytes:
    return _pack(
        {
            name: {"type": type_code(value.dtype), "one": not value.ndim, "value": _hex(value)}
            if isinstance(value, np.ndarray)
            else value
            for name, value in attributes.items()
        }
    )


def _hex(numbers: Array) -> str:
    return numbers.tobytes().hex()


def _numbers(text: str, dtype: DType) -> Array:
    return np.frombuffer(bytes.fromhex(text), dtype)


@contextmanager
def distrusting(what: str) -> Iterator[None]:
    """Turn whatever a document of the wrong form raises into one error."""
    try:
        yield
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError) as e:
        raise CorruptError(f"the writer sent unusable {what}: {str(e)[:300]}") from None


def parse_attributes(packed: bytes) -> dict[str, AttributeValue]:
    found = {}
    with distrusting("attributes"):
        for name, value in json.loads(packed).items():
            check_name(name)
            if isinstance(value, dict):
                numbers = _numbers(value["value"], DTYPE_OF_CODE[value["type"]])
                found[name] = as_attribute(numbers.reshape(() if value["one"] else -1))
            else:
                found[name] = value if isinstance(value, str) else [_text(text) for text in value]
    return found


def parse_manifests(manifests: Sequence[bytes], step: int) -> Contents:
    """The variables of a step, from one manifest for each rank."""
    by_name: dict[str, list[_Written]] = {}
    buffers = []
    with distrusting(f"metadata for step {step}"):
        for rank, packed in enumerate(manifests):
            manifest = json.loads(packed)
            buffers.append(_sizes(manifest["buffers"]))
            for entry in manifest["blocks"]:
                written = _parse_entry(entry, rank, buffers[-1])
                by_name.setdefault(written.block.name, []).append(written)
        return Contents({name: _join(own, step) for name, own in by_name.items()}, buffers)


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise TypeError("text is expected")
    return value


def _sizes(values: Sequence[object]) -> Shape:
    sizes = tuple(n for n in values if type(n) is int and 0 <= n < MAX_ARRAY_BYTES)
    if len(sizes) != len(values):
        raise ValueError("a size is not a whole number from 0 to 2**62")
    return sizes


def _parse_entry(entry: Mapping[str, Any], rank: int, buffers: Shape) -> _Written:
    name, kind, dtype = entry["name"], Kind(entry["kind"]), DTYPE_OF_CODE[entry["type"]]
    is_char = bool(entry["char"])
    if kind.is_value:
        raw = entry["value"]
        value = _text(raw) if dtype == STRING else _numbers(raw, dtype).reshape(())[()]
        return _Written(rank, make_block(name, dtype, kind=kind, is_char=is_char), value, [], ())
    extent = _sizes(entry["extent"])
    start = entry["start"] if kind is Kind.GLOBAL_ARRAY else None
    block = make_block(
        name, dtype, extent, kind=kind, shape=entry["shape"], start=start, is_char=is_char
    )
    operators = tuple(map(_text, entry["operators"]))
    pieces = [_parse_piece(row, block, buffers, bool(operators)) for row in entry["pieces"]]
    cells = sum(math.prod(piece.extent) for piece in pieces)
    if not pieces or cells != math.prod(extent) or cells * dtype.itemsize >= MAX_ARRAY_BYTES:
        raise ValueError(f"the pieces of {name!r} do not make its block")
    return _Written(rank, block, None, pieces, operators)


def _parse_piece(row: Sequence[Any], block: Block, buffers: Shape, operated: bool) -> Piece:
    if max(len(row[0]), len(row[1])) > MAX_DIMENSIONS:
        raise ValueError(f"a piece of {block.name!r} has too many axes")
    start, extent, place = _sizes(row[0]), _sizes(row[1]), Place(*_sizes(row[2]))
    if any(at + n > room for at, n, room in zip(start, extent, block.extent, strict=True)):
        raise ValueError(f"a piece of {block.name!r} lies outside its block")
    fits = operated or place.size == math.prod(extent) * block.dtype.itemsize
    if not fits or place.offset + place.size > buffers[place.buffer]:
        raise ValueError(f"a piece of {block.name!r} has a size that fits neither shape nor buffer")
    return Piece(start, extent, place, _numbers(row[3], block.dtype).reshape(2) if row[3] else None)


def _join(blocks: Sequence[_Written], step: int) -> Stored:
    last = blocks[-1].block
    if len({(b.block.kind, b.block.dtype, len(b.block.extent)) for b in blocks}) > 1:
        raise ValueError(f"the blocks of {last.name!r} differ in kind, type or number of axes")
    if not last.kind.is_value:
        return _join_arrays(blocks, step)
    values = np.array([b.value for b in blocks], object if last.dtype == STRING else last.dtype)
    shape = (len(blocks),) if last.kind is Kind.LOCAL_VALUE else ()
    counts = np.ones((len(blocks), len(shape)), np.int64)
    stored = Stored(last.name, step, last.kind, last.dtype, shape, counts.cumsum(0) - 1, counts)
    stored.values, stored.is_char = values, last.is_char
    stored.writers = np.array([written.rank for written in blocks])
    return stored


def _join_arrays(blocks: Sequence[_Written], step: int) -> Stored:
    last = blocks[-1].block
    shape, extents = last.shape, np.array([b.block.extent for b in blocks], np.int64)
    if sum(max(b.block.extent) for b in blocks) >= MAX_ARRAY_BYTES:
        raise ValueError(f"the blocks of {last.name!r} are past 2**62")
    if last.kind is Kind.GLOBAL_ARRAY:
        origins = np.array([written.block.start for written in blocks], np.int64)
    elif JOINED in shape:
        shape, origins = stack_joined(shape, extents)
    else:
        origins = np.zeros_like(extents)
    pieces = [piece for written in blocks for piece in written.pieces]
    lengths = [len(written.pieces) for written in blocks]
    starts = origins.repeat(lengths, axis=0) + np.array([p.start for p in pieces], np.int64)
    counts = np.array([piece.extent for piece in pieces], np.int64)
    stored = Stored(last.name, step, last.kind, last.dtype, shape, starts, counts)
    stored.is_char = last.is_char
    stored.handle = [Source(b.rank, piece.place, b.operators) for b in blocks for piece in b.pieces]
    stored.writers = np.repeat([written.rank for written in blocks], lengths)
    if len(pieces) > len(blocks):
        stored.edges = np.cumsum([0, *lengths])
    if any(written.operators for written in blocks):
        stored.sizes = np.array([piece.place.size for piece in pieces], np.int64)
    if all(piece.extremes is not None or 0 in piece.extent for piece in pieces):
        ranges = [(0, 0) if piece.extremes is None else piece.extremes for piece in pieces]
        stored.minima, stored.maxima = np.array([np.asarray(r, last.dtype) for r in ranges]).T
    return stored
