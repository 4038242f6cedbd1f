"""Writing one rank's variable record and checksums.

Laying a record out costs Python time for each field, so a `RecordPlan` does it once, and then fills
in step after step of the same blocks with a few array operations.
"""

import math
import struct
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest

from operanda.plugin import STRING, Array, Block, DType, Kind, Shape
from operanda_bp._format.checks import SEGMENT_BYTES
from operanda_bp._format.descriptions import RECORD_HEAD_BYTES as BODY
from operanda_bp._format.descriptions import aligned, pack_record
from operanda_bp._format.fields import Variable

Boxes = Sequence[tuple[Shape, Shape]]
"""The start, within its block, and the count of each piece."""


class Piece(NamedTuple):
    """A BP block that is already in the data stream."""

    location: int
    size: int
    extremes: bytes
    """The minimum and maximum, packed; empty if there are none."""
    hashes: Sequence[int]


class _Slot(NamedTuple):
    """Where the changing facts of one piece go. Words count from the start of their buffer."""

    location_word: int
    size_word: int
    extremes_at: int
    hash_word: int


class _Group(NamedTuple):
    """Buffered blocks of one type, which lie together so that one call finds all their minima."""

    dtype: DType
    offset: int
    elements: int
    firsts: Array
    view: Array
    minimum_slots: Array
    maximum_slots: Array


