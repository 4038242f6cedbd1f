"""The groups, dimensions, variables and attributes of a NetCDF 4 file that is being written."""

import itertools
import posixpath
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import h5py
import numpy as np

from operanda.plugin import (
    DIMENSIONS,
    STEP_DIMENSION,
    AttributeValue,
    DType,
    UnsupportedError,
    UsageError,
    warn,
)
from operanda_hdf5._attributes import write_netcdf_attribute
from operanda_hdf5._dimensions import (
    BOOKKEEPING,
    NOT_A_COORDINATE,
    ONLY_A_DIMENSION,
    Dimensions,
    variable_name,
)
from operanda_hdf5._files import encoded, walk

_RESERVED = (*BOOKKEEPING, "CLASS", "NAME")
_LONGEST_NAME = 256 - len(NOT_A_COORDINATE)

Create = Callable[[Any, bytes], Any]
"""Makes a data set, given its group and its name there."""


def normal_path(name: str) -> str:
    """`name` without empty parts, such as the one before a leading slash."""
    parts = [part for part in name.split("/") if part not in ("", ".")]
    legal = all(part.isprintable() and len(encoded(part)) < _LONGEST_NAME for part in parts)
    if not parts or not legal:
        raise UsageError(
            f"NetCDF cannot hold the name {name[:60]!r}: between slashes it takes printable text "
            f"of under {_LONGEST_NAME} bytes"
        )
    return "/".join(parts)


