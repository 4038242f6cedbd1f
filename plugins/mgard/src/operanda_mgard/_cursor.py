"""Reading a stream's fields from bytes that may be cut short."""

import numpy as np
from numpy.typing import DTypeLike

from operanda.plugin import Array, CorruptError, Cursor


def damaged(reason: str) -> CorruptError:
    return CorruptError(f"the MGARD stream is damaged: {reason}")


class StreamCursor(Cursor):
    def __init__(self, data: bytes | memoryview) -> None:
        super().__init__(data, "MGARD stream")
        self._length = len(data)

    @property
    def remaining(self) -> int:
        return self._length - self.position

    def varint(self) -> int:
        value = 0
        for shift in range(0, 70, 7):
            byte = self.u8()
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                return value
        raise damaged("a number in its header does not end")

    def array(self, dtype: DTypeLike, count: int) -> Array:
        """A copy: aligned and writable whatever the source, so one compiled kernel serves."""
        return np.frombuffer(self.take(count * np.dtype(dtype).itemsize), dtype).copy()
