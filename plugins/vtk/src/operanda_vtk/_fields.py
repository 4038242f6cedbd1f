"""Variables as arrays that are read a slab at a time, from the open step or an earlier one."""

import math
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from operanda.plugin import (
    Array,
    CollectedStep,
    DType,
    Kind,
    Shape,
    Stored,
    byte_view,
    read_strided,
    slabs,
)

_SLAB_BYTES = 2**22


class Field(NamedTuple):
    name: str
    shape: Shape
    dtype: DType
    read: Callable[[Shape, Shape], Array]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def parts(self, nbytes: int = _SLAB_BYTES) -> Iterator[Array]:
        """All elements in C order, in flat runs."""
        for index in slabs(self.shape, self.dtype.itemsize, nbytes):
            count = tuple(part.stop - part.start for part in index)
            yield self.read(tuple(part.start for part in index), count).reshape(-1)

    def runs(self, length: int) -> Iterator[Array]:
        """As `parts`, but each run except the last has `length` elements."""
        rest = np.empty(0, self.dtype)
        for part in self.parts():
            rest = np.concatenate([rest, part])
            while len(rest) >= length:
                yield rest[:length]
                rest = rest[length:]
        if len(rest):
            yield rest


def fields_of(step: CollectedStep, stored: Stored) -> list[Field]:
    """One for each block of a local array or each writer of a value; otherwise just one."""

    def field(shape: Shape, block: int | None) -> Field:
        return Field(
            stored.name,
            shape,
            stored.dtype,
            lambda start, count: step.read(stored, start, count, block=block),
        )

    if stored.kind in (Kind.LOCAL_ARRAY, Kind.GLOBAL_VALUE):
        return [field(stored.block_box(block)[1], block) for block in range(stored.block_count)]
    return [field(stored.shape, None)]


class Kept:
    """A copy of a mesh's variable in a scratch file, for the steps that do not write it again."""

    def __init__(self, fields: list[Field], folder: Path) -> None:
        # No buffer: a forked child would flush its copy, and move the position that both share.
        self.file = tempfile.TemporaryFile(buffering=0, dir=folder)  # noqa: SIM115 - the owner closes
        self.fields = [self._copy(field) for field in fields]

    def _copy(self, field: Field) -> Field:
        name, shape, dtype, _ = field
        offset = self.file.tell()
        for part in field.parts():
            rest = byte_view(part)
            while rest:
                rest = rest[self.file.write(rest) :]
        strides = [math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape))]

        def read(start: Shape, count: Shape) -> Array:
            out = np.empty(count, dtype)
            read_strided(self.file, offset, strides, dtype, start, out)
            return out

        return Field(name, shape, dtype, read)