class Tree:
    def __init__(self, file: Any) -> None:
        def refuse(path: str, reason: str) -> None:
            raise UnsupportedError(f"cannot append to {file.filename}, for {path!r}: {reason}")

        items = walk(file, refuse)
        found = Dimensions(items)
        self.is_netcdf = found.netcdf
        self.record = found.record()
        """The path of the steps' dimension, once there is one."""
        self.variables = {variable_name(path): items[path] for path in found.axes}
        self._axes = {variable_name(path): axes for path, axes in found.axes.items()}
        self._groups = {path: item for path, item in items.items() if isinstance(item, h5py.Group)}
        self._scales = found.scales
        self._numbers = itertools.count(max([len(found.scales) - 1, *found.by_number]) + 1)
        self._steps = found.unlimited.get(self.record or "", 0)
        self._undo: list[Callable[[], object]] = []

    def step_count(self) -> int:
        return max(self._steps, bool(self.variables))

    def has_steps(self, path: str) -> bool:
        return self.record is not None and self._axes[path][:1] == [self.record]

    def is_free(self, path: str) -> bool:
        return not any(path in names for names in (self.variables, self._scales, self._groups))

    def resize(self, steps: int) -> None:
        growing = [item for path, item in self.variables.items() if self.has_steps(path)]
        for dataset in (*growing, *([self._scales[self.record]] if self.record else [])):
            dataset.resize(steps, axis=0)

    def mark(self) -> None:
        """Start a step, to whose beginning `undo` goes back."""
        self._undo = []

    def undo(self, steps: int) -> None:
        """Restore the file. This tree is then out of date."""
        self.resize(steps)
        for action in reversed(self._undo):
            action()

    def named_type(self, dtype: DType) -> Any:
        """NetCDF wants a compound type, as a complex number is, to have a name in the file."""
        root = self._groups[""]
        if dtype.kind != "c":
            return dtype
        name = f"_{dtype.name}"
        if name not in root:
            root[name] = dtype
        return root[name]

    def add_record_dimension(self, name: str) -> None:
        while name in self._scales or name in self._groups:
            name += "_"
        self._add_dimension(name, None)
        self.record = name

    def add_coordinate(self, path: str, create: Create, *, is_record: bool) -> None:
        """A variable of one axis, which is that axis's scale."""
        self.variables[path] = dataset = self._link(path, create)
        self._axes[path] = [path]
        self._make_scale(path, dataset, posixpath.basename(path))
        if is_record:
            self.record = path

    def add_variable(
        self, path: str, create: Create, axes: Sequence[tuple[str, int]], record: bool
    ) -> None:
        scales = [self._dimension(posixpath.dirname(path), *axis) for axis in axes]
        if record and self.record:
            scales.insert(0, self.record)
        dataset = self._link(_aside(path) if path in self._scales else path, create)
        self.variables[path], self._axes[path] = dataset, list(scales)
        for axis, scale in enumerate(scales):
            self._attach(dataset, axis, self._scales[scale])

    def retire(self, path: str) -> tuple[Any, list[str]]:
        """Take a variable out of the file, and give its data set and the names of its axes."""
        if path in self._scales or None in self._axes[path]:
            raise UnsupportedError(
                f"{path!r} is a coordinate without steps, so it cannot be written again: "
                f"write it in the first step only, or give it the attribute {STEP_DIMENSION}"
            )
        dataset, scales = self.variables.pop(path), [axis or "" for axis in self._axes[path]]
        for axis, scale in enumerate(scales):
            self._detach(dataset, axis, self._scales[scale])
        root, link = self._groups[""], dataset.name
        del root[link]
        self._undo.append(lambda: root.__setitem__(link, dataset))
        return dataset, [posixpath.basename(scale) for scale in scales]

    def inherit(self, path: str, old: Any) -> None:
        for name in old.attrs:
            if name not in BOOKKEEPING:
                dtype = old.attrs.get_id(name).dtype
                self.variables[path].attrs.create(name, old.attrs[name], dtype=dtype)

    def place(
        self, attributes: Mapping[str, AttributeValue], *, make_groups: bool
    ) -> dict[str, AttributeValue]:
        """Write each attribute on its variable or group. Returns those that have neither."""
        left = {}
        for name, value in attributes.items():
            parts = name.split("/")
            owners = ("/".join(parts[:depth]) for depth in range(1, len(parts)))
            variable = next((owner for owner in owners if owner in self.variables), None)
            group = posixpath.dirname(name)
            if variable:
                item, key = self.variables[variable], name[len(variable) + 1 :].replace("/", ".")
            elif parts[-1] in (DIMENSIONS, STEP_DIMENSION):
                continue
            elif group in self._groups:
                item, key = self._groups[group], parts[-1]
            elif not make_groups:
                left[name] = value
                continue
            elif any("/".join(parts[:depth]) in self._scales for depth in range(len(parts))):
                item, key = self._groups[""], ".".join(parts)
            else:
                item, key = self._group(group), parts[-1]
            if key in _RESERVED:
                warn(f"NetCDF keeps the name {key} for itself, so {name!r} is stored as {key}_")
                key += "_"
            if key not in (DIMENSIONS, STEP_DIMENSION):
                write_netcdf_attribute(item, key, value)
        return left

    def _dimension(self, group: str, name: str, length: int) -> str:
        """The path of a dimension that fits and is in scope; it is made if need be."""
        place = group
        while (path := posixpath.join(place, name)) not in self._scales and place:
            place = posixpath.dirname(place)
        if path in self._scales and path != self.record and len(self._scales[path]) == length:
            return path
        path = posixpath.join(group, name)
        if path in self._scales or path in self._groups:
            return self._dimension(group, f"{name}_{length}", length)
        self._add_dimension(path, length)
        return path

    def _add_dimension(self, path: str, length: int | None) -> None:
        if path in self.variables:
            root = self._groups[""]
            root.move(path, _aside(path))
            self._undo.append(lambda: root.move(_aside(path), path))
        growth = {"maxshape": (None,), "chunks": (1024,)} if length is None else {}
        dataset = self._link(
            path,
            lambda group, link: group.create_dataset(
                link, (length or 0,), ">f4", track_order=True, **growth
            ),
        )
        self._make_scale(path, dataset, f"{ONLY_A_DIMENSION}{length or 0:10d}")

    def _make_scale(self, path: str, dataset: Any, label: str) -> None:
        dataset.make_scale(label)
        dataset.attrs["_Netcdf4Dimid"] = np.int32(next(self._numbers))
        self._scales[path] = dataset

    def _attach(self, dataset: Any, axis: int, scale: Any) -> None:
        dataset.dims[axis].attach_scale(scale)
        self._undo.append(lambda: dataset.dims[axis].detach_scale(scale))

    def _detach(self, dataset: Any, axis: int, scale: Any) -> None:
        dataset.dims[axis].detach_scale(scale)
        self._undo.append(lambda: dataset.dims[axis].attach_scale(scale))

    def _group(self, path: str) -> Any:
        if path not in self._groups:
            self._groups[path] = self._link(
                path, lambda group, link: group.create_group(link, track_order=True)
            )
        return self._groups[path]

    def _link(self, path: str, create: Create) -> Any:
        parent, name = posixpath.split(path)
        group, link = self._group(parent), encoded(name)
        if group.id.links.exists(link):
            raise UsageError(f"in NetCDF, {path!r} cannot be both a group and a variable")
        item = create(group, link)
        self._undo.append(lambda: group.id.unlink(link))
        return item


def _aside(path: str) -> str:
    group, name = posixpath.split(path)
    return posixpath.join(group, NOT_A_COORDINATE + name)
