"""The shapes in which arrays and tiles are given to the transform."""

import math

from operanda.plugin import Array, Shape, fold, real_parts

LONGEST_FLOAT32_AXIS = 2**25  # beyond it, neighbouring nodes get the same coordinate


def is_sobolev(s: float) -> bool:
    return s not in (0, math.inf)


def on_grid(array: Array, s: float) -> Array:
    """A real view with at most three axes, each of at least 3 nodes if the array has so many."""
    extents = list(fold(array.shape, array.dtype, 3)) or [1]
    # Three slabs would allow one level only. A Sobolev norm depends on the grid, so keeps them.
    if len(extents) > 1 and extents[0] == 3 and not is_sobolev(s):
        extents[:2] = [3 * extents[1]]
    while len(extents) > 1 and 2 in extents:  # MGARD-X ends the process on such an axis
        axis = min(extents.index(2), len(extents) - 2)
        extents[axis : axis + 2] = [extents[axis] * extents[axis + 1]]
    return real_parts(array).reshape(extents)


def dyadic_tile(shape: Shape, tile: Shape) -> Shape:
    """`tile` with extents of 2**k or 2**k + 1, where the projection is exact, if they fit well."""
    return tuple(map(_dyadic_extent, shape, tile))


def last_tile(shape: Shape, tile: Shape) -> Shape:
    """The smallest tile: what the others leave of every axis."""
    return tuple(whole % extent or extent for whole, extent in zip(shape, tile, strict=True))


def _dyadic_extent(whole: int, extent: int) -> int:
    if extent == whole:
        return extent
    power = 1 << round(math.log2(extent))
    # A thin last tile would have few levels.
    fitting = (n for n in (power, power + 1) if n < whole and not 0 < whole % n < n / 2)
    return next(fitting, extent)
