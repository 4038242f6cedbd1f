"""Writes NetCDF 4's layout: each variable is one data set, whose first axis is the step."""

import posixpath
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from operanda.plugin import (
    DIMENSIONS,
    STEP_DIMENSION,
    STRING,
    Array,
    AttributeValue,
    Block,
    CollectedStep,
    DType,
    Kind,
    OpenOptions,
    UnsupportedError,
    UsageError,
    fill_values,
)
from operanda_hdf5._attributes import write_attribute
from operanda_hdf5._chunks import Content
from operanda_hdf5._dimensions import STEPS
from operanda_hdf5._filters import Plan
from operanda_hdf5._netcdf_tree import Tree, normal_path
from operanda_hdf5._source import Source
from operanda_hdf5._writer import FileWriter

# What NetCDF's library takes for "never written". For floats, NaN says so to every reader.
_DEFAULT_FILLS = {
    **{"i1": -127, "i2": -(2**15) + 1, "i4": -(2**31) + 1, "i8": -(2**63) + 2},
    **{"u1": 2**8 - 1, "u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2},
}


class NetcdfWriter(FileWriter):
    def __init__(self, path: str, options: OpenOptions) -> None:
        self._step_dimension: str | None = options.settings["StepDimension"]
        self._known: dict[str, AttributeValue] = {}
        self._unplaced: dict[str, AttributeValue] = {}
        """Attributes whose variable may be still to come."""
        super().__init__(path, options)

    def start(self) -> None:
        write_attribute(self.file, "_NCProperties", f"version=2,h5py={h5py.__version__}")
        self._tree = Tree(self.file)

    def resume(self) -> int:
        self._tree = Tree(self.file)
        if not self._tree.is_netcdf:
            raise UnsupportedError(f"cannot append to {self.path}: it is not a NetCDF 4 file")
        return self._tree.step_count()

    def accept(self, block: Block, data: Array) -> Plan:
        if block.dtype.type is np.longdouble:
            raise UnsupportedError(f"{block.name!r}: NetCDF has no long double: use float64")
        normal_path(block.name)
        return super().accept(block, data)

    def put_attribute(self, name: str, value: AttributeValue) -> None:
        if isinstance(value, np.ndarray) and value.dtype.char in "gFD":
            raise UnsupportedError(f"{name!r}: a NetCDF attribute cannot be {value.dtype}")
        super().put_attribute(normal_path(name), value)

    def write_step(self, step: CollectedStep) -> None:
        tree, number = self._tree, step.number
        tree.mark()
        self._known |= step.changed
        contents = self._contents(step)
        new = [path for path in contents if path not in tree.variables]
        for path in contents.keys() - new:
            self._check(path, *contents[path])
        # A coordinate comes first, so that its data set can be the dimension's scale.
        for path in sorted(new, key=lambda path: not self._is_coordinate(path, contents[path][0])):
            self._define(path, *contents[path], number)
        if number:
            self._ensure_record_dimension()
            for path in contents:
                if not tree.has_steps(path):
                    self._give_steps(path, number)
        tree.resize(number + 1)
        for path, (content, _) in contents.items():
            self._write(path, content, number)
        unplaced = tree.place(self._unplaced | dict(step.changed), make_groups=False)
        self._note_absences(contents, new, number)
        self._unplaced = unplaced

    def undo_step(self, number: int) -> None:
        self._tree.undo(number)
        self._tree = Tree(self.file)

    def finish(self, changed: Mapping[str, AttributeValue]) -> None:
        self._tree.place(self._unplaced | dict(changed), make_groups=True)

    def _contents(self, step: CollectedStep) -> dict[str, tuple[Content, DType]]:
        """By path, each with its type in the file. A local array is a variable for each block."""
        found: dict[str, tuple[Content, DType]] = {}
        for name, stored in step.stored.items():
            dtype = np.dtype("S1") if stored.is_char else stored.dtype
            local = stored.kind is Kind.LOCAL_ARRAY
            for block in range(stored.block_count) if local else [None]:
                path = normal_path(name) + (f"_block{block}" if local else "")
                if path in found:
                    other = found[path][0].name
                    raise UsageError(f"{name!r} and {other!r} would both be {path!r} in NetCDF")
                content = Content.of(step, stored, block)
                found[path] = content, h5py.string_dtype() if dtype == STRING else dtype
        return found

    def _check(self, path: str, content: Content, dtype: DType) -> None:
        dataset = self._tree.variables[path]
        shape = dataset.shape[self._tree.has_steps(path) :]
        if (content.shape, dtype) != (shape, dataset.dtype.newbyteorder("=")):
            raise UnsupportedError(
                f"{content.name!r} was {dataset.dtype} of shape {shape} and is now {dtype} of "
                f"shape {content.shape}, which NetCDF cannot hold: use the hdf5 or bp engine"
            )

    def _axis_names(self, path: str, content: Content) -> list[str] | None:
        names = self._known.get(f"{path}/{DIMENSIONS}")
        names = [names] if isinstance(names, str) else names
        if names is None or len(names) != len(content.shape):
            return None
        return [str(name).replace("/", ".") or f"dim{axis}" for axis, name in enumerate(names)]

    def _record_name(self) -> str:
        named = (v for key, v in self._known.items() if key.endswith(f"/{STEP_DIMENSION}"))
        return (self._step_dimension or str(next(named, "")) or "step").replace("/", ".")

    def _is_coordinate(self, path: str, content: Content) -> bool:
        if content.shape:
            return self._axis_names(path, content) == [posixpath.basename(path)]
        return path == self._record_name()

    def _ensure_record_dimension(self) -> None:
        if self._tree.record is None:
            self._tree.add_record_dimension(self._record_name())

    def _define(self, path: str, content: Content, dtype: DType, step: int) -> None:
        names = self._axis_names(path, content)
        # Named axes but no step axis: a variable without steps, as the readers describe one.
        record = step > 0 or names is None or f"{path}/{STEP_DIMENSION}" in self._known
        if names is None:
            names = [f"{posixpath.basename(path)}_dim{axis}" for axis in range(len(content.shape))]
        blank = self._blank(path, dtype, self._known)
        self._create(path, content, dtype, names, record, blank)

    def _create(
        self, path: str, content: Content, dtype: DType, names: list[str], record: bool, blank: Any
    ) -> None:
        tree = self._tree
        in_file = tree.named_type(dtype)
        numeric = dtype.kind in "iufc"

        def create(group: Any, link: bytes) -> Any:
            fill = np.array(blank, dtype) if numeric else None
            return self.chunks.create(group, link, content, in_file, record=record, blank=fill)

        if record and not content.shape and tree.record is None and path == self._record_name():
            tree.add_coordinate(path, create, is_record=True)
        elif not record and names == [posixpath.basename(path)] and tree.is_free(path):
            tree.add_coordinate(path, create, is_record=False)
        else:
            if record:
                self._ensure_record_dimension()
            tree.add_variable(path, create, list(zip(names, content.shape, strict=True)), record)

    def _blank(self, path: str, dtype: DType, attributes: Mapping[str, AttributeValue]) -> Any:
        """The value of cells that were never written."""
        default = np.nan if dtype.kind in "fc" else _DEFAULT_FILLS.get(dtype.str[1:], 0)
        return next(iter(fill_values(attributes, path, dtype)), default)

    def _write(self, path: str, content: Content, step: int) -> None:
        dataset = self._tree.variables[path]
        marks = {
            f"{path}/{key}": np.asarray(dataset.attrs[key])
            for key in ("_FillValue", "missing_value")
            if dataset.dtype.kind in "iuf" and key in dataset.attrs
        }
        marks = {key: mark for key, mark in marks.items() if mark.dtype.kind in "iuf"}
        attributes = {**marks, **self._known} if marks else self._known
        fills = (*content.plan.fills, *fill_values(attributes, path, dataset.dtype))
        content = replace(content, plan=content.plan._replace(fills=fills))
        at = (step,) if self._tree.has_steps(path) else ()
        self.chunks.write(dataset, content, at, self._blank(path, dataset.dtype, attributes))

    def _give_steps(self, path: str, step: int) -> None:
        """A variable without steps is written again: its data becomes step 0 of a new one."""
        old, names = self._tree.retire(path)
        source = Source(old, old.shape, False, lambda remark: None, netcdf=True)
        shape = old.shape
        whole = [((0,) * len(shape), shape)]
        dtype = STRING if old.dtype.kind == "O" else source.dtype
        content = Content(path, shape, dtype, Plan(), whole, source.read_as_written)
        self._create(path, content, old.dtype, names, True, self._blank(path, dtype, self._known))
        self._tree.inherit(path, old)
        self._tree.variables[path].resize(1, axis=0)
        self._write(path, content, 0)
        self._tree.variables[path].attrs[STEPS] = np.array([0, 1, step], np.int64)

    def _note_absences(self, contents: Mapping[str, object], new: list[str], number: int) -> None:
        """Blank the steps that a variable skips, and keep its list of the steps that it has."""
        for path, dataset in self._tree.variables.items():
            present = path in contents
            if not self._tree.has_steps(path):
                continue
            listed = STEPS in dataset.attrs
            if present and not listed and (path not in new or not number):
                continue
            runs = [] if path in new else [0, number]
            if listed and dataset.attrs[STEPS][-1] == number:
                runs = dataset.attrs[STEPS][:-1].tolist()
            if present:
                joined = runs[-1:] == [number]
                runs = [*runs[:-1], number + 1] if joined else [*runs, number, number + 1]
            if runs == [0, number + 1]:
                del dataset.attrs[STEPS]
            else:
                dataset.attrs[STEPS] = np.array([*runs, number + 1], np.int64)
            if dataset.dtype.kind in "iuf" and dataset.ndim > 1:
                nothing = Content(path, dataset.shape[1:], dataset.dtype, Plan(), [], lambda *_: 0)
                for step in range(number) if path in new else [] if present else [number]:
                    self._write(path, nothing, step)
