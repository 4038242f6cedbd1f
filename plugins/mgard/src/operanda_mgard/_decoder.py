"""From the records of a stream, one for each subdomain, to its array."""

import math
from collections.abc import Iterator

import numpy as np

from operanda.plugin import Array, Shape

from . import _lossless, _quantiser
from ._cursor import StreamCursor, damaged
from ._header import Header
from ._hierarchy import hierarchy_of
from ._transform import recompose


def decode(header: Header, records: StreamCursor) -> Array:
    """The array whose header was just read from `records`."""
    piece = header.subdomain or header.shape
    counts = [-(-n // size) for n, size in zip(header.shape, piece, strict=True)]
    if 8 * math.prod(counts) > records.remaining:
        raise damaged("it is too short for its subdomains")
    with np.errstate(all="ignore"):
        tolerance = _subdomain_tolerance(header, math.prod(counts))
        pieces = [
            (box, _decode_record(header, records, shape, tolerance))
            for box, shape in _boxes(header.shape, piece, counts)
        ]
    if len(pieces) == 1:
        return pieces[0][1]
    whole = np.empty(header.shape, header.dtype)
    for box, values in pieces:
        whole[box] = values
    return whole


def _subdomain_tolerance(header: Header, count: int) -> float:
    real = header.dtype.type
    tolerance = float(real(header.tolerance))
    if header.norm is not None:
        tolerance *= float(real(header.norm))
    if header.subdomain is None:
        return tolerance
    shared = tolerance if header.s == math.inf else math.sqrt(tolerance * tolerance / count)
    return float(real(shared))


def _boxes(
    shape: Shape, piece: Shape, counts: list[int]
) -> Iterator[tuple[tuple[slice, ...], Shape]]:
    for index in np.ndindex(*counts):
        spans = zip(index, piece, shape, strict=True)
        box = tuple(slice(i * size, min((i + 1) * size, n)) for i, size, n in spans)
        yield box, tuple(span.stop - span.start for span in box)


def _decode_record(header: Header, records: StreamCursor, shape: Shape, tolerance: float) -> Array:
    body, count = records.take(records.u64()), math.prod(shape)
    if len(body) >= count * header.dtype.itemsize:  # the only sign that it was stored as it is
        return StreamCursor(body).array(header.dtype, count).reshape(shape)
    if min(shape) < 3:
        raise damaged(f"a coded subdomain has the shape {shape}")
    bins = _lossless.decode(body, header.compressor, count, header.dictionary_size)
    hierarchy = hierarchy_of(shape, header.dtype)
    widths = _quantiser.bin_widths(hierarchy, tolerance, header.s)
    if not (np.isfinite(widths) & (widths > 0)).all():
        raise damaged(f"its tolerance of {tolerance:g} with s = {header.s:g} gives no bin width")
    return recompose(_quantiser.dequantise(bins, widths, hierarchy), hierarchy)
