"""Rank 0's queue of finished steps, and each reader's place in it. No sockets and no threads."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from operanda_staging import _wire


class QueuedStep(NamedTuple):
    manifests: Sequence[bytes]
    attributes: bytes


@dataclass
class _Reader:
    first_needed: int = 0
    reading: int | None = None
    asking: bool = False
    attributes: bytes = b""
    """As last sent."""

    def news(self, attributes: bytes) -> bytes:
        changed, self.attributes = attributes != self.attributes, attributes
        return attributes if changed else b""


class StepQueue:
    """Keeps the newest steps even once they are read, for a reader that comes late."""

    def __init__(self, limit: int, *, discards: bool) -> None:
        self.steps: dict[int, QueuedStep] = {}
        self.readers: dict[bytes, _Reader] = {}
        self.arrivals = 0
        self._limit = limit
        self._discards = discards
        self._ending: tuple[bytes, bytes] | None = None

    def offer(self, number: int, step: QueuedStep) -> bool:
        """Queue or discard `step`. False if it has to wait for a reader."""
        if len(self.steps) >= self._limit:
            spare = next(filter(self._can_drop, self.steps), None)
            if spare is None:
                return self._discards
            del self.steps[spare]
        self.steps[number] = step
        return True

    def end(self, failure: str, attributes: bytes) -> None:
        self._ending = failure.encode(errors="replace"), attributes

    def join(self, peer: bytes) -> None:
        self.arrivals += peer not in self.readers
        self.readers.setdefault(peer, _Reader())

    def leave(self, peer: bytes) -> None:
        self.readers.pop(peer, None)

    def ask(self, peer: bytes) -> None:
        """The reader has finished its step, and wants the next."""
        if reader := self.readers.get(peer):
            if reader.reading is not None:
                reader.first_needed, reader.reading = reader.reading + 1, None
            reader.asking = True

    def due(self) -> Iterator[tuple[bytes, list[bytes]]]:
        """The replies that can be sent now, each with its reader."""
        for peer, reader in list(self.readers.items()):
            number = next((n for n in self.steps if n >= reader.first_needed), None)
            if number is not None and reader.asking:
                reader.reading, reader.asking = number, False
                manifests, attributes = self.steps[number]
                head = [_wire.STEP, _wire.NUMBER.pack(number), reader.news(attributes)]
                yield peer, [*head, *manifests]
            elif number is None and self._ending:
                self.leave(peer)
                yield peer, [_wire.END, self._ending[0], reader.news(self._ending[1])]

    def _can_drop(self, number: int) -> bool:
        if self._discards:
            return all(reader.reading != number for reader in self.readers.values())
        return all(reader.first_needed > number for reader in self.readers.values())
