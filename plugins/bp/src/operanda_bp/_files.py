"""The files of a data set, read and written by position so that threads can share them."""

import os
import socket
import stat
from collections.abc import Sequence

from xxhash import xxh3_64_digest

from operanda.plugin import Bytes, CorruptError, StateError, StorageError

INDEX, METADATA, DESCRIPTIONS, CHECKS = "md.idx", "md.0", "mmd.0", "operanda.checks"
RETIRED_INDEX = "md.idx.old"
"""The index's name while a new writer deletes the data set."""


def host_digest() -> bytes:
    """Tells a reader whether it shares a machine, and so its locks, with the writer."""
    return xxh3_64_digest(os.fsencode(socket.gethostname()))


class File:
    """Closes when dropped, so that a cache can let go of it while a thread still reads."""

    descriptor = -1

    def __init__(self, path: str | os.PathLike[str], flags: int = os.O_RDONLY) -> None:
        self.path = os.fspath(path)
        try:
            # Without O_NONBLOCK, a named pipe in a file's place would hang the reader.
            self.descriptor = os.open(path, flags | os.O_NONBLOCK, 0o666)
        except OSError as error:
            raise StorageError.of(f"open {self.path}", error) from error
        self.size = 0
        """As last seen."""
        if stat.S_ISDIR(os.fstat(self.descriptor).st_mode):
            raise CorruptError(f"{self.path} is a folder, not a file")
        self.measure()

    def close(self) -> None:
        descriptor, self.descriptor = self.descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)

    def __del__(self, close: object = os.close) -> None:
        if self.descriptor >= 0 and callable(close):  # Bound early: modules vanish at exit.
            close(self.descriptor)

    def measure(self) -> int:
        try:
            self.size = os.fstat(self.descriptor).st_size
        except OSError as error:
            raise self._failure("read", error) from error
        return self.size

    def require(self, offset: int, length: int) -> None:
        end = offset + length
        if offset < 0 or (end > self.size and end > self.measure()):
            raise CorruptError(
                f"{self.path} has {self.size} bytes, but bytes {offset} to {end} are needed: "
                "it is cut short, or the metadata is damaged"
            )

    def read(self, offset: int, length: int) -> bytes:
        if offset < 0 or offset + length > self.size:
            self.require(offset, length)
        try:
            data = os.pread(self.descriptor, length, offset)
        except OSError as error:
            raise self._failure("read", error) from error
        if len(data) == length:
            return data
        rest = bytearray(length - len(data))
        self.fill(offset + len(data), [memoryview(rest)])
        return data + rest

    def read_from(self, offset: int) -> bytes:
        """All that follows `offset` now."""
        return self.read(offset, self.size - offset) if self.measure() > offset else b""

    def fill(self, offset: int, buffers: Sequence[memoryview]) -> None:
        for buffer in buffers:
            self.require(offset, len(buffer))
            while buffer:
                try:
                    count = os.preadv(self.descriptor, [buffer], offset)
                except OSError as error:
                    raise self._failure("read", error) from error
                if not count:
                    raise CorruptError(f"{self.path} shrank while it was being read")
                buffer, offset = buffer[count:], offset + count

    def write(self, offset: int, data: Bytes) -> None:
        try:
            done = os.pwrite(self.descriptor, data, offset)
            while done < len(data):  # One call moves at most 2 GiB.
                done += os.pwrite(self.descriptor, memoryview(data)[done:], offset + done)
        except OSError as error:
            raise self._failure("write", error) from error

    def cut(self, size: int) -> None:
        try:
            if self.measure() > size:
                os.ftruncate(self.descriptor, size)
        except OSError as error:
            raise self._failure("shorten", error) from error

    def sync(self) -> None:
        try:
            os.fsync(self.descriptor)
        except OSError as error:
            raise self._failure("sync", error) from error

    def _failure(self, action: str, error: OSError) -> Exception:
        if self.descriptor < 0:
            return StateError(f"{self.path} is closed")
        return StorageError.of(f"{action} {self.path}", error)
