"""The readers: one that follows a stream, and one that records all of it for random access."""

import math
import tempfile
import threading
import time
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from operanda.plugin import (
    Array,
    Arrival,
    AttributeValue,
    Bytes,
    OpenOptions,
    Reader,
    SelectionError,
    Shape,
    StateError,
    Stored,
    box_index,
    warn,
)
from operanda_staging._draft import SHARED_BUFFER_SIZE
from operanda_staging._manifest import Contents, Source, parse_attributes, parse_manifests
from operanda_staging._subscription import End, Subscription
from operanda_staging._wire import LARGEST_FETCH


class _Step(NamedTuple):
    writers_number: int
    contents: Contents
    attributes: Mapping[str, AttributeValue]


class _StreamReader(Reader):
    thread_safe = True

    def __init__(self, path: str, options: OpenOptions) -> None:
        super().__init__(options)
        self._name = path
        self._steps: dict[int, _Step] = {}
        self._count = 0
        self._attributes: Mapping[str, AttributeValue] = {}
        self._ended = False
        self._subscription = Subscription(path, options)

    @abstractmethod
    def _bytes(self, step: int, rank: int, buffer: int, offset: int, length: int) -> Bytes:
        """A range of one of a rank's buffers."""

    def step_count(self) -> int:
        return self._count

    def variables(self, step: int) -> Mapping[str, Stored]:
        return self._step(step).contents.variables

    def attributes(self, step: int) -> Mapping[str, AttributeValue]:
        return self._steps[step].attributes if step in self._steps else self._attributes

    def names(self) -> Sequence[str]:
        return list(dict.fromkeys(name for step in self._steps for name in self.variables(step)))

    def steps_of(self, name: str) -> Sequence[int]:
        return [step for step in self._steps if name in self.variables(step)]

    def operators_of(self, stored: Stored, piece: int) -> tuple[str, ...]:
        return () if stored.handle is None else stored.handle[piece].operators

    def read_piece(self, stored: Stored, piece: int, start: Shape, out: Array) -> None:
        source: Source = stored.handle[piece]
        buffer, offset, size = source.place
        if source.operators:
            block = self._bytes(stored.step, source.rank, buffer, offset, size)
            out[...] = self.decode(stored, piece, block)[box_index(start, out.shape)]
            return
        # Only the rows that the box touches travel, a request's worth at a time.
        row_shape = stored.counts[piece, 1:].tolist()
        row_bytes = math.prod(row_shape) * stored.dtype.itemsize
        batch = max(1, LARGEST_FETCH // row_bytes)
        for first in range(0, len(out), batch):
            part, at = out[first : first + batch], offset + (start[0] + first) * row_bytes
            data = self._bytes(stored.step, source.rank, buffer, at, len(part) * row_bytes)
            rows = np.frombuffer(data, stored.dtype).reshape(len(part), *row_shape)
            part[...] = rows[box_index((0, *start[1:]), part.shape)]

    def close(self) -> None:
        self._subscription.close()

    def _step(self, step: int) -> _Step:
        if step not in self._steps:
            if 0 <= step < self._count:
                raise StateError(f"step {step} of {self._name} has passed: a stream cannot go back")
            raise SelectionError(f"step {step} of {self._name} has not come")
        return self._steps[step]

    def _advance(self, timeout: float | None) -> Arrival:
        if self._ended:
            return Arrival.ENDED
        news = self._subscription.next(timeout)
        if news is None:
            return Arrival.NOT_READY
        if news.attributes:
            self._attributes = parse_attributes(news.attributes)
        if isinstance(news, End):
            self._ended = True
            if news.failure:
                warn(f"the writer of {self._name} did not close the stream ({news.failure})")
            return Arrival.ENDED
        contents = parse_manifests(news.manifests, self._count)
        self._steps[self._count] = _Step(news.number, contents, self._attributes)
        self._count += 1
        return Arrival.READY


class StagingReader(_StreamReader):
    """Holds one step, and fetches only what is read of it."""

    def __init__(self, path: str, options: OpenOptions) -> None:
        super().__init__(path, options)
        self._small: dict[int, tuple[tuple[int, int], memoryview]] = {}
        """For each rank, the small buffer last fetched: the next piece is likely in it too."""

    def wait(self, step: int, timeout: float | None) -> Arrival:
        deadline = None if timeout is None else time.monotonic() + timeout
        while step >= self._count:
            self._steps, self._small = {}, {}
            arrival = self._advance(None if deadline is None else deadline - time.monotonic())
            if arrival is not Arrival.READY:
                return arrival
        return Arrival.READY

    def _bytes(self, step: int, rank: int, buffer: int, offset: int, length: int) -> Bytes:
        number, contents, _ = self._step(step)
        size = contents.buffers[rank][buffer]
        if size > SHARED_BUFFER_SIZE:
            return self._subscription.fetch(number, rank, buffer, offset, length)
        kept = self._small.get(rank)
        if kept is None or kept[0] != (step, buffer):
            whole = self._subscription.fetch(number, rank, buffer, 0, size)
            kept = self._small[rank] = (step, buffer), memoryview(whole)
        return kept[1][offset : offset + length]


class RecordedReader(_StreamReader):
    """Takes the whole stream, as it was sent, into a temporary file that has no name."""

    def __init__(self, path: str, options: OpenOptions) -> None:
        super().__init__(path, options)
        self._offsets: dict[tuple[int, int, int], int] = {}
        self._lock = threading.Lock()
        self._spool = tempfile.TemporaryFile()  # noqa: SIM115 - open until `close`
        try:
            while self._advance(None) is Arrival.READY:
                self._subscription.ranks.each(lambda: self._record(self._count - 1))
        except BaseException:
            self._spool.close()
            raise
        finally:
            self._subscription.close()

    def close(self) -> None:
        self._spool.close()

    def _record(self, step: int) -> None:
        number, contents, _ = self._steps[step]
        for rank, sizes in enumerate(contents.buffers):
            for buffer, size in enumerate(sizes):
                self._offsets[step, rank, buffer] = self._spool.tell()
                for at in range(0, size, LARGEST_FETCH):
                    length = min(LARGEST_FETCH, size - at)
                    self._spool.write(self._subscription.fetch(number, rank, buffer, at, length))

    def _bytes(self, step: int, rank: int, buffer: int, offset: int, length: int) -> Bytes:
        with self._lock:
            if self._spool.closed:
                raise StateError(f"the stream {self._name} is closed")
            self._spool.seek(self._offsets[step, rank, buffer] + offset)
            return self._spool.read(length)
