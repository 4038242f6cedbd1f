"""Merging the ranks' metadata into one step. Only rank 0 does this."""

import struct
from collections.abc import Sequence
from itertools import accumulate, compress
from typing import NamedTuple

from operanda.plugin import UsageError
from operanda_bp._format import attributes, checks, descriptions
from operanda_bp._format.body import Body
from operanda_bp._format.fields import Layout
from operanda_bp._format.step import Record, names_in, pack_step
from operanda_bp._writing.resuming import Past


class Contribution(NamedTuple):
    """One rank's part of a step."""

    data_position: int
    record: bytes
    attributes: bytes
    checksums: bytes
    description: bytes
    """That of `record`, unless an earlier step brought it."""
    changed: bool
    """It may have other variables than in the last step."""


class Merged(NamedTuple):
    step: bytes
    """For `md.0`, without the trailer."""
    attributes_size: int
    descriptions: bytes
    checksums: bytes
    names: bytes


class Merger:
    def __init__(self, past: Past) -> None:
        self._past = past
        self._layouts: dict[bytes, Layout] = {}
        self._has_attributes = False
        self._names = b""
        self._pending: tuple[dict[bytes, Layout], Past, bool] | None = None

    def merge(self, parts: Sequence[Contribution]) -> Merged:
        """Call `confirm` once the step is on disk."""
        _, records, attribute_records, sums, described, changed = zip(*parts, strict=True)
        entries, self._pending = b"", None
        if any(changed) or any(attribute_records):
            # Ranks tend to define the same attributes, and the last one wins.
            owners = {record: rank for rank, record in enumerate(attribute_records)}
            attribute_records = tuple(
                record if owners[record] == rank else b""
                for rank, record in enumerate(attribute_records)
            )
            entries = self._admit(records, described, attribute_records)
        starts = accumulate((len(own) // 8 for own in sums[:-1]), initial=len(sums))
        return Merged(
            pack_step(records, attribute_records, checks.TRAILER.size),
            sum(map(len, attribute_records)),
            entries,
            b"".join([struct.pack(f"<{len(sums)}Q", *starts), *sums]),
            self._names,
        )

    def confirm(self) -> None:
        if self._pending:
            layouts, new, self._has_attributes = self._pending
            self._layouts |= layouts
            self._past.signatures |= new.signatures
            self._past.axes |= new.axes
            self._past.attribute_types |= new.attribute_types

    def _admit(
        self,
        records: Sequence[bytes],
        described: Sequence[bytes],
        attribute_records: Sequence[bytes],
    ) -> bytes:
        """Check what is new against the other ranks; returns the new entries of `mmd.0`."""
        layouts, new, entries = {}, Past(), []
        for description in dict.fromkeys(filter(None, described)):
            identifier = descriptions.identify(description)
            if identifier in self._layouts:
                continue
            layouts[identifier] = Layout(descriptions.parse_description(description))
            entries.append(descriptions.pack_entry(description))
            for name, variable in layouts[identifier].variables.items():
                first = self._past.signatures.get(name)
                first = first or new.signatures.setdefault(name, variable.signature)
                if first[3:] != variable.signature[3:] or first[:2] != variable.signature[:2]:
                    raise UsageError(
                        f"one rank writes {name!r} as {first}, and another as "
                        f"{variable.signature}: all ranks must define it alike"
                    )
        if any(attribute_records):
            self._admit_attributes(attribute_records, new)
            entries += [descriptions.pack_entry(attributes.DESCRIPTION)] * (
                not self._has_attributes
            )
        known = self._layouts | layouts
        parsed = [Record(record, known.__getitem__) for record in records]
        for record in compress(parsed, described):
            self._admit_axes(record, new)
        self._names = checks.pack_names(names_in(parsed))
        self._pending = layouts, new, self._has_attributes or any(attribute_records)
        return b"".join(entries)

    def _admit_axes(self, record: Record, new: Past) -> None:
        for name, axes in record.axes().items():
            if (first := self._past.axes.get(name) or new.axes.setdefault(name, axes)) != axes:
                raise UsageError(
                    f"one rank writes {name!r} with {first} axes, and another with {axes}: "
                    "all ranks must define it alike"
                )

    def _admit_attributes(self, records: Sequence[bytes], new: Past) -> None:
        description = descriptions.parse_description(attributes.DESCRIPTION)
        for record in filter(None, records):
            for name, value in attributes.parse_attributes(Body(record, description)).items():
                dtype = attributes.attribute_dtype(value)
                known = self._past.attribute_types
                if (known if name in known else new.attribute_types).setdefault(
                    name, dtype
                ) != dtype:
                    raise UsageError(f"the ranks give the attribute {name!r} different types")
