"""A variable's shape and extremes straight from the records, with no arrays of its pieces."""

import struct
from collections.abc import Sequence

from operanda.plugin import FLOATS, INTEGERS, MAX_ARRAY_BYTES, MAX_DIMENSIONS, Kind, Outline, Shape
from operanda_bp._format.step import Record

_CODES = dict(zip((*INTEGERS, *FLOATS), "bhiqBHIQfd", strict=True))
_KINDS = (Kind.GLOBAL_VALUE, Kind.GLOBAL_ARRAY, Kind.LOCAL_ARRAY)


def quick_outline(name: str, records: Sequence[Record]) -> Outline | None:
    """None for anything unusual, damage included, which `stored_variable` then reads or reports."""
    first = None
    shape: Shape = ()
    bounds: list[float] = []
    for record in records:
        variable = record.find(name)
        if variable is None:
            continue
        _, signature, _, offset, members, width = variable
        first = first or signature
        code, raw = _CODES.get(signature.dtype), record.body.raw
        if signature != first or code is None or signature.kind not in _KINDS or record.body.big:
            return None
        try:
            if members is None:
                bounds += 2 * struct.unpack_from(f"<{code}", raw, offset)
                continue
            axes, blocks, _, shape_at, counts_at, *_, bounds_at = members.unpack_from(raw, offset)
            if (
                not (signature.has_extremes and bounds_at and blocks)
                or width != 8
                or not 0 < axes <= MAX_DIMENSIONS
            ):
                return None
            if 0 in struct.unpack_from(f"<{axes * blocks}Q", raw, counts_at):
                return None
            if shape_at and not shape:
                shape = struct.unpack_from(f"<{axes}Q", raw, shape_at)
            bounds += struct.unpack_from(f"<{2 * blocks}{code}", raw, bounds_at)
        except (struct.error, OverflowError):
            return None
    total = sum(bounds)
    if first is None or total != total or (shape and max(shape) > MAX_ARRAY_BYTES):  # NaN
        return None
    extremes = min(bounds[::2]), max(bounds[1::2])
    return Outline(first.kind, first.dtype, first.is_char, shape, extremes)
