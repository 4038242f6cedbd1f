"""Makes further steps match those that a data set has."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from operanda.plugin import (
    DIMENSIONS,
    STEP_DIMENSION,
    STRING,
    AttributeValue,
    UsageError,
    open_reader,
)
from operanda_xarray._encoding import PACKING
from operanda_xarray._output import Output
from operanda_xarray._typing import Variable

_TIME = ("units", "calendar")


class Existing:
    def __init__(self, path: str) -> None:
        with open_reader(path) as reader:
            self._attributes = dict(reader.attributes(-1))
            stepped = [n for n in reader.names() if f"{n}/{STEP_DIMENSION}" in self._attributes]
            last = (reader.find(int(reader.steps_of(name)[-1]), name) for name in stepped)
            self._layouts = {stored.name: (stored.dtype, stored.shape) for stored in last}

    def adopt(self, name: str, variable: Variable) -> None:
        """Have `variable` encoded as the earlier steps were."""
        if name not in self._layouts or self._layouts[name][0] == STRING:
            return
        for key in (*PACKING, *(_TIME if variable.dtype.kind in "mMO" else ())):
            variable.encoding.pop(key, None)
            value = self._attributes.get(f"{name}/{key}")
            if value is not None and key not in variable.attrs:
                variable.encoding[key] = value[()] if isinstance(value, np.ndarray) else value
        if variable.dtype.kind == "M":
            variable.encoding.setdefault("calendar", "standard")
        if "_FillValue" not in variable.attrs:
            variable.encoding.setdefault("_FillValue", None)
        if variable.dtype.kind in "mM" or variable.encoding.keys() & {*PACKING[:3], "units"}:
            variable.encoding["dtype"] = self._layouts[name][0]

    def check(self, outputs: Iterable[Output]) -> None:
        layouts = {output.name: output for output in outputs}
        if odd := sorted(layouts.keys() ^ self._layouts.keys()):
            raise UsageError(
                f"cannot append: only one of the file and the Dataset has {odd[0]!r} "
                "along the step dimension"
            )
        for name, output in layouts.items():
            if (output.dtype, output.shape) != self._layouts[name]:
                dtype, shape = self._layouts[name]
                raise UsageError(
                    f"cannot append: a step of {name!r} is {dtype.name} of shape {shape} in the "
                    f"file, not {output.dtype.name} of shape {output.shape}"
                )
            for key in (DIMENSIONS, STEP_DIMENSION, *_TIME, *PACKING):
                old, new = (
                    _text(a, f"{name}/{key}") for a in (self._attributes, output.attributes)
                )
                if _meaning(key, old) != _meaning(key, new):
                    raise UsageError(f"cannot append: {name}/{key} is {old} in the file, not {new}")


def _text(attributes: Mapping[str, AttributeValue], name: str) -> str:
    return str(attributes.get(name, "absent"))


def _meaning(key: str, text: str) -> object:
    """xarray respells the units of a time, and states a calendar that was only implied."""
    if key == "calendar" and text == "absent":
        return "standard"
    unit, since, origin = text.partition(" since ")
    if key != "units" or not since:
        return text
    fields = [float(field) for field in re.findall(r"\d+(?:\.\d+)?", origin)]
    return unit.lower().removesuffix("s"), np.trim_zeros(fields, "b")
