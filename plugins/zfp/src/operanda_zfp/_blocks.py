"""ZFP's blocks of 4**d values, which it codes each on its own."""

import numpy as np

from operanda.plugin import Array, DType


def reduce_blocks(field: Array, combine: np.ufunc, dtype: DType) -> Array:
    """One value for each block. Several times as quick as `reduceat`."""
    for axis in range(field.ndim):
        lines = np.moveaxis(field, axis, 0)
        result = lines[::4].astype(dtype)
        for offset in (1, 2, 3):
            later = lines[offset::4]
            combine(result[: len(later)], later, out=result[: len(later)])
        field = np.moveaxis(result, 0, axis)
    return field


def gather_blocks(field: Array, corners: Array) -> Array:
    """The blocks at `corners`, along a new axis. One at the edge repeats its last cells."""
    cells = corners.T.reshape(field.ndim, -1, *[1] * field.ndim)
    inside = np.ix_(*[range(4)] * field.ndim)
    axes = zip(cells, inside, field.shape, strict=True)
    blocks: Array = field[tuple(np.minimum(at + offsets, n - 1) for at, offsets, n in axes)]
    return blocks
