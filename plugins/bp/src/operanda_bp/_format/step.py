"""One step of `md.0`: each rank's records, and the variables in them."""

import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate

import numpy as np

from operanda.plugin import CorruptError
from operanda_bp._format.body import Body
from operanda_bp._format.descriptions import ID_BYTES
from operanda_bp._format.fields import Layout, Variable


def pack_step(records: Sequence[bytes], attributes: Sequence[bytes], spare: int) -> bytes:
    """A step that `spare` more bytes will follow, counted as padding of its last record."""
    lengths = [*map(len, records), *map(len, attributes)]
    lengths[max(at for at, length in enumerate(lengths) if length)] += spare
    table = struct.pack(f"<{len(lengths) + 1}Q", 8 * len(lengths) + sum(lengths), *lengths)
    return b"".join([table, *records, *attributes])


def table_bytes(ranks: int) -> int:
    return 8 + 16 * ranks


def split_step(raw: bytes, ranks: int, order: str) -> tuple[list[bytes], list[bytes]]:
    """The variable record of each rank, and the attribute records of those that have one."""
    first = table_bytes(ranks)
    if len(raw) < first:
        raise CorruptError("the step in md.0 is too short for its writers")
    lengths = struct.unpack_from(f"{order}{2 * ranks}Q", raw, 8)
    if first + sum(lengths) > len(raw):
        raise CorruptError("the records in md.0 are longer than their step")
    ends = accumulate(lengths, initial=first)
    parts = [raw[at : at + length] for at, length in zip(ends, lengths, strict=False)]
    return parts[:ranks], [part for part in parts[ranks:] if part]


class Record:
    """One rank's variable record."""

    __slots__ = ("bits", "body", "layout")

    def __init__(self, raw: bytes, layout_of: Callable[[bytes], Layout]) -> None:
        self.layout = layout = layout_of(raw[:ID_BYTES])
        self.body = body = Body(raw, layout.description)
        size = layout.words.size
        bits = body.pointed(
            body.pointer(layout.words.offset), size * body.integer(layout.word_count)
        )
        self.bits = np.frombuffer(bits, f"u{size}").byteswap().tobytes() if body.big else bits
        """Bit `i % 8` of byte `i // 8` tells whether variable `i` is present."""

    def find(self, name: str) -> Variable | None:
        variable = self.layout.variables.get(name)
        if variable is None:
            return None
        byte = variable.bit >> 3
        return (
            variable
            if byte < len(self.bits) and self.bits[byte] >> (variable.bit & 7) & 1
            else None
        )

    def __iter__(self) -> Iterator[str]:
        return filter(self.find, self.layout.variables)

    def axes(self) -> dict[str, int]:
        """How many each of its arrays has."""
        return {
            name: members.unpack(self.body.take(offset, members.size))[0]
            for name, _, _, offset, members, _ in self.layout.variables.values()
            if members and self.find(name)
        }


def presence(records: Sequence[Record]) -> Mapping[tuple[Layout, bytes], Record]:
    """A record for each different set of variables. Steps with equal keys have equal names."""
    return {(record.layout, record.bits): record for record in records}


def names_in(records: Sequence[Record]) -> list[str]:
    return list(dict.fromkeys(name for record in presence(records).values() for name in record))
