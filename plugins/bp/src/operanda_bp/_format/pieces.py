"""From the ranks' records of one step to the pieces of one variable."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from operanda.plugin import (
    JOINED,
    MAX_ARRAY_BYTES,
    MAX_DIMENSIONS,
    STRING,
    Array,
    CorruptError,
    Kind,
    LimitError,
    Shape,
    Stored,
    stack_joined,
)
from operanda_bp._format.body import Body
from operanda_bp._format.checks import SEGMENT_BYTES
from operanda_bp._format.fields import Variable
from operanda_bp._format.step import Record

NO_DATA = 2**64 - 1
"""The location of a block of which only statistics were stored."""


class Places(NamedTuple):
    """Where each piece of an array is."""

    locations: Array
    """Within its rank's stream of this step."""
    hash_words: Array | None
    """The number of its first checksum among those of the step."""


class _Columns(NamedTuple):
    """One rank's part of an array: little-endian 64-bit integers, and elements as stored."""

    blocks: int
    shape: bytes
    counts: bytes
    starts: bytes
    locations: bytes
    sizes: bytes
    extremes: bytes


def stored_variable(
    name: str, step: int, records: Sequence[Record], checks: Array | None, column_major: bool
) -> Stored | None:
    """Its `handle` is a `Places`. `checks` is the body of the step's entry, if it has one."""
    found = [(rank, v) for rank, record in enumerate(records) if (v := record.find(name))]
    if not found:
        return None
    signature = found[0][1].signature
    if any(variable.signature[:4] != signature[:4] for _, variable in found):
        raise CorruptError(f"the ranks disagree on what {name!r} is")
    if signature.kind.is_value:
        return _value(name, step, records, found)
    parts = [_columns(records[rank].body, variable) for rank, variable in found]
    blocks = [part.blocks for part in parts]
    total = sum(blocks)
    if not total:
        return None
    axes = {len(part.counts) // 8 // part.blocks for part in parts if part.blocks}
    if len(axes) > 1:
        raise CorruptError(f"the ranks disagree on how many axes {name!r} has")
    _, shapes, *columns, extremes = zip(*parts, strict=True)
    tables: list[Array] = [np.frombuffer(b"".join(column), "<u8") for column in columns]
    counts, starts, locations, sizes = tables
    shape: Shape = tuple(np.frombuffer(next(filter(None, shapes), b""), "<u8").tolist())
    if max(counts.max(), starts.max(initial=0), sizes.max(initial=0)) >= MAX_ARRAY_BYTES:
        raise CorruptError(f"a block of {name!r} has an impossible size or start in md.0")
    counts = counts.astype(np.int64).reshape(total, -1)
    starts = starts.astype(np.int64).reshape(total, -1) if starts.size else np.zeros_like(counts)
    if signature.kind is Kind.JOINED_ARRAY:
        shape, starts = _joined(name, shape, counts)
    if max(shape, default=0) > MAX_ARRAY_BYTES:
        raise CorruptError(f"{name!r} has an impossible shape in md.0")
    if column_major:
        shape, starts, counts = shape[::-1], starts[:, ::-1], counts[:, ::-1]
    stored = Stored(name, step, signature.kind, signature.dtype, shape, starts, counts)
    stored.is_char, stored.writers = signature.is_char, np.repeat([r for r, _ in found], blocks)
    stored.sizes = sizes.astype(np.int64) if signature.operated else None
    if len(bounds := b"".join(extremes)) == 2 * total * signature.dtype.itemsize:
        pairs = records[found[0][0]].body.numbers(bounds, signature.dtype)
        stored.minima, stored.maxima = pairs[::2], pairs[1::2]
    words = None if checks is None else _hash_words(stored, checks, found, blocks)
    if checks is not None and words is not None and signature.operated:
        continues = checks[words + 1]
        if continues.any():
            stored.edges = np.append(np.flatnonzero(continues == 0), total)
    stored.handle = Places(locations, words)
    return stored


def _value(
    name: str, step: int, records: Sequence[Record], found: Sequence[tuple[int, Variable]]
) -> Stored:
    kind, dtype = found[0][1].signature[:2]
    ranks = np.array([rank for rank, _ in found])
    if dtype == STRING:
        values = np.array([records[rank].body.text(v.offset) for rank, v in found], object)
    else:
        raw = b"".join(records[rank].body.take(v.offset, dtype.itemsize) for rank, v in found)
        values = records[found[0][0]].body.numbers(raw, dtype)
    local = kind is Kind.LOCAL_VALUE
    starts = ranks.reshape(-1, 1)[:, : int(local)]
    shape = (len(records),) if local else ()
    return Stored(
        name, step, kind, dtype, shape, starts, np.ones_like(starts), values, writers=ranks
    )


def _columns(body: Body, variable: Variable) -> _Columns:
    name, signature, _, offset, members, width = variable
    if members is None:
        raise CorruptError(f"the ranks disagree on what {name!r} is")
    axes, blocks, product, *pointers = members.unpack(body.take(offset, members.size))
    if axes > MAX_DIMENSIONS:
        raise LimitError(f"{name!r} has {axes} axes in md.0; at most {MAX_DIMENSIONS} can be read")
    if not axes or product != axes * blocks:
        raise CorruptError(f"the counts of {name!r} in md.0 do not add up")

    def integers(member: int, count: int) -> bytes:
        raw = body.pointed(pointers[member], count * width) if count else b""
        if width == 8 and not body.big:
            return raw
        values = struct.unpack(f"{body.description.order}{count}{'IQ'[width // 8]}", raw)
        # The markers for a joined axis and for no data are the highest two values.
        widened = (v + 2**64 - 2**32 if width == 4 and v >= 2**32 - 2 else v for v in values)
        return struct.pack(f"<{count}Q", *widened)

    ranged = signature.has_extremes and pointers[-1]
    return _Columns(
        blocks,
        integers(0, 0 if signature.kind is Kind.LOCAL_ARRAY else axes),
        integers(1, product),
        integers(2, product if signature.kind is Kind.GLOBAL_ARRAY else 0),
        integers(3, blocks),
        integers(4, blocks if signature.operated else 0),
        body.take(pointers[-1], 2 * blocks * signature.dtype.itemsize) if ranged else b"",
    )


def _joined(name: str, shape: Shape, counts: Array) -> tuple[Shape, Array]:
    if shape.count(JOINED) != 1 or len(shape) != counts.shape[1]:
        raise CorruptError(f"the joined array {name!r} has no single joined axis")
    if counts[:, shape.index(JOINED)].sum(dtype=float) >= MAX_ARRAY_BYTES:
        raise CorruptError(f"the joined array {name!r} has an impossible length")
    return stack_joined(shape, counts)


def _hash_words(
    stored: Stored, checks: Array, found: Sequence[tuple[int, Variable]], blocks: Sequence[int]
) -> Array:
    if stored.sizes is None:
        needs = -(-stored.counts.prod(axis=1) * stored.dtype.itemsize // SEGMENT_BYTES)
    else:
        needs = np.full(len(stored.counts), 2)
    before = needs.cumsum() - needs
    try:
        sections = checks[[rank for rank, _ in found]].astype(np.int64)
        firsts = sections + checks[sections + np.array([v.bit for _, v in found], np.int64)].astype(
            np.int64
        )
        words: Array = before + np.repeat(firsts - before[np.cumsum(blocks) - blocks], blocks)
    except IndexError:
        words = np.array([-1])
    if words.min() < 0 or (words + needs).max() > len(checks):
        raise CorruptError(f"the checksums of {stored.name!r} do not fit its blocks")
    return words
