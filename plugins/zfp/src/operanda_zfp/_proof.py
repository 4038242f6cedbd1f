"""When ZFP's accuracy mode is sure to keep its tolerance, so that no trial decoding is needed.

ZFP works on blocks of 4**d values below 2**e. It scales them to p-bit integers, in units of
2**(e-p+2), transforms those, and drops the bit planes below 2**(m-2d), where 2**m is the tolerance
rounded down to a power of two. The error has three sources.

1. Dropped planes. A negabinary number loses under 2/3 of the lowest plane kept, and each of the d
   inverse passes multiplies an error by at most 15/4. That gives (2/3) (15/16)**d 2**m.
2. Rounding. Scaling loses 1 unit. A forward pass adds under 3 and magnifies nothing; an inverse
   pass adds at most 5/4. With the magnification that is under (3d + 1) (15/4)**d units. The return
   to floating point adds half a spacing of 2**(e+1).
3. Wrapping. A result beyond 2**(e+1) wraps round, to an error under 3 * 2**e. If e >= m the first
   two sources cannot reach that far, and if e <= m - 2 the error is within the tolerance anyway.
   That leaves e = m - 1, where ZFP does miss its tolerance on a few inputs.

`within` covers the first two, and `may_wrap` finds the blocks that are open to the third.
"""

import math

import numpy as np

from operanda.plugin import Array, DType, Shape, box_index

# With e = m - 1 the error is under 1.26 * 2**e, so smaller values cannot reach 2**(e+1).
_WRAP_SHARE = 0.7
# Looking at one block on its own costs as much as scanning this many cells.
_CELLS_PER_LOOKUP = 2000


def within(tolerance: float, magnitude: float, rank: int, dtype: DType) -> bool:
    """Whether values up to `magnitude` keep `tolerance`, unless they wrap."""
    if dtype.kind not in "fc":
        return False
    info = np.finfo(dtype)
    # Outside these limits the scale factor or the result overflows.
    if tolerance < math.ldexp(info.tiny, info.bits + 4) or magnitude > float(info.max) / 4:
        return False
    dropped = 2 / 3 * (15 / 16) ** rank * _power_below(tolerance)
    rounding = math.ldexp((3 * rank + 1) * (15 / 4) ** rank, 2 - info.bits) + float(info.eps)
    return dropped + rounding * 2 * _power_below(magnitude) <= tolerance


def may_wrap(field: Array, tolerance: float) -> bool:
    """Whether the largest value of some block lies just under 2**(m-1)."""
    ceiling = np.float64(_power_below(tolerance) / 2)
    if field.dtype.kind != "f" or tolerance >= 3 * float(ceiling):
        return False
    # One corner of each block rules out nearly all of them.
    small = np.abs(field[(slice(None, None, 4),) * field.ndim]) < ceiling
    if np.count_nonzero(small) > field.size // _CELLS_PER_LOOKUP + 1:
        peaks = _block_peaks(field)
        return bool(((peaks < ceiling) & (peaks >= _WRAP_SHARE * ceiling)).any())
    starts: list[Shape] = [tuple(start) for start in (4 * np.argwhere(small)).tolist()]
    blocks = (field[box_index(start, (4,) * field.ndim)] for start in starts)
    return any(_WRAP_SHARE * ceiling <= np.abs(block).max() < ceiling for block in blocks)


def _power_below(value: float) -> float:
    return math.ldexp(0.5, math.frexp(value)[1]) if value else 0.0


def _block_peaks(field: Array) -> Array:
    peaks = np.abs(field)
    for axis in range(field.ndim):
        lines = np.moveaxis(peaks, axis, 0)
        for offset in (1, 2, 3):
            later = lines[offset::4]
            first = lines[::4][: len(later)]
            np.maximum(first, later, out=first)
        peaks = np.moveaxis(lines[::4], 0, axis)
    return peaks
