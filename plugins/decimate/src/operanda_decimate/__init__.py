"""The decimate operator, written against the array API so that it runs where the data is."""

from typing import Any

import numpy as np

from operanda.plugin import (
    Array,
    Cursor,
    DType,
    Operator,
    Parameter,
    Shape,
    hookimpl,
    integers,
    namespace_of,
    smooth_stand_in,
)


class Decimate(Operator):
    """Keeps every nth element and interpolates the rest on reading. It promises no error bound."""

    name = "decimate"
    aliases = ("decimation",)
    lossy = True
    is_filter = True
    takes_device_arrays = True
    tile_bytes = None  # Tiles would each start a grid of their own.
    parameters = (
        Parameter(
            "stride",
            integers,
            "The step along each axis, or one step for all.",
            required=True,
            minimum=1,
            maximum=2**31,
            bound="other",
        ),
        Parameter(
            "interpolation",
            str,
            "How the gaps are filled. Integers always take the nearest element.",
            default="linear",
            choices=("linear", "nearest"),
        ),
    )

    def refuses(self, dtype: DType, shape: Shape) -> str | None:
        if (given := len(self.settings["stride"])) not in (1, len(shape)):
            return f"decimate has {given} strides, but the array has {len(shape)} axes"
        return super().refuses(dtype, shape)

    def stand_in(self, array: Array, mask: Array) -> Array:
        return smooth_stand_in(array, mask)  # It is interpolated into the cells beside it.

    def encode(self, array: Any) -> Any:
        library = namespace_of(array)
        concat = getattr(library, "concat", None) or library.concatenate
        for axis, stride in enumerate(self._strides(array.shape)):
            before, extent = (slice(None),) * axis, array.shape[axis]
            kept = array[(*before, slice(None, None, stride), ...)]
            if (extent - 1) % stride:  # With the last element too, nothing is extrapolated.
                kept = concat([kept, array[(*before, slice(extent - 1, None), ...)]], axis=axis)
            array = kept
        return array

    def decode(self, payload: memoryview, shape: Shape, dtype: DType) -> Array:
        strides = self._strides(shape)
        kept = tuple(-(-(n - 1) // stride) + 1 for n, stride in zip(shape, strides, strict=True))
        Cursor(payload, "decimate block").expect_bytes(len(payload), kept, dtype)
        array = np.frombuffer(payload, dtype).reshape(kept)
        linear = self.settings["interpolation"] == "linear" and dtype.kind in "fc"
        for axis, (extent, stride) in enumerate(zip(shape, strides, strict=True)):
            if kept[axis] < extent:
                array = _stretch(array, axis, extent, stride, linear)
        return array

    def _strides(self, shape: Shape) -> Shape:
        strides: Shape = self.settings["stride"]
        return strides * len(shape) if len(strides) == 1 else strides


def _stretch(array: Array, axis: int, extent: int, stride: int, linear: bool) -> Array:
    cells = np.arange(extent)
    left = np.minimum(cells // stride, array.shape[axis] - 2)
    gap = np.minimum(stride, extent - 1 - left * stride)
    share = (cells - left * stride) / gap
    low: Array = array.take(left if linear else left + (share > 0.5), axis)
    if not linear:
        return low
    weight = share.astype(array.real.dtype).reshape(-1, *[1] * (array.ndim - axis - 1))
    high = array.take(left + 1, axis)
    low *= 1 - weight
    high *= weight
    low += high
    return low


@hookimpl
def operanda_operators() -> list[type[Operator]]:
    return [Decimate]
