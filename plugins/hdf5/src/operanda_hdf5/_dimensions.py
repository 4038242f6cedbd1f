"""Named dimensions, which HDF5 calls scales, and NetCDF 4's conventions for them."""

import posixpath
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from operanda.plugin import Shape
from operanda_hdf5._files import text

ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable."
"""How the NAME of a scale begins if it holds no data."""
NOT_A_COORDINATE = "_nc4_non_coord_"
"""Goes before the name of a variable that shares it with a dimension."""
STEPS = "_operanda_steps"
"""On a variable that some steps lack: the first and the end of each run of steps that have it, and
then the number of all steps, which shows whether another program has since cut or extended it."""

NETCDF_MARKS = ("_NCProperties", "_nc3_strict", "_Netcdf4Dimid", "_Netcdf4Coordinates")
BOOKKEEPING = (*NETCDF_MARKS, "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST", STEPS)


class Dimensions:
    """The dimensions of a file's data sets. Each is known by the path of its scale."""

    def __init__(self, items: Mapping[str, Any]) -> None:
        datasets = {path: item for path, item in items.items() if isinstance(item, h5py.Dataset)}
        self.netcdf = any(mark in item.attrs for item in items.values() for mark in NETCDF_MARKS)
        self.scales = {
            path: item
            for path, item in datasets.items()
            if item.shape and _label(item, "CLASS") == "DIMENSION_SCALE"
        }
        self._by_object = {item.id: path for path, item in reversed(self.scales.items())}
        self.by_number = {
            int(np.ravel(item.attrs["_Netcdf4Dimid"])[0]): path
            for path, item in self.scales.items()
            if "_Netcdf4Dimid" in item.attrs
        }
        self.axes = {
            path: self._axes(path, item)
            for path, item in datasets.items()
            if not (path in self.scales and _label(item, "NAME").startswith(ONLY_A_DIMENSION))
        }
        """For each variable, the dimension of each axis; None where it has none."""
        self.unlimited = {
            path: len(item) for path, item in self.scales.items() if item.maxshape[0] is None
        }
        """Their lengths: each is as long as the longest variable on it."""
        for path, axes in self.axes.items():
            for axis, extent in zip(axes, items[path].shape or (), strict=True):
                if axis in self.unlimited:
                    self.unlimited[axis] = max(self.unlimited[axis], extent)

    def _axes(self, path: str, dataset: Any) -> list[str | None]:
        axes: list[str | None] = [None] * len(dataset.shape or ())
        attributes = dataset.attrs
        if "DIMENSION_LIST" in attributes:
            for axis, scales in zip(range(len(axes)), attributes["DIMENSION_LIST"], strict=False):
                if len(scales) and scales[-1]:
                    axes[axis] = self._by_object.get(h5py.h5r.dereference(scales[-1], dataset.id))
        elif path in self.scales:
            # A scale cannot have scales, so NetCDF lists its other dimensions by number.
            numbers = np.ravel(attributes.get("_Netcdf4Coordinates", ())).tolist()
            if len(numbers) == len(axes):
                axes = [self.by_number.get(number) for number in numbers]
            axes[0] = path
        return axes

    def leading(self) -> list[str]:
        """The dimensions with which a variable begins."""
        return list(dict.fromkeys(axes[0] for axes in self.axes.values() if axes and axes[0]))

    def record(self) -> str | None:
        """The unlimited dimension that is most likely to count steps."""
        leading = self.leading()
        ranked = sorted(self.unlimited, key=lambda p: (not self.unlimited[p], p not in leading))
        return next(iter(ranked), None)

    def shape(self, path: str, dataset: Any) -> Shape | None:
        if dataset.shape is None or not self.netcdf:
            return dataset.shape  # type: ignore[no-any-return]
        pairs = zip(self.axes[path], dataset.shape, strict=True)
        return tuple(self.unlimited.get(axis or "", extent) for axis, extent in pairs)

    def names(self, path: str, dataset: Any) -> list[str] | None:
        """What the axes are called; None if the file does not say."""
        names = [posixpath.basename(axis or "") for axis in self.axes[path]]
        labels = np.ravel(dataset.attrs.get("DIMENSION_LABELS", ())).tolist()
        if len(labels) == len(names):
            names = [text(label or name) for label, name in zip(labels, names, strict=True)]
        if not any(names) and (names or not self.netcdf):
            return None
        stem = posixpath.basename(path)
        return [name or f"{stem}_dim_{axis}" for axis, name in enumerate(names)]


def variable_name(path: str) -> str:
    group, name = posixpath.split(path)
    return posixpath.join(group, name.removeprefix(NOT_A_COORDINATE))


def _label(item: Any, name: str) -> str:
    value = item.attrs.get(name)
    return text(value) if isinstance(value, str | bytes) else ""
