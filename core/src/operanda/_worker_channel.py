"""One end of the link to a worker: JSON over a socket, with an array in shared memory.

The two ends take turns, so one buffer serves both directions. It has no name in any folder, and
is gone with the last process that holds it. Nothing is unpickled: a worker may be corrupted.
"""

import json
import math
import mmap
import os
import socket
from typing import IO, Any, TypeAlias

import numpy as np

from operanda._types import Array

Message: TypeAlias = dict[str, Any]

_KEPT_BYTES = 2**25
_NOTHING = np.empty(0, np.uint8)


def anonymous_file() -> IO[bytes]:
    if hasattr(os, "memfd_create"):
        return os.fdopen(os.memfd_create("operanda"), "r+b", buffering=0)
    import tempfile

    return tempfile.TemporaryFile(buffering=0)


class Channel:
    def __init__(self, connection: socket.socket, file: IO[bytes]) -> None:
        self.file = file
        self._connection = connection
        self._memory: mmap.mmap | bytearray = bytearray()
        connection.settimeout(None)

    def send(self, message: Message, array: Array = _NOTHING) -> None:
        if self._size() < array.nbytes:
            self.file.truncate(max(array.nbytes, min(2 * array.nbytes, _KEPT_BYTES)))
        np.copyto(self._view(array.shape, array.dtype.str), array)
        line = json.dumps([message, array.shape, array.dtype.str]).encode() + b"\n"
        # A program that has restored SIGPIPE must not die of a dead worker.
        self._connection.sendall(line, getattr(socket, "MSG_NOSIGNAL", 0))

    def receive(self, seconds: float | None = None) -> tuple[Message, Array]:
        """The next message, and its array as a view that is valid until the next `send`."""
        # Counted in ticks, so that the time for which a job is suspended does not count.
        ticks_left = math.inf if seconds is None else seconds
        self._connection.settimeout(None if seconds is None else 1)
        line = b""
        while not line.endswith(b"\n"):
            try:
                part = self._connection.recv(2**16)
            except TimeoutError:
                if (ticks_left := ticks_left - 1) <= 0:
                    raise
                continue
            if not part:
                raise EOFError
            line += part
        try:
            message, shape, dtype = json.loads(line)
            return message, self._view(shape, dtype)
        except (ValueError, TypeError) as error:
            raise ConnectionError("the message is garbled") from error

    def trim(self) -> None:
        """Give back the memory of an unusually large array. No view of it may be used again."""
        if len(self._memory) > _KEPT_BYTES:
            self._memory = bytearray()
            self.file.truncate(0)

    def close(self) -> None:
        self._memory = bytearray()
        self._connection.close()
        self.file.close()

    def _size(self) -> int:
        return os.fstat(self.file.fileno()).st_size

    def _view(self, shape: tuple[int, ...], dtype: str) -> Array:
        if len(self._memory) != (size := self._size()):
            self._memory = mmap.mmap(self.file.fileno(), size) if size else bytearray()
        return np.frombuffer(self._memory, dtype, math.prod(shape)).reshape(shape)
