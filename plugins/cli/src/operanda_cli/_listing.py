"""What a data set's metadata says about each variable, over all steps."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from operanda.plugin import STRING, Error, Kind, Reader, Shape, Stored

# Naming a piece's operators costs a read, so only this many are asked in a step.
_PIECES_ASKED = 32


@dataclass
class Listing:
    first: Stored
    last: Stored
    steps: int = 0
    shapes: set[Shape] = field(default_factory=set)
    low: Any = None
    high: Any = None
    nbytes: int = 0
    stored_bytes: int = 0

    def add(self, stored: Stored) -> None:
        self.last = stored
        self.steps += 1
        self.shapes.add(stored.shape)
        self.nbytes += stored.nbytes
        self.stored_bytes += stored.stored_bytes
        if extremes := stored.extremes():
            low, high = extremes
            self.low = low if self.low is None else np.fmin(self.low, low)
            self.high = high if self.high is None else np.fmax(self.high, high)

    def report(self, reader: Reader) -> dict[str, Any]:
        first = self.first
        return {
            "name": first.name,
            "kind": first.kind.value,
            "type": type_name(first),
            "shape": None if first.kind is Kind.LOCAL_ARRAY else first.shape,
            "shape_changes": len(self.shapes) > 1,
            "blocks": first.block_count,
            "steps": self.steps,
            "min": self.low,
            "max": self.high,
            "operators": operators_in(reader, dict.fromkeys([first, self.last])),
            "bytes": self.nbytes,
            "stored_bytes": self.stored_bytes,
            "ratio": self.nbytes / self.stored_bytes if self.stored_bytes else None,
        }


def listings(reader: Reader) -> dict[str, Listing]:
    found: dict[str, Listing] = {}
    for step in range(reader.step_count()):
        for name, stored in reader.variables(step).items():
            if name not in found:
                found[name] = Listing(stored, stored)
            found[name].add(stored)
    return found


def type_name(stored: Stored) -> str:
    return "char" if stored.is_char else "string" if stored.dtype == STRING else stored.dtype.name


def operators_in(reader: Reader, versions: Iterable[Stored]) -> list[str]:
    """The distinct chains, such as `zfp+blosc`, in a spread of the pieces."""
    chains = []
    for stored in versions:
        pieces = [] if stored.sizes is None else np.flatnonzero(stored.counts.all(axis=1)).tolist()
        for piece in pieces[:: len(pieces) // _PIECES_ASKED + 1]:
            try:
                chains.append("+".join(reader.operators_of(stored, piece)))
            except Error:
                chains.append("unreadable")
    return list(dict.fromkeys(filter(None, chains)))