class RecordPlan:
    """`placed` has the boxes of those blocks, by number, whose data is already in the stream.

    The others are values, and small plain arrays of at most one checksum segment.
    """

    def __init__(
        self,
        identifier: bytes,
        top_size: int,
        variables: Mapping[str, Variable],
        blocks: Sequence[Block],
        placed: Mapping[int, Boxes],
    ) -> None:
        self.identifier, self.blocks, self.placed = identifier, blocks, placed
        self._body = bytearray(top_size)
        self._base = -1
        self._checks = [0] * len(variables)
        self._slots: dict[int, list[_Slot]] = {}
        self._values: list[tuple[int, slice]] = []
        self._strings: list[tuple[int, int]] = []
        self._borrowed: list[tuple[slice, slice]] = []
        numbers: dict[str, list[int]] = {}
        for number, block in enumerate(blocks):
            numbers.setdefault(block.name, []).append(number)
        words = [0] * -(-len(variables) // 64)
        for bit in (variables[name].bit for name in numbers):
            words[bit // 64] |= 1 << bit % 64
        struct.pack_into("<2Q", self._body, 0, len(words), self._add(words))
        for name, own in numbers.items():
            self._lay_out(variables[name], own)
        self._record = pack_record(identifier, self._body)
        self._words = np.frombuffer(self._record, np.uint64)
        self._check_words = np.array(self._checks, np.uint64)
        self._arrange_buffered()

    def fill(
        self, payloads: Sequence[bytes], pieces: Mapping[int, Sequence[Piece]], base: int
    ) -> tuple[bytes, bytes, bytes]:
        """The record, its checksums, and the buffered data, which goes at `base` in the stream."""
        record, words, checks = self._record, self._words, self._check_words
        ordered = [payloads[number] for number in self._order]
        data = b"".join(ordered)
        if ordered:
            checks[self._hash_words] = list(map(xxh3_64_intdigest, ordered))
        if base != self._base:
            words[self._location_words], self._base = self._offsets + np.uint64(base), base
        for dtype, offset, elements, firsts, view, minima, maxima in self._groups:
            values = np.frombuffer(data, dtype, elements, offset)
            view[minima] = np.fmin.reduceat(values, firsts)
            view[maxima] = np.fmax.reduceat(values, firsts)
        for number, where in self._values:
            record[where] = payloads[number]
        for number, own in pieces.items():
            for slot, piece in zip(self._slots[number], own, strict=True):
                words[slot.location_word] = piece.location
                if slot.size_word:
                    words[slot.size_word] = piece.size
                if slot.extremes_at and piece.extremes:
                    end = slot.extremes_at + len(piece.extremes)
                    record[slot.extremes_at : end] = piece.extremes
                checks[slot.hash_word : slot.hash_word + len(piece.hashes)] = piece.hashes
        for empty, filled in self._borrowed:
            record[empty] = record[filled]
        words[(BODY + 16) // 8] = base + len(data)
        return self._with_strings(payloads), checks.tobytes(), data

    def _with_strings(self, payloads: Sequence[bytes]) -> bytes:
        if not self._strings:
            return bytes(self._record)
        body = self._record[BODY:]
        for number, pointer_at in self._strings:
            struct.pack_into("<Q", body, pointer_at, len(body))
            body += payloads[number] + b"\0"
        return bytes(pack_record(self.identifier, body))

    def _add(self, words: Sequence[int]) -> int:
        self._body += struct.pack(f"<{len(words)}Q", *words)
        return len(self._body) - 8 * len(words) if words else 0

    def _lay_out(self, variable: Variable, numbers: Sequence[int]) -> None:
        signature, last = variable.signature, self.blocks[numbers[-1]]
        if signature.dtype == STRING:
            self._strings.append((numbers[-1], variable.offset))
            return
        if signature.kind.is_value:
            at = BODY + variable.offset
            self._values.append((numbers[-1], slice(at, at + signature.size)))
            return
        owners, starts, counts = [], [], []
        for number in numbers:
            block = self.blocks[number]
            for inside, count in self.placed.get(number) or [((), block.extent)]:
                owners.append(number)
                starts.append(map(int.__add__, block.start, inside) if inside else block.start)
                counts.append(count)
        axes, total = len(last.extent), len(owners)
        members = [axes, total, axes * total, self._add(last.shape), self._add([*chain(*counts)])]
        members.append(self._add([*chain(*starts)]) if last.kind is Kind.GLOBAL_ARRAY else 0)
        members += [self._add([0] * total) for _ in range(1 + signature.operated)]
        extremes = self._reserve_extremes(variable, counts) if signature.has_extremes else 0
        members += [extremes] * signature.has_extremes
        struct.pack_into(f"<{len(members)}Q", self._body, variable.offset, *members)
        self._checks[variable.bit] = len(self._checks)
        itemsize = signature.dtype.itemsize
        for row, number in enumerate(owners):
            slots = self._slots.setdefault(number, [])
            slots.append(
                _Slot(
                    (BODY + members[6]) // 8 + row,
                    (BODY + members[7]) // 8 + row if signature.operated else 0,
                    BODY + extremes + 2 * itemsize * row if extremes else 0,
                    len(self._checks),
                )
            )
            if signature.operated:
                self._checks += [0, len(slots) > 1]
            else:
                self._checks += [0] * -(-math.prod(counts[row]) * itemsize // SEGMENT_BYTES)

    def _reserve_extremes(self, variable: Variable, counts: Sequence[Shape]) -> int:
        dtype = variable.signature.dtype
        if dtype.kind == "c":
            return 0
        # Aligned within the record, so that an array of this type can be laid over it.
        self._body += bytes(-(BODY + len(self._body)) % dtype.itemsize)
        first, size = len(self._body), 2 * dtype.itemsize
        self._body += bytes(aligned(size * len(counts)))
        empty = [row for row, count in enumerate(counts) if 0 in count]
        if not empty:
            return first
        spans = [slice(at, at + size) for at in range(BODY + first, BODY + len(self._body), size)]
        filled = next((row for row, count in enumerate(counts) if 0 not in count), None)
        if filled is not None:
            # ADIOS2 counts an empty block's minimum and maximum as data.
            self._borrowed += [(spans[row], spans[filled]) for row in empty]
        return first

    def _arrange_buffered(self) -> None:
        by_dtype: dict[DType, list[int]] = {}
        for number in self._slots.keys() - self.placed.keys():
            if 0 not in self.blocks[number].extent:
                by_dtype.setdefault(self.blocks[number].dtype, []).append(number)
        self._order: list[int] = []
        self._groups: list[_Group] = []
        offsets: list[int] = []
        end = 0
        for dtype in sorted(by_dtype, key=lambda dtype: -dtype.itemsize):
            for ranged in (True, False):
                numbers = sorted(
                    n for n in by_dtype[dtype] if bool(self._slots[n][0].extremes_at) == ranged
                )
                edges = np.cumsum([0, *(math.prod(self.blocks[n].extent) for n in numbers)])
                if ranged and numbers:
                    size = dtype.itemsize
                    view = np.frombuffer(self._record, dtype, len(self._record) // size)
                    lows = np.array([self._slots[n][0].extremes_at // size for n in numbers])
                    group = _Group(dtype, end, int(edges[-1]), edges[:-1], view, lows, lows + 1)
                    self._groups.append(group)
                self._order += numbers
                offsets += (end + edges[:-1] * dtype.itemsize).tolist()
                end += int(edges[-1]) * dtype.itemsize
        slots = [self._slots[number][0] for number in self._order]
        self._offsets = np.array(offsets, np.uint64)
        self._location_words = np.array([slot.location_word for slot in slots], np.intp)
        self._hash_words = np.array([slot.hash_word for slot in slots], np.intp)
