"""Two readers: of a file with a group for each step, and of any other."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import h5py
import numpy as np

from operanda.plugin import (
    DIMENSIONS,
    STEP_DIMENSION,
    Array,
    AttributeValue,
    OpenOptions,
    ParameterError,
    Reader,
    Shape,
    StateError,
    Stored,
    UnsupportedError,
    warn,
)
from operanda_hdf5._attributes import read_attributes
from operanda_hdf5._dimensions import BOOKKEEPING, STEPS, Dimensions, variable_name
from operanda_hdf5._files import translated, walk
from operanda_hdf5._source import Source


def open_hdf5(path: str, options: OpenOptions) -> Reader:
    with translated(path):
        file = h5py.File(path, "r")
        try:
            return _PlainReader(path, file, options)
        except BaseException:
            file.close()
            raise


class _FileReader(Reader):
    def __init__(self, path: str, file: Any, options: OpenOptions) -> None:
        super().__init__(options)
        self._path = path
        self._file = file
        self._remarks: set[tuple[str, str]] = set()
        self._listed: tuple[int, Mapping[str, Stored]] | None = None

    def _list(self, step: int) -> Mapping[str, Stored]:
        raise NotImplementedError

    def variables(self, step: int) -> Mapping[str, Stored]:
        self._check_open()
        listed = self._listed
        if listed is None or listed[0] != step:
            with translated(self._path):
                listed = self._listed = step, self._list(step)
        return listed[1]

    def read_piece(self, stored: Stored, piece: int, start: Shape, out: Array) -> None:
        self._check_open()
        with translated(self._path):
            stored.handle.read(stored.step, start, out)

    def operators_of(self, stored: Stored, piece: int) -> tuple[str, ...]:
        return tuple(stored.handle.operators)

    def close(self) -> None:
        self._file.close()

    def _check_open(self) -> None:
        if not self._file:
            raise StateError(f"{self._path} is closed")

    def _remark(self, name: str, remark: str) -> None:
        if (name, remark) not in self._remarks:
            self._remarks.add((name, remark))
            warn(f"{self._path}: {name or '/'}: {remark}")

    def _leave_out(self, name: str, reason: str) -> None:
        self._remark(name, f"left out, because {reason}")

    def _source(self, name: str, dataset: Any, shape: Shape | None, stepped: bool) -> Source | None:
        try:
            return Source(dataset, shape, stepped, partial(self._remark, name))
        except UnsupportedError as error:
            self._leave_out(name, str(error))
            return None


class _PlainReader(_FileReader):
    """Each data set is a variable. Those that begin with the record dimension have steps."""

    def __init__(self, path: str, file: Any, options: OpenOptions) -> None:
        super().__init__(path, file, options)
        items = walk(file, self._leave_out)
        dimensions = Dimensions(items)
        record = self._record_dimension(dimensions, options.settings["StepDimension"])
        self._sources: dict[str, tuple[Source, Sequence[int]]] = {}
        self._attributes: dict[str, AttributeValue] = {}
        self._steps = 1
        for place, item in items.items():
            name = variable_name(place)
            if isinstance(item, h5py.Group):
                own: Mapping[str, AttributeValue] | None = {}
            elif place in dimensions.axes:
                own = self._add(place, item, dimensions, record)
            else:
                continue
            if own is not None:
                hidden = BOOKKEEPING + (("CLASS", "NAME") if place in dimensions.scales else ())
                remark = partial(self._remark, name)
                found = read_attributes(item, hidden, remark, netcdf=dimensions.netcdf) | dict(own)
                prefix = f"{name}/" if name else ""
                self._attributes |= {prefix + key: value for key, value in found.items()}

    def _record_dimension(self, dimensions: Dimensions, asked: str | None) -> str | None:
        leading = dict.fromkeys(axes[0] for axes in dimensions.axes.values() if axes and axes[0])
        if not asked:
            return next((name for name in dimensions.unlimited if name in leading), None)
        if asked not in leading and asked.lower() != "none":
            raise ParameterError(
                f"StepDimension: no variable of {self._path} begins with dimension {asked!r}; "
                f"choose one of {', '.join([*leading, 'none'])}"
            )
        return asked

    def _add(
        self, place: str, dataset: Any, dimensions: Dimensions, record: str | None
    ) -> dict[str, AttributeValue] | None:
        """Lists the variable, if it can, and gives the attributes that describe it."""
        name, shape = variable_name(place), dimensions.shape(place, dataset)
        records = shape[0] if shape and record and dimensions.axes[place][0] == record else 0
        source = self._source(name, dataset, shape, records > 0)
        if source is None:
            return None
        steps: Sequence[int] = range(records or 1)
        if records and STEPS in dataset.attrs:
            runs = np.reshape(dataset.attrs[STEPS], (-1, 2)).tolist()
            steps = dict.fromkeys(step for first, end in runs for step in steps[first:end])  # type: ignore[assignment]
        self._sources[name] = source, steps
        self._steps = max(self._steps, records)
        own = dict(source.attributes)
        if (names := dimensions.names(place, dataset)) is not None:
            if records:
                own[STEP_DIMENSION] = names.pop(0)
            own[DIMENSIONS] = [*names, f"string{source.width}"] if source.width else names
        return own

    def step_count(self) -> int:
        return self._steps

    def names(self) -> Sequence[str]:
        return list(self._sources)

    def steps_of(self, name: str) -> Sequence[int]:
        steps = self._sources[name][1] if name in self._sources else ()
        return steps if isinstance(steps, range) else list(steps)

    def _list(self, step: int) -> Mapping[str, Stored]:
        return {
            name: source.stored(name, step)
            for name, (source, steps) in self._sources.items()
            if step in steps
        }

    def attributes(self, step: int) -> Mapping[str, AttributeValue]:
        return self._attributes
