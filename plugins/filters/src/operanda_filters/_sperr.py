"""SPERR, a wavelet compressor for two and three dimensions."""

import math
from typing import Any

from operanda.plugin import (
    Array,
    Declined,
    DType,
    Parameter,
    ParameterError,
    Shape,
    fold,
    smooth_stand_in,
)
from operanda_filters._base import FilterOperator

_SHORTEST_AXIS = 9
_MOST_STEPS = 2**52


class SperrOperator(FilterOperator):
    """SPERR: wavelet compression to an error bound or a fixed rate. Slow, but very compact."""

    name = "sperr"
    filter_class = "Sperr"
    layout_options = {"swap": True}  # SPERR takes the first axis for the fastest; C, the last.
    parameters = (
        Parameter(
            "accuracy",
            float,
            "The largest absolute error of an element.",
            aliases=("absolute", "abs", "tolerance"),
            positive=True,
            bound="abs",
            stored=False,
        ),
        Parameter(
            "rel",
            float,
            "The largest error of an element, as a share of the array's range.",
            aliases=("relative",),
            positive=True,
            bound="rel",
            stored=False,
        ),
        Parameter(
            "rate",
            float,
            "Bits for each real number, with no bound on the error.",
            minimum=0.01,
            maximum=63,
            bound="other",
            stored=False,
        ),
    )

    def configure(self) -> None:
        bounded = self.settings["accuracy"] is not None or self.settings["rel"] is not None
        if bounded == (self.settings["rate"] is not None):
            raise ParameterError("sperr needs either a bound (accuracy=… or rel=…) or rate=…")

    def stand_in(self, array: Array, mask: Array) -> Array:
        return smooth_stand_in(array, mask)  # Wavelets pay dearly for a step at the coast.

    def chunk_shape(self, shape: Shape, dtype: DType) -> Shape:
        """Short axes join their neighbours; a line is wrapped into a square, padded at its end."""
        dims: list[int] = []
        for extent in fold(shape, dtype, 3):
            if dims and min(dims[-1], extent) < _SHORTEST_AXIS:
                dims[-1] *= extent
            else:
                dims.append(extent)
        if len(dims) > 1:
            return tuple(dims)
        count = math.prod(dims)
        rows = max(_SHORTEST_AXIS, math.isqrt(count))
        return rows, max(_SHORTEST_AXIS, -(-count // rows))

    def quality_options(self, tolerance: float | None, magnitude: float) -> dict[str, Any]:
        if tolerance is None:
            return {"rate": self.settings["rate"]}
        if not magnitude < tolerance * _MOST_STEPS:
            raise Declined("its bound is finer than SPERR can resolve beside its largest value")
        return {"absolute": tolerance}
