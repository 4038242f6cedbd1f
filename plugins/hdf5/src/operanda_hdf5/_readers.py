"""Two readers: of a file with a group for each step, and of any other."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import h5py
import numpy as np

from operanda.plugin import (
    DIMENSIONS,
    STEP_DIMENSION,
    STRING,
    Array,
    AttributeValue,
    CorruptError,
    Kind,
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
from operanda_hdf5._files import text, translated, walk
from operanda_hdf5._source import Source
from operanda_hdf5._steps import CHAR, GIVEN_NAME, KIND, STEP_COUNT, count_steps, step_group


def open_hdf5(path: str, options: OpenOptions) -> Reader:
    with translated(path):
        file = h5py.File(path, "r")
        try:
            steps = count_steps(file)
            if steps is None:
                return _PlainReader(path, file, options)
            return _StepsReader(path, file, options, steps)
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
            stored.handle[piece].read(stored.step, start, out)

    def operators_of(self, stored: Stored, piece: int) -> tuple[str, ...]:
        return tuple(stored.handle[piece].operators)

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

    def _source(
        self,
        name: str,
        dataset: Any,
        shape: Shape | None,
        stepped: bool = False,
        netcdf: bool = False,
    ) -> Source | None:
        try:
            return Source(dataset, shape, stepped, partial(self._remark, name), netcdf=netcdf)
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
        self._sources: dict[str, tuple[Source, Collection[int]]] = {}
        self._attributes: dict[str, AttributeValue] = {}
        self._steps = max(1, dimensions.unlimited.get(record or "", 0))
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
        if len(items) == 1 and not self._attributes:
            self._steps = 0

    def _record_dimension(self, dimensions: Dimensions, asked: str | None) -> str | None:
        leading = dimensions.leading()
        if not asked:
            return dimensions.record()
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
        source = self._source(name, dataset, shape, records > 0, dimensions.netcdf)
        if source is None:
            return None
        every = range(records or 1)
        steps: Collection[int] = every
        listed = np.ravel(dataset.attrs.get(STEPS, ())).tolist()
        if records and listed[-1:] == [records]:
            runs = zip(listed[:-1:2], listed[1::2], strict=True)
            steps = dict.fromkeys(step for first, end in runs for step in every[first:end])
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


class _StepsReader(_FileReader):
    """ADIOS2's layout. A step's group is looked at when it is asked for."""

    def __init__(self, path: str, file: Any, options: OpenOptions, steps: int) -> None:
        super().__init__(path, file, options)
        self._steps = steps

    def step_count(self) -> int:
        return self._steps

    def names(self) -> Sequence[str]:
        return list(self._steps_by_name)

    def steps_of(self, name: str) -> Sequence[int]:
        return self._steps_by_name.get(name, [])

    @cached_property
    def _steps_by_name(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for step in range(self._steps):
            for name in self.variables(step):
                found.setdefault(name, []).append(step)
        return found

    def _members(self, step: int) -> Iterator[tuple[str, Any, list[Any]]]:
        """Each variable's name, its data set or group, and the data sets with its blocks."""
        items = walk(step_group(self._file, step), self._leave_out)
        blocks: set[str] = set()
        for place, item in items.items():
            if isinstance(item, h5py.Dataset):
                paths = [] if place in blocks else [place]
            else:
                paths = [f"{place}/{block}" for block in range(len(item) * (KIND in item.attrs))]
                blocks.update(paths)
            datasets = [items.get(path) for path in paths]
            if not all(isinstance(dataset, h5py.Dataset) for dataset in datasets):
                raise CorruptError(f"{self._path}: {place!r} lacks a block in step {step}")
            if datasets:
                yield text(item.attrs.get(GIVEN_NAME, place)) or place, item, datasets

    def _list(self, step: int) -> Mapping[str, Stored]:
        if not 0 <= step < self._steps:
            return {}
        found = {}
        for name, item, datasets in self._members(step):
            sources = [self._source(name, dataset, dataset.shape) for dataset in datasets]
            if None in sources:
                continue
            blocks = [source.stored(name, step) for source in sources if source]
            stored = found[name] = blocks[0]
            if isinstance(item, h5py.Group):
                _as_local_array(stored, blocks)
            elif KIND in item.attrs and item.ndim == 1:
                _as_local_values(stored, item)
            stored.is_char = stored.dtype == "i1" and (stored.is_char or CHAR in item.attrs)
        return found

    def attributes(self, step: int) -> Mapping[str, AttributeValue]:
        self._check_open()
        with translated(self._path):
            found = self._latest
            if 0 <= step < self._steps - 1:
                for last, values in reversed(self._replaced):
                    if last >= step:
                        found = found | values
        return found

    @cached_property
    def _latest(self) -> dict[str, AttributeValue]:
        found: dict[str, AttributeValue] = {}
        for name, item, _ in self._members(0) if self._steps else ():
            own = read_attributes(item, (GIVEN_NAME, KIND, CHAR), partial(self._remark, name))
            found |= {f"{name}/{key}": value for key, value in own.items()}
        return found | read_attributes(self._file, (STEP_COUNT,), partial(self._remark, ""))

    @cached_property
    def _replaced(self) -> list[tuple[int, dict[str, AttributeValue]]]:
        """Earlier values, each after the last step that it was for."""
        groups = (step_group(self._file, step) for step in range(self._steps))
        values = (read_attributes(group, (), partial(self._remark, "")) for group in groups)
        return [(step, own) for step, own in enumerate(values) if own]


def _as_local_array(stored: Stored, blocks: list[Stored]) -> None:
    if len({(block.dtype, len(block.shape)) for block in blocks}) > 1 or not stored.shape:
        raise CorruptError(f"the blocks of {stored.name!r} differ in type or in number of axes")
    stored.counts = np.array([block.shape for block in blocks], np.int64)
    if any(block.sizes is not None for block in blocks):
        stored.sizes = np.array([block.handle[0].stored_bytes for block in blocks])
    stored.handle = [block.handle[0] for block in blocks]
    stored.kind, stored.shape, stored.starts = Kind.LOCAL_ARRAY, (), np.zeros_like(stored.counts)


def _as_local_values(stored: Stored, dataset: Any) -> None:
    if dataset.id.get_storage_size() < dataset.nbytes:
        raise CorruptError(f"{stored.name!r} holds fewer values than it claims")
    if dataset.dtype.kind in "SO":
        stored.dtype = STRING
    stored.values = np.empty(dataset.shape, object if stored.dtype == STRING else stored.dtype)
    stored.handle[0].read_as_written((0,), stored.values)
    stored.kind, stored.shape = Kind.LOCAL_VALUE, dataset.shape
    stored.starts = np.arange(len(dataset))[:, np.newaxis]
    stored.counts, stored.handle = np.ones_like(stored.starts), stored.handle * len(dataset)
