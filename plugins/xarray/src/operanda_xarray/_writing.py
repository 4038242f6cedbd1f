"""`write`: a Dataset to any engine."""

import os
from collections.abc import Hashable, Mapping
from typing import Any

import xarray
from xarray import conventions

from operanda.plugin import Error, UsageError, check_name, open_writer
from operanda_xarray._appending import Existing
from operanda_xarray._encoding import leave_room_for_later_times, unpacked, with_times_encoded
from operanda_xarray._operators import Operators, Rules
from operanda_xarray._output import Output, stored_attributes

_CELL_EDGES = ("bounds", "edges", "climatology")


def write(
    dataset: xarray.Dataset | xarray.DataArray,
    path: str | os.PathLike[str],
    operators: Operators | Mapping[str, Operators] = None,
    *,
    step_dimension: Hashable | None = ...,
    append: bool = False,
    engine: str | None = None,
    parameters: Mapping[str, object] | None = None,
    buffer_bytes: int = 2**26,
) -> None:
    """Write `dataset`, with one chain of `operators` for all variables or one for each pattern.

    `step_dimension` becomes the steps: by default the unlimited dimension, if there is just one.
    About `buffer_bytes` of a lazy or Dask-backed Dataset are loaded at a time.
    """
    if isinstance(dataset, xarray.DataArray):
        dataset = dataset.to_dataset(name="data" if dataset.name is None else dataset.name)
    target = os.path.expanduser(path)
    axis = _step_axis(dataset, step_dimension)
    if append and axis is None:
        raise UsageError("append needs a step_dimension of at least one step")
    if not append:
        _refuse_own_source(dataset, target)
    existing = Existing(target) if append and os.path.exists(target) else None
    outputs, attrs = _plan(dataset, operators, axis, append, existing)
    attributes = stored_attributes(attrs)
    for output in outputs:
        attributes |= output.attributes
    stepped = [output for output in outputs if output.stepped]
    if existing:
        existing.check(stepped)
    with open_writer(target, engine, parameters, append=append) as writer:
        for step in range(dataset.sizes[axis] if axis else 1):
            writer.begin_step()
            first = not step and not existing
            for name, value in attributes.items() if first else ():
                writer.put_attribute(name, value)
            for output in outputs if first else stepped:
                output.put(writer, step, buffer_bytes // (len(stepped) if output.stepped else 1))
            writer.end_step()


def _step_axis(dataset: xarray.Dataset, given: Hashable | None) -> str | None:
    if given is ...:
        unlimited = [d for d in dataset.encoding.get("unlimited_dims", ()) if d in dataset.sizes]
        given = unlimited[0] if len(unlimited) == 1 else None
    if given is not None and (given not in dataset.sizes or not isinstance(given, str)):
        raise UsageError(f"step_dimension {given!r} is not one of {list(dataset.sizes)}")
    return given if given is not None and dataset.sizes[given] else None


def _refuse_own_source(dataset: xarray.Dataset, path: str) -> None:
    encodings = [dataset.encoding, *(variable.encoding for variable in dataset.variables.values())]
    for source in {encoding.get("source") for encoding in encodings} - {None}:
        if os.path.realpath(str(source)) == os.path.realpath(path):
            raise UsageError(f"the Dataset is read from {path}: write it under another name")


def _plan(
    dataset: xarray.Dataset,
    operators: Operators | Mapping[str, Operators],
    axis: str | None,
    append: bool,
    existing: Existing | None,
) -> tuple[list[Output], dict[Any, Any]]:
    for key in dataset.variables:
        check_name(key)  # type: ignore[arg-type]
        if key in dataset.dims and len(dataset.xindexes.get_all_coords(key, errors="ignore")) > 1:
            raise UsageError(f"the MultiIndex {key!r} cannot be stored: call reset_index first")
    variables, attrs = conventions.encode_dataset_coordinates(dataset)
    rules = Rules(operators, variables)
    edges = {str(v.attrs.get(key)) for v in variables.values() for key in _CELL_EDGES}
    lossy = set()
    for name, variable in variables.items():
        is_float = variable.dtype.kind in "fc"
        if rules.allows_loss(name, exact=name in dataset.coords or name in edges or not is_float):
            lossy.add(name)
            variables[name] = unpacked(variable) if is_float else variable
        if existing:
            existing.adopt(name, variables[name])
            if name in lossy and is_float and "scale_factor" in variables[name].encoding:
                raise UsageError(f"cannot append: {name!r} is packed, so it takes no lossy stage")
        elif append:
            leave_room_for_later_times(variable)
    outputs = []
    for name, variable in with_times_encoded(variables).items():
        try:
            outputs.append(Output(name, variable, axis, rules, name in lossy))
        except Error as error:
            raise error.within(f"variable {name!r}") from None
    return outputs, attrs
