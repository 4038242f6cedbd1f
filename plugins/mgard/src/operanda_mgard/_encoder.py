"""From an array to a stream: the header, then the record of its one subdomain."""

import math
import struct

import numpy as np

from operanda.plugin import Array

from . import _header, _huffman, _lossless, _quantiser, _search
from ._hierarchy import hierarchy_of
from ._norms import norm
from ._transform import decompose, recompose

_LARGEST_BIN = 2.0**61
_SPARE_SPACINGS = 8
_TYPICAL_ERROR = 2.1  # the largest error of a field, in bin widths: where the search starts


class Encoder:
    """One real array with at least 3 nodes on every axis, decomposed once for all trials.

    `parts` is 2 if real and imaginary parts alternate. Overflow needs no warning here: it leads
    to an error of NaN or Inf, and so to a trial that fails.
    """

    def __init__(self, values: Array, s: float, parts: int = 1) -> None:
        self._values, self._s, self._parts = values, s, parts
        self._hierarchy = hierarchy_of(values.shape, values.dtype)
        with np.errstate(all="ignore"):
            self._levels = decompose(values, self._hierarchy)
        self._largest = np.array([norm(level, math.inf) for level in self._levels])

    def tolerance_for(self, bound: float, *, coarsen: bool) -> float | None:
        """A tolerance for the header that was seen to keep `bound`, if there is one."""
        bound = min(bound, float(np.finfo(self._values.dtype).max) / 2**24)  # keeps widths finite
        if coarsen and self._s == math.inf:
            start = bound / _TYPICAL_ERROR * _quantiser.theory_divisor(self._hierarchy) / 2
            if found := _search.coarsest(self._error_at, self._less_rounding(bound), start):
                return found
        return _search.first_to_pass(self._error_at, bound)

    def stream(self, tolerance: float, compressor: int) -> bytes | None:
        """The stream for a tolerance that passed, or None if it would save nothing."""
        bins = _quantiser.quantise(self._levels, self._widths(tolerance), self._hierarchy)
        coded = _lossless.encode(bins, compressor)
        if coded is None:
            return None
        body, dictionary_size = coded
        header = _header.Header(
            shape=self._values.shape,
            dtype=self._values.dtype,
            s=self._s,
            tolerance=self._as_stated(tolerance),
            compressor=compressor,
            dictionary_size=dictionary_size,
            chunk_length=_huffman.CHUNK_LENGTH if dictionary_size else 0,
        )
        stream = b"".join([_header.pack(header), struct.pack("<Q", len(body)), body])
        # A reader would also take a body of the plain size for plain values.
        return stream if len(stream) < self._values.nbytes else None

    def _less_rounding(self, bound: float) -> float:
        """Leave room for a reader that rounds otherwise, as with fused multiply-add on a GPU."""
        spacing = float(np.finfo(self._values.dtype).eps) * norm(self._values, math.inf)
        return max(bound - _SPARE_SPACINGS * spacing, bound / 2)

    def _as_stated(self, tolerance: float) -> float:
        return float(self._values.dtype.type(tolerance))

    def _widths(self, tolerance: float) -> Array:
        return _quantiser.bin_widths(self._hierarchy, self._as_stated(tolerance), self._s)

    def _error_at(self, tolerance: float) -> float:
        """The error that a reader would find, by the reader's own arithmetic."""
        with np.errstate(all="ignore"):
            widths = self._widths(tolerance)
            if not (self._largest / widths < _LARGEST_BIN).all():
                return math.inf
            decoded = recompose(_quantiser.rounded(self._levels, widths), self._hierarchy)
            error = decoded.astype(np.float64, copy=False)
            error -= self._values
            return norm(error, self._s, self._parts)
