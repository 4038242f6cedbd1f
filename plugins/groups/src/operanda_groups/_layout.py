"""Where an array lies, given the values of the scalars that size it."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from operanda.plugin import Array, Shape, UsageError
from operanda_groups._model import Dimension, Var


class Layout(NamedTuple):
    """In stored order. A local array has no shape and no start."""

    extent: Shape
    shape: Shape
    start: Shape


def layout_of(var: Var, sizes: Mapping[Var, int], given: Shape | None, fortran: bool) -> Layout:
    """`given`, the shape of the program's array, stands in for local dimensions left unwritten."""

    def values(dimensions: tuple[Dimension, ...], known: Mapping[Var, int]) -> Shape:
        for dimension in dimensions:
            if isinstance(dimension, Var) and dimension not in known:
                raise UsageError(f"{var.name!r} needs {dimension.name!r}, which was not written")
        found = tuple(known[d] if isinstance(d, Var) else d for d in dimensions)
        if min(found, default=0) < 0:
            raise UsageError(f"{var.name!r} has a negative dimension or offset: {found}")
        return found[::-1] if fortran else found

    if given is not None and len(given) == len(var.dimensions):
        pairs = zip(var.dimensions, given, strict=True)
        sizes = {**{d: length for d, length in pairs if isinstance(d, Var)}, **sizes}
    layout = Layout(
        *(values(d, sizes) for d in (var.dimensions, var.global_dimensions, var.offsets))
    )
    if any(at + n > whole for n, whole, at in zip(*layout, strict=False) if n):
        count, shape, start = (part[::-1] if fortran else part for part in layout)
        raise UsageError(
            f"{var.name!r}: dimensions {count} at offsets {start} lie outside its bounds {shape}"
        )
    return layout


def in_stored_order(var: Var, array: Array, count: Shape, fortran: bool) -> Array:
    """A view of the program's `array` with the shape `count`."""
    view = array.T if fortran else array
    long_axes = [[length for length in shape if length != 1] for shape in (view.shape, count)]
    if view.size != math.prod(count) or (
        view.ndim > 1 and view.size and long_axes[0] != long_axes[1]
    ):
        raise UsageError(
            f"{var.name!r} has dimensions {count[::-1] if fortran else count} at {var.where}, "
            f"but the array has shape {array.shape}"
        )
    return view.reshape(count)
