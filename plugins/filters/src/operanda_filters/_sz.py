"""SZ2, with the keys of ADIOS2's sz operator."""

import math
from typing import Any, Self

from operanda.plugin import (
    Bound,
    DType,
    MaxError,
    Parameter,
    ParameterError,
    PointwiseError,
    Shape,
    Summary,
    fold,
)
from operanda_filters._base import FilterOperator

_KEYS_OF_MODE = {
    "ABS": ("accuracy",),
    "REL": ("rel",),
    "PW_REL": ("pw",),
    "ABS_AND_REL": ("accuracy", "rel"),
    "ABS_OR_REL": ("accuracy", "rel"),
}
_MAX_RANK = 3
# SZ2 overshoots a pointwise bound slightly.
_POINTWISE_MARGIN = 0.9


class SzOperator(FilterOperator):
    """SZ2: lossy compression with an absolute, relative or pointwise relative bound."""

    name = "sz"
    aliases = ("sz2",)
    filter_class = "SZ"
    parameters = (
        Parameter(
            "accuracy",
            float,
            "The largest absolute error of an element.",
            default=1e-4,
            aliases=("absolute", "abs", "abserrbound"),
            positive=True,
            bound="abs",
            stored=False,
        ),
        Parameter(
            "rel",
            float,
            "The largest error of an element, as a share of the array's range.",
            aliases=("relative", "relboundratio"),
            positive=True,
            bound="rel",
            stored=False,
        ),
        Parameter(
            "pw",
            float,
            "The largest error of an element, as a share of its own magnitude.",
            aliases=("pwr", "pwrel", "pwrelative", "pw_relboundratio"),
            positive=True,
            bound="other",
            stored=False,
        ),
        Parameter(
            "mode",
            str,
            "Which bound applies. By default, the one that is given.",
            aliases=("errorboundmode",),
            choices=tuple(_KEYS_OF_MODE),
            stored=False,
        ),
    )

    def configure(self) -> None:
        given = tuple(key for key in ("accuracy", "rel", "pw") if key in self.settings.given)
        implied = (mode for mode, keys in _KEYS_OF_MODE.items() if keys == (given or ("accuracy",)))
        self._mode = self.settings["mode"] or next(implied, None)
        if self._mode is None:
            raise ParameterError(
                f"sz cannot keep {' and '.join(given)} at once: give one, or a mode"
            )
        keys = _KEYS_OF_MODE[self._mode]
        for key in keys:
            if self.settings[key] is None or (given and not set(given) & set(keys)):
                raise ParameterError(f"sz needs {key}=… in mode {self._mode}")
        self.relative = "rel" in keys

    def prepare(self, summary: Summary) -> Self:
        limit = self.settings["rel"] * summary.range
        if math.isinf(summary.range):
            limit = self.settings["rel"] * summary.high - self.settings["rel"] * summary.low
        if self._mode != "REL":
            limit = (min if self._mode == "ABS_AND_REL" else max)(limit, self.settings["accuracy"])
        return self.replace(accuracy=limit)

    def bound(self) -> Bound:
        if self._mode == "PW_REL":
            return PointwiseError(self.settings["pw"])
        return MaxError(self.settings["accuracy"])

    def chunk_shape(self, shape: Shape, dtype: DType) -> Shape:
        return fold(shape, dtype, _MAX_RANK)

    def quality_options(self, tolerance: float | None, magnitude: float) -> dict[str, Any]:
        if tolerance is None:
            return {"pointwise_relative": min(self.settings["pw"], 0.5) * _POINTWISE_MARGIN}
        return {"absolute": tolerance}
