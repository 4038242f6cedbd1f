"""Bounds-checked reading of fields from a buffer, in the writer's byte order."""

import struct
from typing import Any

from operanda.plugin import CorruptError


def text(raw: bytes) -> str:
    return raw.decode("utf-8", "surrogateescape")


class Cursor:
    """A position in `data` that never passes `end`. `order` is `struct`'s "<" or ">"."""

    __slots__ = ("data", "end", "order", "position")

    def __init__(self, data: bytes, order: str, position: int = 0, end: int | None = None) -> None:
        self.data = data
        self.order = order
        self.position = position
        self.end = len(data) if end is None else end

    def __bool__(self) -> bool:
        return self.position < self.end

    def skip(self, size: int) -> int:
        """Move past `size` bytes, and return where they start."""
        start = self.position
        if size > self.end - start:
            raise CorruptError(f"a record needs {size} bytes where {self.end - start} are left")
        self.position = start + size
        return start

    def take(self, size: int) -> bytes:
        return self.data[self.skip(size) : self.position]

    def part(self, size: int) -> "Cursor":
        """Move past `size` bytes, and return a cursor over just those."""
        return Cursor(self.data, self.order, self.skip(size), self.position)

    def copy(self) -> "Cursor":
        return Cursor(self.data, self.order, self.position, self.end)

    def unpack(self, codes: str) -> tuple[Any, ...]:
        codes = self.order + codes
        return struct.unpack_from(codes, self.data, self.skip(struct.calcsize(codes)))

    def number(self, code: str) -> int:
        value: int = self.unpack(code)[0]
        return value

    def string(self) -> str:
        return text(self.take(self.number("H")))
