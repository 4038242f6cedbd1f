"""From the characteristics of a variable's blocks in one step to what a reader shows."""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from operanda.plugin import (
    JOINED,
    MAX_ARRAY_BYTES,
    STRING,
    Array,
    CorruptError,
    Kind,
    Shape,
    Stored,
    stack_joined,
)
from operanda_bp._legacy import typecodes
from operanda_bp._legacy.characteristics import Characteristics
from operanda_bp._legacy.cursor import text
from operanda_bp._legacy.headers import Dialect
from operanda_bp._legacy.operators import stored_size

_LOCAL_VALUE = 2**64 - 3


class Blocks(NamedTuple):
    """A variable's blocks in one step. It is the `handle` of an array's `Stored`."""

    type_code: int
    sets: Sequence[Characteristics]
    column_major: bool


def describe(name: str, step: int, blocks: Blocks, dialect: Dialect) -> Stored:
    if not blocks.sets:
        raise CorruptError("it has no blocks")
    if blocks.sets[0].value is not None:
        stored = _values(name, step, blocks, dialect)
    else:
        stored = _array(name, step, _with_plain_type(blocks, dialect), dialect)
    stored.is_char = blocks.type_code == typecodes.CHAR
    # The index has no ranks. The subfile is the rank unless the writer aggregated.
    subfiles = np.array([block.subfile for block in blocks.sets], np.uint32).view(np.int32)
    stored.writers = subfiles.clip(0).astype(np.int64)
    return stored


def shape_of_single_block(blocks: Blocks, dialect: Dialect) -> Shape | None:
    """The shape of a global array that is one plain block with elements; else None."""
    if len(blocks.sets) != 1 or blocks.sets[0].operator or blocks.sets[0].value is not None:
        return None
    raw = blocks.sets[0].dimensions
    numbers = struct.unpack(f"{dialect.order}{len(raw) // 8}Q", raw)
    counts = numbers[::3]
    if counts != numbers[1::3] or any(numbers[2::3]) or 0 in counts:
        return None
    return counts[::-1] if blocks.column_major else counts


def _scalars(raw: Sequence[bytes], type_code: int, order: str) -> Array:
    if type_code == typecodes.STRING:
        return np.array([text(value) for value in raw], object)
    return typecodes.numbers(b"".join(raw), type_code, order)


def _values(name: str, step: int, blocks: Blocks, dialect: Dialect) -> Stored:
    raw = [block.value for block in blocks.sets if block.value is not None]
    if len(raw) != len(blocks.sets) or any(block.operator for block in blocks.sets):
        raise CorruptError("some of its blocks are values and some are not")
    values = _scalars(raw, blocks.type_code, dialect.order)
    dtype = STRING if blocks.type_code == typecodes.STRING else values.dtype
    dimensions = np.frombuffer(blocks.sets[0].dimensions, dialect.order + "u8")
    if _LOCAL_VALUE in dimensions[1:2].tolist():
        ranks = np.arange(len(raw), dtype=np.int64)[:, np.newaxis]
        shape = (len(raw),)
        return Stored(name, step, Kind.LOCAL_VALUE, dtype, shape, ranks, ranks * 0 + 1, values)
    nowhere = np.zeros((len(raw), 0), np.int64)
    return Stored(name, step, Kind.GLOBAL_VALUE, dtype, (), nowhere, nowhere, values)


def _with_plain_type(blocks: Blocks, dialect: Dialect) -> Blocks:
    """ADIOS 1 lists a transformed variable as bytes, and gives its type with the transform."""
    codes = {b.plain_type if b.operator else blocks.type_code for b in blocks.sets}
    if len(codes) > 1 or not (dialect.adios1 or blocks.type_code in codes):
        raise CorruptError("its blocks differ in type")
    return blocks._replace(type_code=codes.pop())


def _array(name: str, step: int, blocks: Blocks, dialect: Dialect) -> Stored:
    dtype = typecodes.dtype_of(blocks.type_code)
    counts, shapes, starts = _boxes(blocks, dialect)
    # ADIOS2 lets a writer change the shape within a step, and takes the last.
    shape: Shape = tuple(shapes[-1].tolist())
    fixed = [length for length in shape if length != JOINED]
    if len(fixed) < len(shape) - 1 or max(fixed, default=0) >= MAX_ARRAY_BYTES:
        raise CorruptError(f"it claims the shape {shape}")
    nbytes = [math.prod(count) * dtype.itemsize for count in counts.tolist()]
    if max(sum(nbytes), int(starts.max()), sum(counts.max(axis=1).tolist())) >= MAX_ARRAY_BYTES:
        raise CorruptError("its blocks claim starts or sizes past 2**62")
    counts, starts = counts.astype(np.int64), starts.astype(np.int64)
    if JOINED in shape:
        kind = Kind.JOINED_ARRAY
        shape, starts = stack_joined(shape, counts)
    elif shapes.any() or starts.any():
        kind = Kind.GLOBAL_ARRAY
    else:
        kind, shape = Kind.LOCAL_ARRAY, ()
    stored = Stored(name, step, kind, dtype, shape, starts, counts, handle=blocks)
    stored.minima = _extremes([block.minimum for block in blocks.sets], nbytes, blocks, dialect)
    stored.maxima = _extremes([block.maximum for block in blocks.sets], nbytes, blocks, dialect)
    if any(block.operator for block in blocks.sets):
        sizes = [
            stored_size(block, plain, dialect) if block.operator else plain
            for block, plain in zip(blocks.sets, nbytes, strict=True)
        ]
        if sum(sizes) >= MAX_ARRAY_BYTES:
            raise CorruptError("its blocks claim stored sizes past 2**62")
        stored.sizes = np.array(sizes, np.int64)
    return stored


def _boxes(blocks: Blocks, dialect: Dialect) -> tuple[Array, Array, Array]:
    """Each block's count, global shape and start, with the slowest axis first."""
    raw = [b.plain_dimensions if b.operator else b.dimensions for b in blocks.sets]
    if not raw[0] or len(set(map(len, raw))) > 1:
        raise CorruptError("its blocks have neither a value nor one number of axes")
    table = np.frombuffer(b"".join(raw), dialect.order + "u8").reshape(len(raw), -1, 3)
    counts, shapes, starts = table.transpose(2, 0, 1)
    if blocks.column_major:
        counts = counts[:, ::-1]
    # ADIOS 1 may give the counts a slowest axis for time, and pad shape and start with a last 0.
    if dialect.adios1 and shapes.any() and not shapes[:, -1].any() and (counts[:, 0] == 1).all():
        counts, shapes, starts = counts[:, 1:], shapes[:, :-1], starts[:, :-1]
    if blocks.column_major:
        shapes, starts = shapes[:, ::-1], starts[:, ::-1]
    return counts, shapes, starts


def _extremes(
    raw: Sequence[bytes | None], nbytes: Sequence[int], blocks: Blocks, dialect: Dialect
) -> Array | None:
    """One number for each block, unless a block that has elements lacks it."""
    blank = bytes(typecodes.size_of(blocks.type_code))
    found = [(value or b"") if size else blank for value, size in zip(raw, nbytes, strict=True)]
    if any(len(value) != len(blank) for value in found):
        return None
    return _scalars(found, blocks.type_code, dialect.order)
