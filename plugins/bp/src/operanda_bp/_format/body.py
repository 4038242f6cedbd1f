"""Checked access to the body of one record."""

import numpy as np

from operanda.plugin import Array, CorruptError, DType
from operanda_bp._format.descriptions import Description, Field, text_at


class Body:
    __slots__ = ("big", "description", "raw")

    def __init__(self, record: bytes, description: Description) -> None:
        self.raw = record[description.body_at :]
        self.description = description
        self.big = description.order == ">"

    def take(self, at: int, size: int) -> bytes:
        if at + size > len(self.raw):
            raise CorruptError("a record in md.0 points past its own end")
        return self.raw[at : at + size]

    def integer(self, field: Field, base: int = 0) -> int:
        return self._unsigned(base + field.offset, field.size)

    def pointer(self, at: int) -> int:
        return self._unsigned(at, self.description.pointer_size)

    def pointed(self, pointer: int, size: int) -> bytes:
        if size and not pointer:
            raise CorruptError("a record in md.0 lacks an array that it announces")
        return self.take(pointer, size)

    def text(self, pointer_at: int) -> str:
        pointer = self.pointer(pointer_at)
        return text_at(self.raw, pointer) if pointer else ""

    def numbers(self, raw: bytes, dtype: DType) -> Array:
        """`raw`, which is in the writer's byte order, as a new native array."""
        if len(raw) % dtype.itemsize:
            raise CorruptError(f"{len(raw)} bytes in md.0 are not a whole number of {dtype}")
        return np.frombuffer(raw, dtype.newbyteorder(self.description.order)).astype(dtype)

    def _unsigned(self, at: int, size: int) -> int:
        return int.from_bytes(self.take(at, size), "big" if self.big else "little")
